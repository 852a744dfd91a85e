"""Areal means weigh by the ground's area, and their limits keep to the response's bounds."""

import numpy as np
import pandas as pd
import pytest
import shapely
from pyproj import Geod, Transformer

import deepspat_cli
from deepspat_cli.models.gaussian import fitted as gaussian
from tests.cases import PLAIN, fit, rows
from tests.workflows.test_areas import SITES, VALUES, fitted_run, polygons, table

EXPONENTIAL = PLAIN | {"covariance": "exponential"}
RNG = np.random.default_rng(1)


def lattice(xs, ys):
    return np.array(np.meshgrid(xs, ys)).reshape(2, -1).T


def areal_mean(run, points, shape, folder):
    pd.DataFrame(points, columns=["x", "y"]).to_csv(folder / "at.csv", index=False)
    path = polygons(folder / "area.geojson", shape)
    return deepspat_cli.predict(run, at=folder / "at.csv", areas=path)["mean"][0]


@pytest.fixture(scope="module")
def globe(tmp_path_factory):
    """The field cos^2(latitude), whose mean over the sphere is 2/3, and over degrees 1/2."""
    sites = np.c_[RNG.uniform(-180, 180, 300), RNG.uniform(-90, 90, 300)]
    frame = table(np.cos(np.radians(sites[:, 1])) ** 2 + RNG.normal(0, 0.002, 300), sites)
    model = PLAIN | {"covariance": "matern"}
    return fitted_run(tmp_path_factory.mktemp("globe"), frame, model, geographic=True)


@pytest.mark.parametrize(
    "points",
    [
        lattice(np.arange(-175, 180, 10), np.arange(-85, 90, 10)),
        lattice(np.arange(-175, 180, 10), np.degrees(np.arcsin(np.linspace(-0.98, 0.98, 50)))),
        np.c_[RNG.uniform(-180, 180, 1500), RNG.uniform(-90, 90, 1500)],
        np.c_[RNG.uniform(-180, 180, 1500), np.degrees(np.arcsin(RNG.uniform(-1, 1, 1500)))],
        lattice(np.arange(-165, 180, 30), np.arange(-89, 90, 2)) + RNG.normal(0, 0.01, (1080, 2)),
        RNG.permutation(lattice(np.arange(-175, 180, 10), np.arange(-85, 90, 10)))[:450],
    ],
    ids=["degrees", "even areas", "scattered", "scattered on the sphere", "jittered", "thinned"],
)
def test_a_table_of_targets_gives_the_mean_over_the_sphere(globe, points, tmp_path):
    mean = areal_mean(globe, points, shapely.box(-180, -90, 180, 90), tmp_path)
    assert mean == pytest.approx(2 / 3, abs=0.012)


def test_nodes_on_the_edge_of_a_polygon_count_half(globe, tmp_path, caplog):
    """North of 60 degrees the mean is 1 - (1 + s + s^2) / 3, where s = sin(60)."""
    nodes = lattice(np.arange(-180, 180, 5), np.arange(-90, 91, 5))
    mean = areal_mean(globe, nodes, shapely.box(-180, 60, 180, 90), tmp_path)
    assert mean == pytest.approx(1 - (1.75 + np.sqrt(0.75)) / 3, abs=0.005)
    middles = lattice(np.arange(-175, 180, 10), np.arange(-85, 90, 10))
    areal_mean(globe, middles, shapely.box(-180, 60, 180, 90), tmp_path)
    assert "beyond the targets" not in caplog.text


def test_a_crowd_of_targets_weighs_as_its_area_does(slope, tmp_path):
    even, square = lattice(*[np.arange(0.025, 1, 0.05)] * 2), shapely.box(0, 0, 1, 1)
    crowded = np.vstack([even, RNG.uniform(0.1, 0.3, (800, 2)), even[even[:, 0] < 0.2]])
    assert areal_mean(slope, crowded, square, tmp_path) == pytest.approx(
        areal_mean(slope, even, square, tmp_path), abs=0.01
    )


