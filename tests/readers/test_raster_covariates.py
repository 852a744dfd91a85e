"""Covariates that are sampled from rasters, at the sites of a fit and at targets."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from rasterio import Affine
from scipy.interpolate import RegularGridInterpolator

from deepspat_cli.errors import InputError
from deepspat_cli.readers import read_targets, read_test, read_training
from tests.gis import NORTH_UP, UTM, WGS84, centres, moved, save_categories, save_raster

SHAPE = (8, 10)
CELLS = np.random.default_rng(0).uniform(1, 7, (20, 2))
"""The pixel and the row of each site, with fractions."""
SITES = np.column_stack(NORTH_UP @ CELLS.T)
CODES = np.random.default_rng(1).choice([11, 41, 82], SHAPE).astype("uint8")
CODES_AT_SITES = CODES[CELLS[:, 1].astype(int), CELLS[:, 0].astype(int)]
LABELS = {11: "grass", 41: "forest", 82: "crop"}
DEGREES = Affine(5e-4, 0, 8.9995, 0, -3e-4, 48.7533)


def plane(x, y):
    return 100 + 0.3 * (x - 500_000) - 0.7 * (y - 5_400_000)


def heights(transform=NORTH_UP, shape=SHAPE):
    return plane(*centres(transform, shape))


def sites_at(points=SITES, **columns):
    return pd.DataFrame(points, columns=["x", "y"]).assign(z=np.arange(len(points)), **columns)


def elev(table):
    return table.data.covariates[:, 0]


@pytest.fixture
def raster(tmp_path):
    """Save one band with no description, in a file that has the covariate's name."""

    def raster(values=None, name="elev", **keys):
        values = heights(keys.get("transform", NORTH_UP)) if values is None else values
        return save_raster(tmp_path / f"{name}.tif", {"": values}, **keys)

    return raster


@pytest.fixture
def options(section):
    def options(*rasters, sites=None, **keys):
        keys = {"covariates": ["elev"], "crs": UTM, "rasters": list(rasters)} | keys
        return section(sites_at() if sites is None else sites, **keys)

    return options


@pytest.fixture
def sampled(options):
    return lambda *rasters, **keys: read_training(options(*rasters, **keys))


@pytest.mark.parametrize(
    "transform",
    [NORTH_UP, Affine(30, 0, 500_000, 0, 20, 5_399_840), NORTH_UP @ Affine.rotation(3)],
    ids=["north up", "south up", "rotated"],
)
def test_a_plane_is_sampled_exactly(raster, sampled, transform):
    table = sampled(raster(transform=transform))
    np.testing.assert_allclose(elev(table), plane(*SITES.T), atol=1e-4)
    np.testing.assert_array_equal(table.frame["elev"], elev(table))


@pytest.mark.parametrize("block", [3, 1024])
def test_a_rough_surface_is_interpolated_as_scipy_does(raster, sampled, monkeypatch, block):
    monkeypatch.setattr("deepspat_cli.io.raster.sampling.BLOCK", block)
    values = np.random.default_rng(2).normal(size=SHAPE)
    bilinear = RegularGridInterpolator([np.arange(size) + 0.5 for size in SHAPE], values)
    np.testing.assert_allclose(elev(sampled(raster(values))), bilinear(CELLS[:, ::-1]), atol=1e-5)


def test_beside_an_edge_or_a_gap_only_the_cells_with_data_count(raster, sampled):
    values = np.array([[10.0, 20], [30, -1]])
    points = np.column_stack(NORTH_UP @ np.transpose([(0, 0), (2, 0), (1, 0.2), (0.75, 0.75)]))
    table = sampled(raster(values, nodata=-1), sites=sites_at(points))
    np.testing.assert_allclose(elev(table), [10, 20, 15, (9 * 10 + 3 * 20 + 3 * 30) / 15])


def test_a_band_has_its_scale_offset_and_unit(raster, sampled):
    stored = np.round((heights() - 100) * 2).astype("int16")
    table = sampled(raster(stored, scales=[0.5], offsets=[100], units=["m"]))
    np.testing.assert_allclose(elev(table), plane(*SITES.T), atol=1e-4)
    assert table.data.encoding.units["elev"] == "m"


def test_sites_are_moved_into_the_crs_of_the_raster(raster, sampled):
    lon, lat = centres(DEGREES, SHAPE)
    path = raster(1000 * lon + 3000 * lat, crs=WGS84, transform=DEGREES)
    expected = moved(SITES, UTM, WGS84) @ [1000, 3000]
    np.testing.assert_allclose(elev(sampled(path)), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("west", "shift"), [(0, -360), (-180, 360)])
def test_longitudes_may_follow_another_convention(raster, sampled, west, shift):
    transform = Affine(10, 0, west, 0, -10, 90)
    lon, lat = centres(transform, (18, 36))
    path = raster(lon + 2 * lat, crs=WGS84, transform=transform)
    own = np.array([[200, 10], [230, -20], [215, 33]]) - [360 * (west < 0), 0]
    table = sampled(path, sites=sites_at(own + np.array([shift, 0])), crs=None, geographic=True)
    np.testing.assert_allclose(elev(table), own @ [1, 2], atol=1e-4)


