import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import shapely
from pyproj import CRS

from deepspat_cli import Spec, check
from deepspat_cli.errors import InputError
from deepspat_cli.io.tables import write_results
from deepspat_cli.readers import guess_data, read_polygons, read_targets
from tests.gis import UTM, WGS84, moved

METRES = np.array([[500_000.0, 5_400_000], [500_300, 5_400_100], [500_100, 5_400_500]])
DEGREES = moved(METRES, UTM, WGS84)
Z = [1.5, 2.5, 4.0]
IN_UTM = {"crs": CRS(UTM).to_json_dict()}


def wkb(shapes):
    return pa.array(shapely.to_wkb(shapes), pa.binary())


def structs(points):
    return [dict(zip("xyz", point, strict=False)) for point in points.tolist()]


ENCODINGS = {"WKB": lambda points: wkb(shapely.points(points)), "point": structs}


@pytest.fixture
def geo(tmp_path):
    def geo(geometry, about, **columns):
        about = {"encoding": "WKB"} | about
        metadata = {"version": "1.1.0", "primary_column": "geom", "columns": {"geom": about}}
        table = pa.table(columns | {"geom": geometry}, metadata={"geo": json.dumps(metadata)})
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.parquet"
        pyarrow.parquet.write_table(table, path, row_group_size=2)
        return path

    return geo


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("points", "about", "crs"),
    [
        (METRES, IN_UTM, UTM),
        (DEGREES, {}, WGS84),
        (DEGREES, {"crs": None}, None),
        (METRES, {}, None),
    ],
)
def test_points_and_their_crs(read, geo, encoding, points, about, crs):
    table = read(geo(ENCODINGS[encoding](points), about | {"encoding": encoding}, z=Z))
    assert table.data.coords.tolist() == points.tolist()
    assert table.data.encoding.crs == crs
    assert list(table.frame) == ["x", "y", "z"]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_height_is_the_third_coordinate_and_a_null_is_dropped(read, geo, encoding):
    points = np.c_[METRES, [5, 6, 7]]
    cells = pa.array(ENCODINGS[encoding](points)).take([0, 1, None, 2])
    table = read(geo(cells, IN_UTM | {"encoding": encoding}, z=[1, 2, 3, 4]), coords=[*"xyh"])
    assert table.data.coords.tolist() == points.tolist()
    assert table.dropped == {"no coordinate": 1}


def test_targets_are_reprojected_and_init_knows_the_points(read, section, geo):
    path = geo(wkb(shapely.points(METRES)), IN_UTM, z=Z)
    at = geo(wkb(shapely.points(DEGREES)), {}, z=Z)
    targets = read_targets(at, section(path), read(path).data.encoding)
    np.testing.assert_allclose(targets.data.coords, METRES)
    assert guess_data(path).options.coords == ["x", "y"]
    assert guess_data(at).options.geographic


def test_polygons_are_rows_only_beside_their_coordinates(read, geo):
    cells = wkb(shapely.buffer(shapely.points(METRES), 10))
    table = read(geo(cells, IN_UTM, x=METRES[:, 0], y=METRES[:, 1], z=Z))
    assert table.data.coords.tolist() == METRES.tolist()
    with pytest.raises(InputError, match=r"feature 1.*it is a Polygon"):
        read(geo(cells, IN_UTM, z=Z))


@pytest.mark.parametrize("encoding", ["WKB", "polygon", "multipolygon"])
def test_polygons_as_a_mask(read, geo, encoding):
    boxes = shapely.buffer(shapely.points(METRES[:2]), 10, cap_style="square")
    rings = [[structs(shapely.get_coordinates(box))] for box in boxes]
    cells = {"WKB": wkb(boxes), "polygon": rings, "multipolygon": [[own] for own in rings]}
    path = geo(cells[encoding], IN_UTM | {"encoding": encoding}, name=["a", "b"])
    fitted = read(geo(wkb(shapely.points(METRES)), IN_UTM, z=Z)).data.encoding
    polygons = read_polygons(path, fitted)
    assert polygons.contains(METRES).tolist() == [True, True, False]
    assert polygons.frame.to_dict("list") == {"name": ["a", "b"]}


class Wkb(pa.ExtensionType):
    """Arrow writes this as Parquet's own geometry type, with no GeoParquet metadata."""

    def __init__(self):
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return json.dumps(IN_UTM).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage, metadata):
        return cls()


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="has no geometry type")
def test_the_geometry_type_of_parquet_itself(read, tmp_path):
    cells = pa.ExtensionArray.from_storage(Wkb(), wkb(shapely.points(METRES)))
    pyarrow.parquet.write_table(pa.table({"z": Z, "g": cells}), path := tmp_path / "a.parquet")
    data = read(path).data
    assert (data.coords.tolist(), data.encoding.crs) == (METRES.tolist(), UTM)


def test_a_damaged_geometry_is_refused(read, geo):
    with pytest.raises(InputError, match=r"cannot read .* as Parquet"):
        read(geo([{"x": 1.0}] * 3, {"encoding": "point"}, z=Z))


BLOBS = [bytes([255, 254, i]) for i in range(12)]


@pytest.mark.parametrize(
    "cells",
    [
        pa.array([None, *BLOBS[1:]]),
        pa.array(BLOBS, pa.binary(3)),
        pa.array(BLOBS[:2] * 6).dictionary_encode(),
        pa.array([[blob] for blob in BLOBS]),
        pa.array([{"image": blob} for blob in BLOBS]),
    ],
    ids=lambda cells: str(cells.type),
)
def test_a_binary_column_is_carried_along(read, tmp_path, cells):
    columns = {"x": [1.0, 2, 3] * 4, "y": [1.0, 3, 2] * 4, "z": np.arange(12.0) ** 2, "blob": cells}
    pyarrow.parquet.write_table(pa.table(columns), path := tmp_path / "a.parquet")
    job = check(Spec(data=guess_data(path).options, warp={"space": []}))
    assert "12 rows share 3 sites" in str(job.findings())
    table = job.table
    for ending in ("csv", "parquet", "nc", "gpkg"):
        out, results = tmp_path / f"out.{ending}", {"mean": np.ones(12)}
        write_results(out, table.frame, table.kept, None, results, None, table.data.encoding)
        assert len(read(out).data) == 12
    with pytest.raises(InputError, match="column 'blob'"):
        read(path, response="blob")


def test_a_covering_may_be_null(read, geo):
    path = geo(wkb(shapely.points(METRES)), IN_UTM | {"covering": None}, z=Z)
    assert len(read(path).data) == len(Z)
