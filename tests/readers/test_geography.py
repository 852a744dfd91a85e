import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

from deepspat_cli.errors import InputError
from deepspat_cli.geometry.projection import to_user_coords
from deepspat_cli.readers import grid_targets, read_targets, read_training
from deepspat_cli.readers.geography import SpaceChoice

LATITUDES = [50.0, 52.0, 49.0, 51.0]
REGIONS = {
    "Greenwich": ([-2.0, -0.5, 1.0, 3.0], [358.0, 359.5, 1.0, 3.0]),
    "date line": ([178.0, 179.5, -179.0, -177.0], [178.0, 179.5, 181.0, 183.0]),
}


@pytest.fixture
def sites(section):
    def sites(longitudes, latitudes=LATITUDES):
        frame = pd.DataFrame({"x": longitudes, "y": latitudes, "z": range(4)})
        return section(frame, geographic=True)

    return sites


@pytest.mark.parametrize("region", REGIONS)
def test_both_conventions_give_true_distances_in_fit_and_predict(sites, region):
    signed, positive = (sites(longitudes) for longitudes in REGIONS[region])
    data = read_training(signed).data
    np.testing.assert_allclose(read_training(positive).data.coords, data.coords, atol=1e-9)
    targets = read_targets(positive.path, signed, data.encoding).data
    np.testing.assert_allclose(targets.coords, data.coords, atol=1e-9)
    west, *_, east = REGIONS[region][0]
    metres = Geod(ellps="WGS84").inv(west, LATITUDES[0], east, LATITUDES[-1])[2]
    assert np.hypot(*(data.coords[0] - data.coords[-1])) == pytest.approx(metres / 1000, rel=1e-3)


@pytest.mark.parametrize("longitudes", [form for forms in REGIONS.values() for form in forms])
def test_users_get_their_own_longitudes_and_a_grid_the_short_way_round(sites, longitudes):
    data = read_training(sites(longitudes)).data
    points = to_user_coords(data.coords, data.encoding)
    np.testing.assert_allclose(points, np.column_stack([longitudes, LATITUDES]), atol=1e-9)
    grid = grid_targets([6, 2], data.coords, data.encoding).grid
    np.testing.assert_allclose(np.diff(grid.axes["x"].values), 1)


def test_a_range_of_longitudes_can_cross_greenwich(sites):
    options = sites(REGIONS["Greenwich"][1])
    options = type(options)(**options.model_dump() | {"select": {"x": {"min": -1, "max": 2}}})
    assert read_training(options).kept.tolist() == [False, True, True, False]


def test_what_cannot_be_degrees_is_refused(sites):
    with pytest.raises(InputError, match=r"row 2, column 'x'.*not a longitude"):
        read_training(sites([1, 500_000, 3, 4]))
    with pytest.raises(InputError, match=r"row 3, column 'y'.*not a latitude"):
        read_training(sites([1, 2, 3, 4], [1, 2, 95, 4]))


def test_a_large_region_is_on_the_sphere_and_is_warned_of_only_if_kept_off_it(sites, caplog):
    assert not read_training(sites([0, 10, 20, 30])).data.encoding.sphere
    assert read_training(sites([0, 60, 120, 170])).data.encoding.sphere
    assert not caplog.text
    read_training(sites([0, 60, 120, 170]), space=SpaceChoice("plane"))
    assert "one map stretches" in caplog.text


@pytest.mark.parametrize("west", [-170.0, 10.0])
def test_on_the_sphere_distances_are_chords_and_a_grid_keeps_the_users_longitudes(sites, west):
    longitudes = west + np.array([0, 100, 250, 340])
    data = read_training(sites(longitudes, [0, 0, 60, -45])).data
    assert np.linalg.norm(data.coords[0] - data.coords[1]) == pytest.approx(
        2 * 6371 * np.sin(np.radians(50))
    )
    np.testing.assert_allclose(to_user_coords(data.coords, data.encoding)[:, 0], longitudes)
    grid = grid_targets([2, 2], data.coords, data.encoding).grid
    # The centres of two cells that share the user's 360 degrees.
    np.testing.assert_allclose(grid.axes["x"].values, longitudes[0] + np.array([80, 260]))