@pytest.mark.parametrize(
    "corner", ["xllcorner 500000\nyllcorner 5399840", "XLLCENTER 500010\nYLLCENTER 5399850"]
)
def test_an_ascii_grid_is_read_with_its_prj(save, sampled, caplog, corner):
    values = heights(Affine(20, 0, 500_000, 0, -20, 5_400_000), (8, 15))
    lines = "\n".join(" ".join(map(str, row)) for row in values)
    path = save(f"ncols 15\nnrows 8\n{corner}\ncellsize 20\n{lines}\n", "elev.asc")
    save(pyproj.CRS(UTM).to_wkt("WKT1_ESRI"), "elev.prj")
    np.testing.assert_allclose(elev(sampled(path)), plane(*SITES.T), atol=1e-4)
    assert "no CRS" not in caplog.text


def test_na_in_an_ascii_grid_is_never_zero(save, sampled):
    text = "ncols 3\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\nNODATA_value {}\n5 NA 7\n"
    sites = sites_at([[0.5, 0.4], [1.5, 0.5], [2.5, 0.6]])
    assert list(elev(sampled(save(text.format("NA"), "elev.asc"), sites=sites))) == [5, 7]
    with pytest.raises(InputError, match="has NA among its cells; write NODATA_value NA"):
        sampled(save(text.format(-9999), "elev.asc"), sites=sites)


def test_damaged_names_of_classes_draw_a_warning(raster, sampled, save, caplog):
    save("", "cover.tif.aux.xml")
    sampled(raster(CODES, "cover"), covariates=["cover"])
    assert "cover.tif.aux.xml is damaged" in caplog.text


def test_a_factor_takes_the_cell_that_holds_the_site(raster, sampled):
    table = sampled(raster(CODES, "cover"), covariates=["cover"], factors=["cover"])
    assert table.data.encoding.levels == {"cover": ["11", "41", "82"]}
    np.testing.assert_array_equal(table.data.covariates, CODES_AT_SITES[:, None] == [41, 82])


def test_a_raster_with_category_names_is_a_factor_of_them(raster, sampled):
    table = sampled(save_categories(raster(CODES, "cover"), LABELS), covariates=["cover"])
    assert table.data.encoding.levels == {"cover": ["crop", "forest", "grass"]}
    assert list(table.frame["cover"]) == [LABELS[code] for code in CODES_AT_SITES]


def test_an_attribute_table_names_the_classes_too(raster, sampled, save):
    field = '<FieldDefn index="{}"><Name>{}</Name><Type>{}</Type><Usage>0</Usage></FieldDefn>'
    rows = "".join(f"<Row><F>{code}</F><F>{name}</F></Row>" for code, name in LABELS.items())
    save(
        '<PAMDataset><PAMRasterBand band="1"><GDALRasterAttributeTable>'
        f"{field.format(0, 'VALUE', 0)}{field.format(1, 'class', 2)}{rows}"
        "</GDALRasterAttributeTable></PAMRasterBand></PAMDataset>",
        "cover.tif.aux.xml",
    )
    table = sampled(raster(CODES, "cover"), covariates=["cover"])
    assert list(table.frame["cover"]) == [LABELS[code] for code in CODES_AT_SITES]


def test_a_band_goes_by_its_description_and_a_column_comes_first(tmp_path, sampled):
    path = save_raster(tmp_path / "all.tif", {"slope": -heights(), "ELEV": heights()})
    table = sampled(path, sites=sites_at(slope=CELLS[:, 0]), covariates=["elev", "slope"])
    expected = np.c_[plane(*SITES.T), CELLS[:, 0]]
    np.testing.assert_allclose(table.data.covariates, expected, atol=1e-4)


def test_a_pattern_passes_over_what_is_no_raster_of_its_own(raster, sampled, tmp_path):
    path = raster()
    with pytest.warns(match="geotransform|identity"):
        save_raster(tmp_path / "elev.tif.ovr", {"": heights()[::2, ::2]}, None, None)
    assert sampled(tmp_path / "*").rasters == [path]


def test_only_the_selected_rows_are_sampled(raster, sampled, caplog):
    sites = sites_at(np.r_[[[0, 0]], SITES])
    table = sampled(raster(), sites=sites, select={"z": {"min": 1}})
    np.testing.assert_allclose(table.frame["elev"], [np.nan, *plane(*SITES.T)], atol=1e-4)
    assert "outside" not in caplog.text


def test_test_rows_and_targets_are_sampled_and_a_further_raster_comes_first(raster, options, save):
    data = options(raster())
    encoding, path = read_training(data).data.encoding, save(sites_at(SITES + 5))
    expected = plane(*(SITES + 5).T)
    for read in (read_test, read_targets):
        np.testing.assert_allclose(elev(read(path, data, encoding)), expected, atol=1e-4)
    later = save_raster(path.with_name("later.tif"), {"elev": heights() + 50})
    table = read_targets(path, data, encoding, stacked=[later])
    np.testing.assert_allclose(elev(table), expected + 50, atol=1e-4)


