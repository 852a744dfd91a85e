"""Rasters, points and R's spatial objects as data, and the CRS that they give a run."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from pydantic import ValidationError
from pyproj import CRS

from deepspat_cli.data.crs import UNDEFINED
from deepspat_cli.errors import InputError
from deepspat_cli.readers import read_targets, read_test
from tests.gis import NORTH_UP, UTM, WGS84, moved, save_features, save_raster

SITES = np.array([[500_000.0, 5_400_010], [500_030, 5_400_070], [500_090, 5_400_020]])
Z = [1.5, 2.5, 4.0]
CSV = "x,y,z\n" + "".join(f"{x},{y},{z}\n" for (x, y), z in zip(SITES, Z, strict=True))
FIELD = np.arange(6.0).reshape(2, 3)
VECTORS = ["gpkg", "shp", "geojson"]
R_FILES = Path(__file__).parent / "r"


@pytest.fixture
def points(tmp_path):
    def points(name="a.gpkg", sites=SITES, **keys):
        return save_features(tmp_path / name, shapely.points(sites), **{"z": Z} | keys)

    return points


def test_a_raster_gives_centres_and_unpacked_bands(read, tmp_path):
    bands = {"z": np.int16(FIELD), "Elev": np.int16(np.where(FIELD == 1, -1, FIELD))}
    packing = {"scales": [0.5, 10], "offsets": [270, 0], "units": ["K", "m"]}
    table = read(save_raster(tmp_path / "a.tif", bands, nodata=-1, **packing), covariates="elev")
    assert table.data.coords[[0, -1]].tolist() == [[500_015, 5_399_990], [500_075, 5_399_970]]
    assert table.data.values[:, 0].tolist() == [270, 271, 271.5, 272, 272.5]
    assert table.data.covariates[:, 0].tolist() == [0, 20, 30, 40, 50]
    assert table.dropped == {"no covariate": 1}
    assert (table.data.encoding.crs, table.data.encoding.units) == (UTM, {"z": "K", "elev": "m"})


def test_a_turned_raster_has_the_centres_that_rasterio_gives(read, tmp_path):
    turned = NORTH_UP @ rasterio.Affine.rotation(30)
    data = read(save_raster(tmp_path / "a.tif", {"z": FIELD}, transform=turned)).data
    np.testing.assert_allclose(data.coords[5], rasterio.transform.xy(turned, 1, 2), rtol=1e-14)


def test_only_a_lone_band_with_no_name_takes_the_wanted_one(read, tmp_path):
    assert read(save_raster(tmp_path / "a.tif", {None: FIELD})).data.values[5, 0] == 5
    path = save_raster(tmp_path / "b.tif", {"slope": FIELD, None: -FIELD})
    assert read(path, response="band_2").data.values[5, 0] == -5
    with pytest.raises(InputError, match=r"no column 'z'.*description.*slope, band_2"):
        read(path)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_plain_image_is_refused(read, tmp_path):
    with pytest.raises(InputError, match="georeference it"):
        read(save_raster(tmp_path / "a.tif", {"z": FIELD}, crs=None, transform=None))


@pytest.mark.parametrize("ending", VECTORS)
def test_points_read_as_the_csv_does(read, points, ending):
    table = read(points(f"a.{ending}", soil=["löss", "=a", "löss"]), covariates="soil")
    np.testing.assert_equal(table.data.coords, SITES)
    assert table.data.values[:, 0].tolist() == Z
    assert table.data.encoding.levels == {"soil": ["=a", "löss"]}
    assert table.data.encoding.crs == UTM


@pytest.mark.parametrize("ending", [*VECTORS, "tif"])
def test_a_truncated_file_is_refused(read, points, tmp_path, ending):
    raster = save_raster(tmp_path / "a.tif", {"z": np.ones((50, 50))})
    path = raster if ending == "tif" else points(f"a.{ending}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="truncated"):
        read(path)


def test_a_shapefile_can_be_zipped_but_needs_its_parts(read, points, tmp_path):
    path = points("a.shp")
    with zipfile.ZipFile(tmp_path / "sites.zip", "w") as archive:
        for part in tmp_path.glob("a.*"):
            archive.write(part, f"folder/{part.name}")
    np.testing.assert_equal(read(tmp_path / "sites.zip").data.coords, SITES)
    with pytest.raises(InputError, match=r"give .*a\.shp"):
        read(path.with_suffix(".dbf"))
    path.with_suffix(".dbf").unlink()
    with pytest.raises(InputError, match=r"a\.dbf is not beside it"):
        read(path)


def test_layers_are_chosen_by_their_geometry_and_columns(read, points):
    path = points(layer="first")
    save_features(path, [shapely.box(0, 0, 1, 1)], layer="outline", z=[1.0])
    assert read(path).data.values[0, 0] == 1.5
    points(layer="second", z=[7.0, 8, 9])
    with pytest.raises(InputError, match=r"first, second.*data\.sheet"):
        read(path)
    assert read(path, sheet="second").data.values[0, 0] == 7


def test_polygons_are_no_rows(read, tmp_path):
    with pytest.raises(InputError, match="feature 1: it is a Polygon"):
        read(save_features(tmp_path / "a.gpkg", [shapely.box(0, 0, 1, 1)], z=[1.0]))


def test_a_height_is_the_third_coordinate(read, points):
    sites = np.column_stack([SITES, [1, 2, 5]])
    np.testing.assert_equal(read(points(sites=sites), coords=["e", "n", "h"]).data.coords, sites)


def test_geojson_with_gaps_limits_and_no_crs(read, save):
    def feature(z, point):
        geometry = point and {"type": "Point", "coordinates": point}
        return {"type": "Feature", "properties": {"z": z}, "geometry": geometry}

    features = [feature(1.5, [8, 47]), feature("<0.9", [9, 48]), feature(2, None)]
    path = save(json.dumps({"features": features}).encode("utf-16"), "a.json")
    table = read(path, geographic=True)
    assert (table.data.values.tolist(), table.data.censoring.tolist()) == (
        [[1.5], [0.9]],
        [[0], [-1]],
    )
    assert table.dropped == {"no coordinate": 1}
    in_metres = [feature(z, site) for z, site in zip(Z, SITES.tolist(), strict=True)]
    assert read(json.dumps({"features": in_metres})).data.encoding.crs is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('// sites\n{"features": []}', "as GeoJSON .*line 1"),
        ('[{"x": 1}]', "JSON with no features"),
        ('{"features": [{"geometry": {"type": "Dot"}}]}', "feature 1: it is not a valid"),
        ('{"features": [], "crs": {"type": "link"}}', "names no known CRS"),
    ],
)
def test_other_json_is_refused(read, save, text, message):
    with pytest.raises(InputError, match=message):
        read(save(text, "a.json"))


def test_gdals_undefined_crs_is_none(read, points):
    undefined = CRS("+proj=longlat +ellps=WGS84").to_wkt().replace("unknown", UNDEFINED, 1)
    assert read(points(crs=undefined)).data.encoding.crs is None


def test_attributes_with_the_coordinates_names_place_the_training_rows(read, points, section):
    path = points(sites=moved(SITES, UTM, WGS84), crs=WGS84, x=[1.0, 2, 4], y=[3.0, 1, 2])
    data = read(path).data
    assert (data.coords[:, 0].tolist(), data.encoding.crs) == ([1, 2, 4], None)
    table = read_targets(path, section(CSV), read(CSV, crs=UTM).data.encoding)
    np.testing.assert_allclose(table.data.coords, SITES, atol=1e-6, rtol=0)
    assert table.frame["x_input"].tolist() == [1, 2, 4]


@pytest.mark.parametrize(
    ("content", "keys", "crs", "unit"),
    [
        (CSV, {}, None, None),
        (CSV, {"crs": 32632}, UTM, "m"),
        (CSV, {"crs": "epsg:2263"}, "EPSG:2263", "ft"),
        ("x,y,z\nkm,km,ppm\n1,2,3\n2,3,4\n", {}, None, "km"),
        ("x,y,z\n1,2,3\n2,3,4\n", {"geographic": True}, WGS84, "km"),
        ("x,y,z\n1,2,3\n2,3,4\n", {"crs": "OGC:CRS84"}, WGS84, None),
    ],
)
def test_the_crs_and_the_unit_of_length(read, content, keys, crs, unit):
    encoding = read(content, **keys).data.encoding
    assert (encoding.crs, encoding.length_unit) == (crs, unit)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"crs": "UTM please"}, "not a known CRS"),
        ({"crs": "EPSG:4978"}, "neither a projected nor"),
        ({"crs": UTM, "geographic": True}, "this crs is projected"),
        ({"crs": UTM, "coords": ["y", "x"]}, r"write coords: \[x, y\]"),
    ],
)
def test_an_impossible_crs_is_refused(section, keys, message):
    with pytest.raises(ValidationError, match=message):
        section(CSV, **keys)


def test_the_spec_overrules_the_training_file_with_a_warning(read, points, section, caplog):
    path = points(crs="EPSG:32633")
    encoding = read(path, crs=UTM).data.encoding
    assert encoding.crs == UTM
    assert "says that it is in EPSG:32633" in caplog.text
    np.testing.assert_equal(read_targets(path, section(path, crs=UTM), encoding).data.coords, SITES)


@pytest.mark.parametrize("reader", [read_test, read_targets])
@pytest.mark.parametrize("crs", [WGS84, "EPSG:3035"])
def test_other_files_are_reprojected(read, points, section, reader, crs):
    path = points(sites=moved(SITES, UTM, crs), crs=crs)
    table = reader(path, section(CSV), read(CSV, crs=UTM).data.encoding)
    np.testing.assert_allclose(table.data.coords, SITES, atol=0.01, rtol=0)
    np.testing.assert_equal(table.frame[["x", "y"]].to_numpy(), table.data.coords)


def test_a_missing_crs_is_warned_of_on_either_side(read, points, section, caplog):
    read_targets(points("a.shp", crs=None), section(CSV), read(CSV, crs=UTM).data.encoding)
    assert "a.shp has no CRS, so it is taken to be in the run's" in caplog.text
    table = read_targets(points(), section(CSV), read(CSV).data.encoding)
    assert "the run has no CRS" in caplog.text
    assert table.data.encoding.crs == UTM


@pytest.mark.parametrize(("name", "crs"), [("sf", UTM), ("sp", UTM), ("sp_no_crs", None)])
def test_points_of_r(read, name, crs):
    data = read(R_FILES / f"{name}.rds").data
    np.testing.assert_equal(data.coords, SITES)
    assert (data.values[:, 0].tolist(), data.encoding.crs) == (Z, crs)


def test_pixels_of_r(read):
    data = read(R_FILES / "sp_pixels.rds").data
    assert np.c_[data.coords, data.values].tolist() == [[1, 1, 1], [2, 1, 2], [1, 2, 3], [2, 2, 4]]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("sf_polygons.rds", r"sf object of type POLYGON.*as\.data\.frame"),
        ("sp_polygons.rds", "is a SpatialPolygonsDataFrame"),
        ("matrix.rda", "'heights' is a matrix"),
        ("several.rda", r"points, sites.*data\.sheet"),
    ],
)
def test_other_objects_of_r_are_refused_with_what_they_are(read, name, message):
    with pytest.raises(InputError, match=message):
        read(R_FILES / name)
