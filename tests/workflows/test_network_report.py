"""The verdict and the summary of a network of stations."""

import numpy as np
import pandas as pd
import pytest

import deepspat_cli
from deepspat_cli.jobs import on_cluster, verdict
from deepspat_cli.jobs.job import check
from deepspat_cli.runtime.cluster import Cluster
from deepspat_cli.spec import Spec
from tests import cases

STATIONS, MONTHS = 16, 36
LASTING_SD, CYCLE_SD = 2.0, 3.0


@pytest.fixture(scope="module")
def readings():
    """Monthly, for three years. What lasts is nearly all each station's own."""
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 300, (STATIONS, 2)) + 1000
    field = np.linalg.cholesky(cases.covariance(sites, sites, 1.0, 150.0))
    cycle = CYCLE_SD * np.sqrt(2) * np.cos(2 * np.pi * np.arange(MONTHS) / 12)
    values = rng.standard_normal((MONTHS, STATIONS)) @ field.T + cycle[:, None]
    values += rng.normal(10, LASTING_SD, STATIONS) + rng.normal(0, 0.3, values.shape)
    dates = pd.date_range("2001-01-01", periods=MONTHS, freq="MS").strftime("%Y-%m-%d")
    x, y = np.tile(sites, (MONTHS, 1)).round(1).T
    return pd.DataFrame({"x": x, "y": y, "date": dates.repeat(STATIONS), "z": values.ravel()})


def fitted_to(readings, folder, **model):
    readings.to_csv(folder / "readings.csv", index=False)
    data = {"path": folder / "readings.csv", "coords": ["x", "y"], "response": "z", "time": "date"}
    model |= {"solver": "network", "period": 365.25, "transform": "none", "anisotropy": False}
    spec = {"data": data, "model": model, "warp": {"space": [], "time": []}}
    return deepspat_cli.fit(Spec.model_validate(spec), folder / "run")


@pytest.fixture(scope="module")
def network(readings, tmp_path_factory):
    components = ["lasting", "seasonal", "field"]
    return fitted_to(readings, tmp_path_factory.mktemp("network"), components=components)


def test_stations_and_runs_of_times_are_both_left_out(network):
    sites, runs = network.table("left_out"), network.table("left_out_runs")
    assert set(sites["left_out"]) == {"sites"}
    assert set(runs["left_out"]) == {"runs of times"}
    in_gaps = np.sqrt(np.mean(runs["error"] ** 2))
    assert in_gaps < np.sqrt(np.mean(sites["error"] ** 2)) / 2
    told = " ".join(finding.text for finding in network.verdict())
    assert f"station's record, predictions err by {in_gaps:.3g}" in told
    assert (
        f"In such gaps the intervals hold: the 95% intervals cover {runs['covered'].mean():.1%}"
        in told
    )


def test_annual_means_are_predicted_without_their_station(network, readings):
    means = network.table("left_out_means").sort_values(["x", "y", "period"])
    observed = readings.groupby(["x", "y", readings["date"].str[:4]])["z"].mean()
    np.testing.assert_allclose(means["observed"], observed)
    assert set(means["n"]) == {12}
    errors = means["observed"] - means["mean"]
    assert errors.std() > LASTING_SD / 2
    assert (means["upper"] - means["lower"]).mean() == pytest.approx(4 * errors.std(), rel=0.3)
    covered = means["observed"].between(means["lower"], means["upper"]).sum()
    (finding,) = (each for each in network.verdict() if "means over time" in each.text)
    assert f"cover {covered} of 48 annual means" in finding.text
    assert not finding.doubtful


@pytest.mark.parametrize(
    ("stations_missed", "words", "doubtful"),
    [(1, "hold", False), (2, "chance could explain", False), (4, "are too narrow", True)],
)
def test_a_station_counts_once_however_many_years_it_misses(
    network, stations_missed, words, doubtful
):
    means = network.table("left_out_means").sort_values(["x", "y"], ignore_index=True)
    means["observed"] = means["mean"].where(means.index >= 3 * stations_missed, means["upper"] + 1)
    with network.restored() as fitted:
        tables = {"left_out_means": means}
        *_, finding = verdict.of_predictions(tables, fitted.data, network.spec, is_coarse=False)
    assert words in finding.text
    assert finding.doubtful == doubtful


def test_the_summary_shows_components_and_not_their_weights(network, readings, tmp_path):
    summary = deepspat_cli.summarize(network, out=tmp_path, grid=[5, 5])
    table = pd.read_parquet(tmp_path / "components.parquet")
    pd.testing.assert_frame_equal(table, summary.tables["Components"])
    assert list(table) == ["component", "variance", "share"]
    variances = table.set_index("component")["variance"]
    of_stations = readings.groupby(["x", "y"])["z"].mean().var(ddof=0)
    assert variances["lasting"] == pytest.approx(of_stations, rel=0.2)
    assert variances["seasonal"] == pytest.approx(CYCLE_SD**2, rel=0.2)
    assert variances["field"] == pytest.approx(0.8, rel=0.3)  # that of this draw
    assert (tmp_path / "components.png").read_bytes().startswith(b"\x89PNG")
    assert "beta.cos_365.25_1" in set(network.table("parameters")["name"])
    report = summary.report.read_text()
    assert "beta.intercept" in report
    assert "beta.cos_365.25_1" not in report


def test_a_cluster_is_refused_only_if_the_spec_itself_asks_for_the_network_solver(network, caplog):
    default = Spec(data=network.spec.data)
    assert on_cluster.if_needed(check(default), default, Cluster("local", 2)) is None
    assert "--cluster local is not used" in caplog.text
    with pytest.raises(deepspat_cli.InputError, match="nothing to share out"):
        on_cluster.if_needed(check(network.spec), network.spec, Cluster("local", 2))


def test_means_are_not_praised_where_single_values_miss(network):
    tables = {name: network.table(name) for name in ("left_out", "left_out_means")}
    tables["left_out"]["covered"] = False
    with network.restored() as fitted:
        *_, last = verdict.of_predictions(tables, fitted.data, network.spec, is_coarse=False)
    assert last.text.startswith("The doubts above extend to means over time")