def test_sites_outside_the_raster_are_left_out_with_a_warning(raster, sampled, caplog):
    table = sampled(raster(), sites=sites_at(np.r_[SITES, [[499_999, 5_399_950]]]))
    assert table.dropped == {"no covariate": 1}
    assert "has 1 site outside" in caplog.text
    assert "row 21, at 499999, 5399950" in caplog.text


@pytest.mark.parametrize(
    ("gap", "nodata", "missing"),
    [(-1, -1, []), (np.nan, None, []), (-1, None, [-1]), (np.inf, None, [])],
)
def test_sites_on_no_data_are_left_out_with_a_warning(
    raster, sampled, caplog, gap, nodata, missing
):
    values, lost = heights(), CELLS[:, 1] < 3
    values[:3] = gap
    table = sampled(raster(values, nodata=nodata), missing=missing)
    np.testing.assert_array_equal(table.kept, ~lost)
    assert elev(table).min() >= values[3:].min()
    assert f"has {lost.sum()} sites on cells with no data in" in caplog.text


@pytest.mark.parametrize("code", [-9999, -32768, np.finfo("float32").min])
def test_a_code_that_is_not_declared_is_not_blended_in_silence(raster, sampled, caplog, code):
    values = heights().astype("float32")
    values[int(CELLS[0, 1]), int(CELLS[0, 0])] = code
    found = elev(sampled(raster(values)))
    assert found[0] == code
    assert found[found != code].min() >= heights().min()
    assert f"data.missing: [{code:.7g}]" in caplog.text


def test_a_measurement_that_looks_like_a_code_is_interpolated(raster, sampled):
    shift = -999 - heights()[int(CELLS[0, 1]), int(CELLS[0, 0])]
    table = sampled(raster(heights() + shift))
    np.testing.assert_allclose(elev(table), plane(*SITES.T) + shift, atol=1e-4)


def test_a_code_that_was_not_fitted_is_quoted_as_a_level(raster, options, caplog):
    data = options(raster(CODES, "cover"), covariates=["cover"], factors=["cover"])
    encoding, codes = read_training(data).data.encoding, CODES.copy()
    codes[0, 0] = 90
    assert read_targets(raster(codes, "cover"), data, encoding).dropped == {"level not fitted": 1}
    assert "'90' is not among the levels that were fitted: 11, 41, 82" in caplog.text


def test_a_raster_with_no_crs_is_taken_to_be_in_that_of_the_sites(raster, sampled, caplog):
    np.testing.assert_allclose(elev(sampled(raster(crs=None))), plane(*SITES.T), atol=1e-4)
    assert "elev.tif has no CRS, so it is taken to be in the run's" in caplog.text


def test_north_may_come_first_among_the_coordinates(raster, sampled):
    table = sampled(raster(), crs=None, coords=["y", "x"])
    np.testing.assert_allclose(elev(table), plane(*SITES.T), atol=1e-4)


def test_sites_with_no_crs_take_that_of_the_rasters(raster, sampled, caplog):
    assert sampled(raster(), crs=None).data.encoding.crs == UTM
    assert "has no CRS, so it is taken to be in that of" in caplog.text


def test_sites_with_no_crs_are_refused_if_the_rasters_differ(raster, sampled):
    other = raster(name="slope", crs=WGS84, transform=DEGREES)
    with pytest.raises(InputError, match=r"has no CRS, while .*elev\.tif is in .* data\.crs"):
        sampled(raster(), other, covariates=["elev", "slope"], crs=None)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"transform": NORTH_UP @ Affine.translation(100, 0)}, "does not overlap .* check the CRS"),
        ({"crs": WGS84, "transform": Affine(1, 0, 20, 0, -1, 50)}, r"overlap .* the sites \D*9\b"),
        ({"values": np.full(SHAPE, np.nan)}, "has no data for 'elev' at any site"),
        ({"values": np.full(SHAPE, 0.1)}, r"'elev' is 0\.1 at every site .* remove it"),
        ({"name": "elevs"}, "no column 'elev', and no raster has it either .*'elevs'"),
    ],
    ids=["apart", "apart in degrees", "empty", "constant", "misnamed"],
)
def test_a_raster_that_cannot_serve_is_refused(raster, sampled, keys, message):
    with pytest.raises(InputError, match=message):
        sampled(raster(**keys))


def test_entries_that_are_no_rasters_are_refused(sampled, save, tmp_path):
    faults = {
        tmp_path: "is a folder; name its files",
        tmp_path / "*.tif": "there is no raster at",
        save("x,y\n1,2\n"): "neither a GeoTIFF nor an ESRI ASCII grid",
    }
    for path, message in faults.items():
        with pytest.raises(InputError, match=message):
            sampled(path)


def test_of_two_bands_with_one_name_only_a_file_of_that_name_is_chosen(sampled, tmp_path):
    a, b, own = (
        save_raster(tmp_path / f"{n}.tif", {"elev": heights()}) for n in ("a", "b", "elev")
    )
    assert sampled(a, own).rasters == [own]
    with pytest.raises(InputError, match="are both called 'elev'; rename one"):
        sampled(a, b)
