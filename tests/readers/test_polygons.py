import numpy as np
import pytest
import shapely

from deepspat_cli.data.dataset import Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.jobs.targets import Targets
from deepspat_cli.readers import read_polygons
from tests.gis import UTM, WGS84, moved, save_features

PLANE = Encoding(coords=["x", "y"], responses=["z"])
PROJECTED = PLANE.model_copy(update={"crs": UTM})
SQUARE = shapely.box(0, 0, 4, 4)
BOW_TIE = shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])


def geographic(longitude, least):
    return PLANE.model_copy(update={"projection": (longitude, 0.0), "least_longitude": least})


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson"])
def test_holes_are_outside_and_edges_inside(tmp_path, ending):
    shapes = [SQUARE - shapely.box(1, 1, 2, 2), shapely.box(4, 0, 6, 4)]
    path = save_features(tmp_path / f"a.{ending}", shapes, name=["<b>", "é"])
    polygons = read_polygons(path, PROJECTED)
    assert polygons.frame.to_dict("list") == {"name": ["<b>", "é"]}
    assert shapely.area(polygons.shapes).tolist() == [15, 8]
    points = np.array([[3, 3], [1.5, 1.5], [4, 1], [6, 4], [7, 1], [np.nan, 1]])
    assert polygons.contains(points).tolist() == [True, False, True, True, False, False]


def test_a_long_edge_bends_as_it_is_reprojected(tmp_path):
    path = save_features(tmp_path / "a.gpkg", [shapely.box(6, 47, 12, 49)], WGS84)
    points = moved([[9, 47.005], [9, 46.995], [9, 48.995], [9, 49.005]], WGS84, UTM)
    assert read_polygons(path, PROJECTED).contains(points).tolist() == [True, False, True, False]


@pytest.mark.parametrize(("middle", "least"), [(0, 0), (180, -180), (180, 0), (-90, 0)])
@pytest.mark.parametrize("projected", [False, True])
def test_longitudes_are_in_the_runs_range(tmp_path, middle, least, projected):
    crs = f"+proj=eqc +lon_0={middle} +datum=WGS84" if projected else WGS84
    shape = shapely.box(middle - 2, 0, middle + 2, 1)
    shape = shapely.transform(shape, lambda points: moved(points, WGS84, crs))
    path = save_features(tmp_path / "a.gpkg", [shape], crs)
    polygons = read_polygons(path, geographic(middle, least))
    west, _, east, _ = polygons.shapes[0].bounds
    assert least <= west < east <= least + 360
    assert polygons.shapes[0].area == pytest.approx(4)
    points = np.column_stack([middle + np.array([-1, 1, 359, -359, 3, 180]), np.full(6, 0.5)])
    assert polygons.contains(points).tolist() == [True] * 4 + [False] * 2


@pytest.mark.parametrize(
    ("shapes", "crs", "encoding", "message"),
    [
        ([SQUARE, BOW_TIE], UTM, PROJECTED, r"a\.gpkg, feature 2: .*Self-intersection.*makevalid"),
        ([SQUARE, None], UTM, PROJECTED, "feature 2: it has no geometry"),
        ([SQUARE.exterior.centroid], UTM, PROJECTED, "feature 1: it is a Point, not a polygon"),
        ([], UTM, PROJECTED, "has no features"),
        ([SQUARE], None, PROJECTED, "has no CRS, and the run is in EPSG:32632.*a_srs"),
        ([SQUARE], UTM, PLANE, r"the run has no CRS.*data\.crs"),
        ([shapely.box(0, 95, 1, 99)], WGS84, PROJECTED, "feature 1: it has no place in"),
    ],
)
def test_faults_are_named(tmp_path, shapes, crs, encoding, message):
    with pytest.raises(InputError, match=message):
        read_polygons(save_features(tmp_path / "a.gpkg", shapes, crs), encoding)


def test_a_table_holds_no_polygons(save):
    with pytest.raises(InputError, match="give a GeoPackage"):
        read_polygons(save("x,y\n1,2\n"), PLANE)


def test_a_mask_leaves_the_rows_outside_it_in_place(save, section):
    options, sites = section("x,y,z"), np.array([[2.0, 2], [8, 3]])
    mask = save(shapely.to_geojson(SQUARE), "mask.geojson")
    table = Targets(grid=[4, 2], mask=mask).read(options, PLANE, sites)
    assert table.kept.tolist() == [True, True, False, False] * 2
    assert table.data.coords.tolist() == [[2, 2], [4, 2], [2, 3], [4, 3]]
    assert table.dropped == {"outside the mask": 4}
    table = Targets(save("x,y\n9,9\n,1\n1,1\n"), mask=mask).read(options, PLANE, sites)
    assert table.kept.tolist() == [False, False, True]
    with pytest.raises(InputError, match=r"none of the 8 targets.*0 to 4 by 0 to 4.*12 to 18"):
        Targets(grid=[4, 2], mask=mask).read(options, PLANE, sites + 10)
    with pytest.raises(InputError, match="--mask goes with"):
        Targets(mask=mask).read(options, PLANE, sites)


def test_a_ring_about_a_pole_encloses_it(tmp_path):
    polar = "EPSG:3031"
    radius = moved([[0, -70]], WGS84, polar)[0, 1]
    path = save_features(tmp_path / "a.gpkg", [shapely.Point(0, 0).buffer(radius)], polar)
    points = np.array([[0, -89], [179.9, -71], [-179.9, -71], [90, -69], [0, 80]])
    inside = read_polygons(path, geographic(0.0, -180.0)).contains(points)
    assert inside.tolist() == [True, True, True, False, False]
