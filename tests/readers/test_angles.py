import numpy as np
import pytest

from deepspat_cli.errors import InputError
from deepspat_cli.readers import read_targets

DEGREES = {"coords": ["lon", "lat"], "geographic": True}
WEST = -(3 + 26 / 60 + 42 / 3600)


def table(*longitudes, latitudes=("51°30'N", "S 0 30 00", "52.25"), delimiter=";"):
    rows = zip(longitudes, latitudes, ["1.125", "2.250", "4.375"], strict=False)
    return "\n".join(map(delimiter.join, [("lon", "lat", "z"), *rows]))


@pytest.mark.parametrize(
    "cell",
    [
        *("3°26'42\"W", "3° 26\u2032 42\u2033 W", "3º26\u201942\u201dw", "3°26'42''W"),
        *("W3°26'42\"", "W 003 26 42", "3 26 42 West", "-3°26'42\"", "\u22123:26:42", "-3 26 42"),
        *("3d26m42sW", "-3d26m42s", "3d26'42\"W", "3 deg 26 min 42 sec W", "003-26-42.000W"),
        *("3°26.7'W", "W3 26.700", "-3 26.700", "3°26,7' W", "3.445W", "-3.445°", "-3.445°W"),
        *("3°26'.7W", "3°26'42\".0W"),
        *("0032642W", "00326.70W", '"3°26\'42""W"'),
    ],
)
def test_common_spellings(read, cell):
    frame = read(table(cell, "0°30'E", "-0:30"), **DEGREES).frame
    np.testing.assert_allclose(frame["lon"], [WEST, 0.5, -0.5])
    assert frame["lat"].tolist() == [51.5, -0.5, 52.25]


@pytest.mark.parametrize(
    ("cell", "degrees"),
    [("9d30m36s", 9.51), ("9d30m36sS", -9.51), ("9 30 36s", -9.51), ("9 d 30 m 36 s", 9.51)],
)
def test_the_mark_of_seconds_is_not_the_south(read, cell, degrees):
    frame = read(table("1", "2", latitudes=[cell, "1"]), **DEGREES).frame
    assert frame["lat"][0] == pytest.approx(degrees)


def test_decimal_minutes_are_not_grouped_thousands(read):
    text = table("3 30.000", "4 15.000", latitudes=["51 30.000", "52 45.000"], delimiter=",")
    assert read(text, **DEGREES).frame.to_numpy().tolist() == [
        [3.5, 51.5, 1.125],
        [4.25, 52.75, 2.25],
    ]


@pytest.mark.parametrize("cell", ["3°61'W", "3°20'75\"W", "3.5°20'W", "E3°20'W", "3°20'O", "3°N"])
def test_what_is_no_longitude_is_refused(read, cell):
    with pytest.raises(InputError, match="line 3, column 'lon'"):
        read(table("1°E", cell, "2°E"), **DEGREES)


@pytest.mark.parametrize("cell", ["32640W", "326W", "32640E"])
def test_packed_fields_without_their_leading_zeros_are_refused(read, cell):
    with pytest.raises(InputError, match="line 3, column 'lon'"):
        read(table("1°E", cell, "2°E"), **DEGREES)


def test_a_slip_among_decimal_degrees_is_no_angle(read):
    with pytest.raises(InputError, match="'12 5' is not a number"):
        read(table("11.5", "12 5", "13.5"), **DEGREES)


def test_angles_serve_wherever_a_coordinate_does(read, section, save):
    text = table("1°30'W", "2°30'W", "3°30'W")
    keys = DEGREES | {"covariates": ["lat"], "select": {"lon": {"min": -3, "max": 0}}}
    fitted = read(text, **keys).data
    assert fitted.covariates[:, 0].tolist() == [51.5, -0.5]
    targets = read_targets(save("lon,lat\nW1 30,N51 30"), section(text, **keys), fitted.encoding)
    np.testing.assert_allclose(targets.data.coords, fitted.coords[:1])


def test_angles_are_not_taken_for_lengths_in_silence(read, caplog):
    text = table("1°30'W", "2°30'W")
    read(text, coords=["lon", "lat"])
    assert "set data.geographic: true" in caplog.text
    with pytest.raises(InputError, match="is in degrees, but the run is in EPSG:32632"):
        read(text, coords=["lon", "lat"], crs="EPSG:32632")
    with pytest.raises(InputError, match="'1250E' is not a number"):
        read(table("1250E", "13"), coords=["lon", "lat"])


def test_a_hemisphere_is_not_taken_for_a_mark(read):
    latitudes = ("33d30m00S", "33d30m00s", "33D30M00S")
    frame = read(table("1", "2", "3", latitudes=latitudes), **DEGREES).frame
    assert frame["lat"].tolist() == [-33.5, 33.5, 33.5]
    with pytest.raises(InputError, match=r"8\.864 O"):
        read(table("8.864 O", "3o30'W", "1 E"), **DEGREES)
