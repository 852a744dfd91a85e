"""The sphere and real depth through every command."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from deepspat_cli import InputError, Spec, check, fit, predict, simulate, summarize
from deepspat_cli.report.globe import Globe
from deepspat_cli.report.maps import Map
from tests.workflows.test_areas import polygons

EARTH_KM2 = 510_065_622
SWELLING = {"space": [{"type": "sphere_rbf"}], "time": [], "shrinkage": 2.0}
QUICK = {"covariance": "exponential", "variance": "constant"}
EXTREME = {"data": {"replicate": "year"}, "simulate": {"sites": 15, "replicates": 60}}
KINDS = {
    "depth": {
        "data": {"coords": ["lon", "lat", "depth"]},
        "model": QUICK | {"solver": "nngp", "neighbors": 8},
        "simulate": {"bounds": [[0, 360], [-90, 90], [0, 2000]]},
    },
    "time": {
        "data": {"time": "day"},
        "model": QUICK | {"space_time": "advected"},
        "simulate": {"sites": 30, "times": [1, 2, 3]},
    },
    "pair": {"data": {"response": ["a", "b"]}, "model": QUICK},
    "counts": {"model": QUICK | {"family": "poisson", "anisotropy": False}},
    "maxima": EXTREME
    | {"model": {"type": "max_stable", "method": "wls", "margins": "spatial_gev"}},
    "events": EXTREME | {"model": {"type": "r_pareto", "threshold_quantile": 0.5}},
}


def spec_of(folder, data=None, simulate=None, warp=SWELLING, **keys):
    place = {"coords": ["lon", "lat"], "geographic": True}
    data = {"path": folder / "globe.csv", "response": "z", **place, **(data or {})}
    truth = {"sites": 80, "parameters": {"range": 5000}, **(simulate or {})}
    return Spec(data=data, warp=warp, simulate=truth, training={"max_steps": 10}, **keys)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("coarse_maps")
def test_every_kind_of_model_is_fitted_on_the_sphere_and_has_no_seam(kind, tmp_path, request):
    spec = spec_of(tmp_path, **KINDS[kind])
    simulate(spec, spec.data.path)
    run = fit(spec, tmp_path / "run")
    assert run.spec.warp.domain == "sphere"
    assert {"lon", "lat", "warped_1", "warped_2", "warped_3"} <= set(run.table("warped"))
    assert 500 < run.table("parameters").set_index("name").at["range", "estimate"] < 100_000

    twins = {"lon": [179.9999, -179.9999, 10, -140], "lat": [20, 20, 90, 90]}
    pd.DataFrame(twins).assign(depth=500, day=2).to_csv(tmp_path / "at.csv", index=False)
    found = predict(run, at=tmp_path / "at.csv").filter(regex="^(mean|sd|location|warped_.)$")
    assert found.shape[1]
    np.testing.assert_allclose(
        found[::2], found[1::2], rtol=1e-3, atol=0.1 * (kind in ("maxima", "events")) + 1e-3
    )
    if kind == "maxima":
        request.getfixturevalue("unrendered")
    if kind in ("depth", "maxima"):
        assert summarize(run).report.with_name("warp.png").exists()


def test_a_simulated_grid_spans_its_bounds(tmp_path):
    table = simulate(spec_of(tmp_path, simulate={"sites": None, "grid": [5, 3]}))
    assert table["lon"].unique().tolist() == [-180, -90, 0, 90, 180]
    np.testing.assert_allclose(table.query("lat == 90")["z_truth"].std(), 0, atol=1e-3)


def scatter(folder):
    rng = np.random.default_rng(0)
    columns = rng.uniform([-180, -70, 0, 0], [180, 70, 900, 1], (60, 4))
    pd.DataFrame(columns, columns=["lon", "lat", "depth", "z"]).to_csv(folder / "globe.csv")
    return folder


@pytest.fixture
def wide(tmp_path):
    return scatter(tmp_path)


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"warp": {"space": [{"type": "rbf"}]}}, "the plane's layers"),
        ({"warp": {"domain": "plane"}}, "`warp.domain: plane`"),
        ({"warp": {}, "model": {"solver": "frk"}}, "`model.solver: frk`"),
        ({"warp": {}, "model": {"fixed": {"anisotropy.stretch_1": 2}}}, "the value of"),
    ],
)
def test_a_spec_that_was_written_for_the_plane_stays_on_it(wide, keys, cure, caplog):
    assert check(spec_of(wide, **keys)).spec.warp.domain == "plane"
    assert f"remove {cure}" in caplog.text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"warp": {"domain": "sphere"}, "data": {"geographic": False}}, "set data.geographic"),
        ({"warp": {"domain": "sphere"}, "model": {"solver": "frk"}}, "does not go with"),
        ({"warp": {"domain": "sphere", "space": [{"type": "lft"}]}}, "it is for the plane"),
        ({"warp": {"vertical": "own"}}, "for a third coordinate"),
    ],
)
def test_what_does_not_suit_the_space_is_refused(wide, keys, message):
    with pytest.raises(InputError, match=message):
        check(spec_of(wide, **keys))


def test_a_test_file_may_hold_only_the_truth(wide):
    table = pd.read_csv(wide / "globe.csv").rename(columns={"z": "clean"})
    table.to_csv(wide / "test.csv")
    job = check(spec_of(wide, validation={"test": wide / "test.csv", "truth": ["clean"]}))
    np.testing.assert_allclose(job.test.held_out.values[:, 0], table["clean"])


@pytest.fixture(scope="module")
def deep(tmp_path_factory):
    folder, data = scatter(tmp_path_factory.mktemp("deep")), {"coords": ["lon", "lat", "depth"]}
    return fit(spec_of(folder, data, warp={"space": []}, model=QUICK), folder / "run")


def test_levels_give_rows_and_grids_their_depth(deep, wide):
    predict(deep, grid=[4, 3], levels=[10, 250], out=wide / "levels.nc")
    with xr.open_dataset(wide / "levels.nc") as maps:
        assert maps["mean"].squeeze().sizes == {"depth": 2, "lat": 3, "lon": 4}
        rows = maps["mean"].squeeze().to_dataframe().reset_index()
    rows[["lon", "lat", "depth"]].to_csv(wide / "deep.csv")
    rows.loc[:11, ["lon", "lat"]].to_csv(wide / "flat.csv")
    np.testing.assert_allclose(predict(deep, at=wide / "deep.csv")["mean"], rows["mean"])
    found = predict(deep, at=wide / "flat.csv", levels=[10, 250])
    np.testing.assert_allclose(found["mean"], rows["mean"])
    assert simulate(deep, grid=[4, 3], levels=[10])["depth"].tolist() == [10] * 12
    with pytest.raises(InputError, match="has its own column 'depth'; leave out --level"):
        predict(deep, at=wide / "deep.csv", levels=[10])
    with pytest.raises(InputError, match="the first two beside --level"):
        predict(deep, grid=[4, 3])


def test_the_cells_of_a_global_grid_neither_overlap_nor_pass_a_pole(deep):
    grid = predict(deep, grid=[4, 2], levels=[0])
    np.testing.assert_allclose(grid["lon"].unique(), [-135, -45, 45, 135])
    np.testing.assert_allclose(grid["lat"].unique(), [-45, 45])


def test_areas_of_any_size_are_measured_on_the_ellipsoid(deep, wide, caplog):
    boxes = [(-180, -90, 180, 90), (-180, 0, 180, 90), (170, -90, 206, 90), (-180, -60, 180, 60)]
    path = polygons(wide / "areas.geojson", *(shapely.box(*box) for box in boxes))
    shares = predict(deep, areas=path, levels=[100])["area"] / EARTH_KM2
    np.testing.assert_allclose(shares[:3], [1, 0.5, 0.1], rtol=1e-6)
    assert shares[3] == pytest.approx(np.sin(np.radians(60)), rel=0.002)  # as on a sphere
    assert "the long way round" not in caplog.text

    jump = shapely.Polygon([(170, 0), (-170, 0), (-170, 10), (170, 10)])
    predict(deep, areas=polygons(path, shapely.box(0, 0, 9, 9), jump), levels=[100])
    assert "feature 2 has an edge from longitude 170 to -170" in caplog.text


def test_a_line_is_cut_at_the_edge_of_the_map():
    line = np.array([[[170.0, 0], [179, 0], [-179, 0], [-170, 0]]])
    assert [len(piece) for piece in Globe(-180, 180, -90, 90).lines(line)] == [2, 2]
    assert [len(piece) for piece in Globe(0, 360, -90, 90).lines(line)] == [4]


def test_a_volume_is_shown_at_its_top_middle_and_bottom():
    depth, y, x = np.meshgrid([0, 10, 20, 30, 40], [0, 1], [0, 1, 2], indexing="ij")
    points = np.column_stack([x.ravel(), y.ravel(), depth.ravel()])
    slices = Map("", points, depth.ravel(), depth.shape).slices()
    assert [(set(own.values), own.shape) for own in slices] == [({d}, (2, 3)) for d in (0, 20, 40)]
