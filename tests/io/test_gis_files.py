"""Odd paths, curved polygons, and the files that a GIS leaves beside a result."""

import sqlite3
import struct
import zipfile

import numpy as np
import pyarrow as pa
import pyogrio
import pytest
import rasterio
import shapely

from deepspat_cli.data.dataset import Encoding
from deepspat_cli.io.formats import read_polygon_features
from deepspat_cli.jobs.targets import deliver
from deepspat_cli.readers import grid_targets
from tests.gis import UTM, save_features, save_raster

SQUARE = shapely.box(0, 0, 4, 4)
ODD_NAMES = ["new!", "a!b.zip", "{a} #1?;%20"]
CIRCULAR_STRING, CURVE_POLYGON, MULTI_SURFACE = 8, 10, 12
WITH_HEIGHT = 1000


def write_map(path, value):
    encoding = Encoding(coords=["x", "y"], responses=["z"], crs=UTM)
    table = grid_targets([8, 8], np.array([[0.0, 0], [70, 70]]), encoding)
    deliver(table, {"mean": np.full((64, 1), value)}, None, path)
    return path


def wkb(kind, parts):
    return struct.pack("<BII", 1, kind, len(parts)) + b"".join(parts)


def save_curved(path, shapes, kind, z=0):
    table = pa.table({"name": ["a"] * len(shapes), "geom": pa.array(shapes, pa.binary())})
    pyogrio.write_arrow(table, path, geometry_name="geom", geometry_type="Unknown", crs=UTM)
    database = sqlite3.connect(path, isolation_level=None)
    database.execute("UPDATE gpkg_geometry_columns SET geometry_type_name = ?, z = ?", [kind, z])
    database.close()
    return path


@pytest.mark.parametrize("ending", ["gpkg", "shp", "zip"])
@pytest.mark.parametrize("name", ODD_NAMES)
def test_a_path_may_have_any_character(tmp_path, name, ending):
    plain, odd = tmp_path / "plain", tmp_path / name
    plain.mkdir()
    odd.mkdir()
    save_features(plain / ("a.gpkg" if ending == "gpkg" else "a.shp"), [SQUARE], z=[1.0])
    with zipfile.ZipFile(odd / f"{name}.zip", "w") as archive:
        for part in list(plain.iterdir()):
            archive.write(part, name + part.suffix)
            part.rename(odd / (name + part.suffix))
    assert read_polygon_features(odd / f"{name}.{ending}").shapes[0].equals(SQUARE)


@pytest.mark.parametrize("ending", ["gpkg", "tif"])
@pytest.mark.parametrize("name", ODD_NAMES)
def test_a_result_may_go_to_such_a_path(targets, tmp_path, name, ending):
    path = write_map(tmp_path / name / f"{name}.{ending}", 1.0)
    assert len(targets(path, crs=UTM).data) == 64
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("kind", ["MULTISURFACE", "CURVEPOLYGON", "GEOMETRY"])
def test_surfaces_are_polygons(tmp_path, kind):
    ring = [struct.pack("<dd", x, 0) for x in (-1, 1, -1)]
    shapes = [wkb(CURVE_POLYGON, [wkb(CIRCULAR_STRING, ring)])]
    shapes.append(wkb(CURVE_POLYGON, [shapely.LineString(SQUARE.exterior).wkb]))
    if kind != "CURVEPOLYGON":
        shapes = [wkb(MULTI_SURFACE, [shape]) for shape in shapes]
    features = read_polygon_features(save_curved(tmp_path / "a.gpkg", shapes, kind))
    assert features.frame["name"].tolist() == ["a", "a"]
    np.testing.assert_allclose(shapely.area(features.shapes), [np.pi, 16], rtol=1e-3)


def test_surfaces_with_heights_are_chosen_among_layers(tmp_path):
    surface = wkb(WITH_HEIGHT + MULTI_SURFACE, [shapely.force_3d(SQUARE).wkb])
    path = save_curved(tmp_path / "a.gpkg", [surface], "MULTISURFACE", z=1)
    save_features(path, [SQUARE.centroid], layer="stations")
    assert read_polygon_features(path).shapes[0].area == 16


def test_a_geotiff_that_is_written_over_loses_its_mask_and_overviews(tmp_path):
    path = write_map(tmp_path / "a.tif", 1.0)
    outside = {"GDAL_TIFF_INTERNAL_MASK": False, "TIFF_USE_OVR": True}
    with rasterio.Env(**outside), rasterio.open(path, "r+") as file:
        file.write_mask(np.eye(8, dtype=bool))
        file.build_overviews([2])
    with rasterio.open(write_map(path, 2.0)) as file:
        assert (file.read(1, out_shape=(4, 4)) == 2).all()
        assert file.read_masks(1).all()
    assert list(tmp_path.iterdir()) == [path]


def test_the_world_file_of_another_raster_stays(tmp_path):
    for name in ("dem.tiff", "dem.tfw"):
        (tmp_path / name).write_text("of the input")
    for value in (1, 2):
        write_map(tmp_path / "dem.tif", value)
        assert (tmp_path / "dem.tfw").exists()


def test_only_its_own_erdas_overviews_go(tmp_path):
    path, other = write_map(tmp_path / "a.tif", 1.0), tmp_path / "b.tiff"
    for raster in (path, save_raster(other, {"z": np.ones((8, 8))})):
        with rasterio.Env(USE_RRD=True), rasterio.open(raster, "r+") as file:
            file.build_overviews([2])
    write_map(path, 2.0)
    write_map(tmp_path / "b.tif", 2.0)
    assert {file.name for file in tmp_path.iterdir()} == {"a.tif", "b.tif", "b.tiff", "b.aux"}


@pytest.mark.parametrize(
    ("name", "cache"),
    [("a.nc", ".aux.xml"), ("a.nc", ".ovr"), ("a.gpkg", "-wal"), ("a.tif", ".OVR")],
)
def test_other_caches_go_too_and_other_files_stay(tmp_path, name, cache):
    path = tmp_path / name
    kept = {path, tmp_path / f"{path.name}.bak", tmp_path / "a.qml"}
    for file in (tmp_path / (name + cache), *kept):
        file.write_text("old")
    write_map(path, 2.0)
    assert set(tmp_path.iterdir()) == kept


@pytest.mark.parametrize("shadow", ["._a.shp", "maps/__MACOSX/._a.shp"])
def test_a_zip_may_have_the_shadows_of_macos_and_names_in_any_case(tmp_path, shadow):
    save_features(tmp_path / "a.shp", [SQUARE], z=[1.0])
    parts = list(tmp_path.iterdir())
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr(shadow, b"\x00\x05\x16\x07")
        for part in parts:
            archive.write(part, "A.PRJ" if part.suffix == ".prj" else part.name)
    assert read_polygon_features(tmp_path / "a.zip").crs == UTM