def centres(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


COARSE, FINE = lattice(*[centres(0, 1, 20)] * 2), lattice(*[centres(0, 1, 40)] * 2)


@pytest.fixture(scope="module")
def slope(tmp_path_factory):
    return fitted_run(tmp_path_factory.mktemp("slope"), table(SITES[:, 0]), EXPONENTIAL)


@pytest.mark.parametrize(
    "grids",
    [
        (COARSE[(COARSE > 0.3).any(axis=1)], lattice(*[centres(0, 0.3, 60)] * 2)),
        (COARSE[COARSE[:, 0] > 0.5], lattice(centres(0, 0.5, 50), centres(0, 1, 100))),
        (lattice(*[centres(0, 1, 8)] * 2), lattice(*[centres(0, 0.3, 37)] * 2)),
    ],
    ids=["inset", "side by side", "over a few cells"],
)
def test_a_fine_grid_does_not_outweigh_a_coarse_one(slope, grids, tmp_path, caplog):
    square = shapely.box(0, 0, 1, 1)
    assert areal_mean(slope, np.vstack(grids), square, tmp_path) == pytest.approx(
        areal_mean(slope, COARSE, square, tmp_path), abs=0.005
    )
    assert "beyond the targets" not in caplog.text


def test_an_islet_weighs_as_one_cell(slope, tmp_path):
    land = np.vstack([COARSE[(COARSE < 0.5).all(axis=1)], COARSE[-1]])
    mean = areal_mean(slope, land, shapely.box(0, 0, 1, 1), tmp_path)
    assert mean == pytest.approx(land[:, 0].mean(), abs=0.02)


@pytest.mark.parametrize(
    "points",
    [FINE, lattice(centres(0, 1, 8), centres(0, 1, 90)), np.random.default_rng(0).random((900, 2))],
    ids=["grid", "long cells", "scattered"],
)
def test_ground_that_no_target_stands_for_is_told_of(slope, points, tmp_path, caplog):
    square = shapely.box(0, 0, 1, 1)
    areal_mean(slope, points, square, tmp_path)
    assert "beyond the targets" not in caplog.text
    areal_mean(slope, points[(points < 0.4).any(axis=1)], square, tmp_path)
    assert "feature 1 has parts beyond the targets" in caplog.text


@pytest.mark.parametrize("crs", ["EPSG:3857", "EPSG:32632"])
def test_an_area_is_that_on_the_ellipsoid(crs, tmp_path):
    to_map = Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    sites = np.column_stack(to_map(*(SITES + np.array([8.5, 59.5])).T))
    run = fitted_run(tmp_path, table(VALUES, sites), EXPONENTIAL, crs=crs)
    box = shapely.box(8.7, 59.7, 9.3, 60.3).segmentize(0.01)
    found = deepspat_cli.predict(run, areas=polygons(tmp_path / "area.geojson", box))
    area, _ = Geod(ellps="WGS84").geometry_area_perimeter(box)
    assert found["area"][0] == pytest.approx(area, rel=1e-3)
    assert found["total"][0] == pytest.approx(area * found["mean"][0], rel=1e-3)


def check_limits_against_draws(model, where, weights):
    found = model.average(where, weights)
    draws = model.simulate(where, 6000, np.random.default_rng(0), True)["z_truth"] @ weights
    assert np.mean(draws < found["lower"]) == pytest.approx(0.025, abs=0.01)
    assert np.mean(draws > found["upper"]) == pytest.approx(0.025, abs=0.01)
    assert found["sd"][0] == pytest.approx(draws.std(), rel=0.08)
    return found


def test_limits_keep_below_an_upper_bound():
    values = (45 + 35 * VALUES).clip(0, 100)
    model = fit(rows(SITES, values), bounds=[0, 100], **EXPONENTIAL)
    where = rows(lattice(np.linspace(0.3, 0.5, 5), np.linspace(0.7, 0.9, 5)))
    found = check_limits_against_draws(model, where, np.full(25, 1 / 25))
    assert found["upper"][0] <= 100 < found["mean"][0] + 1.96 * found["sd"][0]


def test_a_vague_prevalence_has_the_limits_of_its_draws():
    held = {"fixed": {"variance": 6, "range": 2}, "family": "binomial"} | EXPONENTIAL
    model = fit(rows(SITES, VALUES > 0.7), **held)
    where = rows(lattice(np.linspace(1.5, 2, 6), np.linspace(1.5, 2, 6)))
    check_limits_against_draws(model, where, np.full(36, 1 / 36))


def test_a_sample_of_the_rows_finds_the_few_that_matter(monkeypatch):
    monkeypatch.setattr(gaussian, "AVERAGED_SAMPLE", 150)
    model = fit(rows(SITES, np.exp(1.5 * VALUES)), transform="log", **EXPONENTIAL)
    weights = np.ones(625)
    weights[[7, 400]] = 300
    where = rows(lattice(*[np.linspace(0, 1, 25)] * 2))
    check_limits_against_draws(model, where, weights / weights.sum())
