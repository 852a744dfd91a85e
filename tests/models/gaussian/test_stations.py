"""Fits to networks that are simulated in NumPy, whose parts and true values are known."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from deepspat_cli import MODELS, InputError
from deepspat_cli.data.dataset import TimeAxis
from deepspat_cli.models.gaussian import periods
from deepspat_cli.models.gaussian.even_steps import EvenSteps
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.stations import referee, samples, search
from deepspat_cli.models.gaussian.time_scales import TimeScales
from deepspat_cli.models.questions import OverTime
from deepspat_cli.warp.options import Warp
from tests import cases

LEAN = {"defaults": "keep", "transform": "none", "scales": 1, "variance": "constant"}
ALL = ("lasting", "common", "seasonal", "field", "local")


class Network(NamedTuple):
    data: object
    station: np.ndarray
    scales: np.ndarray


def simulated(parts, stations, times, seed=0, spread=0.0):
    """spread: the sd of the log of each time's scale."""
    rng = np.random.default_rng(seed)
    sites, time = rng.random((stations, 2)), np.arange(times, dtype=float)
    root = np.linalg.cholesky(np.exp(-cdist(sites, sites) / 0.4))
    scales = np.exp(spread * rng.standard_normal((times, 1)))

    def series(memory, count):
        lags = np.abs(time[:, None] - time)
        return np.linalg.cholesky(np.exp(-lags / memory)) @ rng.standard_normal((times, count))

    pattern, amplitude = rng.standard_normal((2, stations)) @ root.T
    each = {
        "lasting": 1.5 * pattern + 0.5 * rng.standard_normal(stations),
        "common": 1.5 * series(4.0, 1),
        "seasonal": np.outer(np.cos(2 * np.pi * time / 12), 3 + amplitude),
        "field": scales * series(1.0, stations) @ root.T,
        "local": 0.6 * scales * series(6.0, stations),
    }
    values = sum(each[part] for part in parts) + 0.3 * scales * rng.normal(size=(times, stations))
    data = cases.rows(np.tile(sites, (times, 1)), values, time=np.repeat(time, stations))
    seen = rng.random(len(data)) > 0.1
    return Network(data.take(seen), np.tile(np.arange(stations), times)[seen], scales[:, 0])


@cache
def whole():
    """30 stations through ten cycles are fitted. 60 more, and an eleventh cycle, are not."""
    network = simulated(ALL, stations=90, times=132, spread=0.3)
    training = network.data.take((network.station < 30) & (network.data.time < 120))
    return network, cases.fit(training, **LEAN)


def test_simulated_components_are_recovered():
    network, fitted = whole()
    assert fitted.details["solver"] == "network"
    assert fitted.details["selection"]["components"] == ", ".join(ALL)
    assert fitted.leader.solver.options.periods == [12]
    truth = {"time_range": 1, "common_time_range": 4, "local_time_range": 6}
    truth |= {"common_variance": 2.25, "local_variance": 0.36}
    ratios = cases.estimates(fitted)[list(truth)] / list(truth.values())
    assert ratios.between(0.5, 2).all(), ratios
    found = fitted.leader.observations.time_scales.scales
    assert np.corrcoef(np.log(found), np.log(network.scales[:120]))[0, 1] > 0.8


def test_absent_components_are_not_invented():
    fitted = cases.fit(simulated(["field"], stations=20, times=60).data, **LEAN)
    assert fitted.details["selection"]["components"] == "field"
    assert not len(fitted.leader.observations.time_scales.times)


def test_intervals_hold_at_new_stations_for_single_times_and_for_means():
    network, fitted = whole()
    is_new = (network.station >= 30) & (network.data.time < 120)
    rows, station = network.data.take(is_new), network.station[is_new] - 30
    single = fitted.predict(rows)
    assert 0.92 < np.mean((single["lower"] < rows.values) & (rows.values < single["upper"])) < 0.98

    group = 2 * station + (rows.time >= 60)
    means = fitted.means_over_time(rows, group, np.ones(len(rows)), OverTime(draws=300))
    observed = (np.bincount(group, rows.values[:, 0]) / np.bincount(group))[:, None]
    assert 0.88 <= np.mean((means["lower"] < observed) & (observed < means["upper"])) <= 0.995


def test_the_next_cycle_is_predicted_as_well_as_by_each_stations_climatology():
    network, fitted = whole()
    data, is_known = network.data, network.station < 30
    cell = 12 * network.station + data.time.astype(int) % 12
    past, future = is_known & (data.time < 120), is_known & (data.time >= 120)
    climate = np.bincount(cell[past], data.values[past, 0]) / np.bincount(cell[past])
    ours = fitted.predict(data.take(future))["mean"] - data.values[future]
    theirs = climate[cell[future]] - data.values[future, 0]
    assert np.sqrt(np.mean(ours**2) / np.mean(theirs**2)) < 1.05


def test_further_rows_lessen_the_errors_at_their_station():
    network, fitted = whole()
    own = network.data.take(network.station == 50)
    given, wanted = own.take(slice(None, None, 2)), own.take(slice(1, None, 2))
    before, after = fitted.predict(wanted), fitted.given(given).predict(wanted)
    assert np.all(after["sd"] < before["sd"])
    assert 0.7 < np.std((after["mean"] - wanted.values) / after["sd_obs"]) < 1.3


def test_a_large_network_is_fitted_on_a_sample_and_predicts_from_all_rows(monkeypatch):
    """With zeros, whose pseudo-observations all rows then need."""
    monkeypatch.setattr(search, "ROWS", 600)
    monkeypatch.setattr(search, "FEW_STATIONS", 12)
    monkeypatch.setattr(samples, "LEAST_TIMES", 40)
    network = simulated(["lasting", "field"], stations=16, times=110, spread=0.3)
    data = replace(network.data, values=(network.data.values + 1).clip(0))
    is_gap = np.random.default_rng(1).random(len(data)) < 0.2
    keys = LEAN | {"components": ["lasting", "field"], "mixture": "none", "noise": "constant"}
    fitted = cases.fit(data.take(~is_gap), **keys)
    assert fitted.leader.observations.size == np.sum(~is_gap)
    gaps = data.take(is_gap)
    chance, is_dry = fitted.law(gaps).cdf(np.zeros((len(gaps), 1))), gaps.values == 0
    assert 0.1 < is_dry.mean() == pytest.approx(chance.mean(), abs=0.04)
    assert np.mean((chance - is_dry) ** 2) < 0.5 * is_dry.var()


def test_the_size_of_a_part_that_stays_can_be_held():
    keys = {"components": ["lasting", "field"], "fixed": {"lasting_variance": 2.0}}
    fitted = cases.fit(simulated(["lasting", "field"], 12, 30).data, **keys, **cases.PLAIN)
    estimates = cases.estimates(fitted)
    assert fitted.details["solver"] == "network"
    assert estimates["lasting_variance"] == pytest.approx(2.0)
    assert 0.5 < estimates["time_range"] < 2


@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_counts_get_the_same_components(solver):
    network = simulated(["seasonal", "field"], stations=7, times=36)
    counts = np.random.default_rng(0).poisson(np.exp(1 + 0.4 * network.data.values))
    data, keys = replace(network.data, values=1.0 * counts), {"family": "poisson", "period": 12}
    keys |= {"components": ["seasonal", "field"], "solver": solver, "covariance": "exponential"}
    fitted = cases.fit(data, **keys, **cases.PLAIN)
    later = cases.rows(data.coords[[0, 0]], time=np.array([120.0, 126.0]))
    high, low = fitted.predict(later)["mean"][:, 0]
    assert 4 < high / low < 30  # exp(2.4) on average over the stations


def test_a_coefficient_that_varies_over_space_is_mapped():
    rng = np.random.default_rng(0)
    sites, covariate = rng.random((200, 2)), rng.standard_normal(200)
    data = cases.rows(sites, 4 * sites[:, 0] * covariate + rng.normal(0, 0.3, 200), covariate)
    fitted = cases.fit(data, varying=["elev"], covariance="exponential", **cases.PLAIN)
    places = np.repeat([[0.2, 0.5], [0.8, 0.5]], 2, axis=0)
    means = fitted.predict(cases.rows(places, covariates=[0.0, 1.0, 0.0, 1.0]))["mean"]
    np.testing.assert_allclose(np.diff(means.reshape(2, 2))[:, 0], [0.8, 3.2], atol=0.3)


def series_with(period, times, seed=0, **axis):
    """Five sites about one red series, which has a cycle of that `period` unless it is None."""
    rng, red = np.random.default_rng(seed), np.zeros(len(times))
    for now in range(1, len(times)):
        red[now] = 0.7 * red[now - 1] + rng.standard_normal()
    values = red + (3 * np.sin(2 * np.pi * times / period) if period else 0)
    values = values[:, None] + rng.normal(size=(len(times), 5))
    data = cases.rows(np.tile(rng.random((5, 2)), (len(times), 1)), values, time=times.repeat(5))
    encoding = data.encoding.model_copy(update={"time": TimeAxis(column="t", **axis)})
    return replace(data, encoding=encoding)


DATES = {"unit": "days", "origin": "2000-01-01"}


@pytest.mark.parametrize(
    ("period", "times", "axis", "expected"),
    [
        (12, np.arange(120.0), {}, [12]),
        (1, 1990 + np.arange(120) / 12, {}, [1]),
        (17.3, np.arange(300.0), {}, [17.3]),
        (7, np.arange(200.0), DATES, [7]),
        (1, np.arange(240) / 24, DATES, [1]),
        (None, np.arange(800.0), DATES, [365.25]),
        (None, np.arange(800.0), DATES | {"calendar": "360_day"}, [360]),
    ],
)
def test_periods_are_found(period, times, axis, expected):
    assert periods.automatic(series_with(period, times, **axis)) == pytest.approx(expected, 0.01)


def test_a_year_is_one_in_rounded_decimal_years():
    assert periods.automatic(series_with(1, (1990 + np.arange(120) / 12).round(3))) == [1]


def test_periods_are_seldom_found_in_red_noise():
    found = [periods.automatic(series_with(None, np.arange(150.0), seed)) for seed in range(40)]
    assert sum(map(bool, found)) <= 2


def test_months_are_even_steps_and_scattered_times_are_not():
    days = (
        np.arange("2000-01", "2010-01", dtype="datetime64[M]").astype("datetime64[D]").astype(float)
    )
    months = EvenSteps.of(np.delete(days, [5, 40, 41]))
    np.testing.assert_allclose(np.diff(months.snapped(days)), 30.4375, atol=0.01)
    assert months.snapped(days[:1] + 15) == days[0] + 15
    assert EvenSteps.of(np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 50))) is None


@pytest.mark.parametrize(
    ("keys", "warp", "message"),
    [
        ({"period": 365}, {}, "the record is only 30 long.*remove that period"),
        ({"period": 2}, {}, "the times are 1 apart"),
        ({"period": 7, "components": ["field"]}, {}, "add that to model.components"),
        ({"components": ["seasonal", "field"]}, {}, "set model.period"),
        ({"varying": ["height"]}, {}, "'height', which is not in data.covariates"),
        ({"solver": "network", "space_time": "advected"}, {}, "a field that drifts"),
        ({"solver": "network"}, {"time": [{"type": "awu"}]}, "does not take warp.time"),
    ],
)
def test_refusals_name_their_cure(keys, warp, message):
    with pytest.raises(InputError, match=message):
        MODELS.build(keys).plan(simulated(["field"], 8, 30).data, Warp(**warp))


def test_components_need_a_time():
    data = replace(simulated(["field"], 30, 1).data, time=None)
    with pytest.raises(InputError, match=r"`lasting` in model\.components needs data through time"):
        MODELS.build({"components": ["lasting", "field"]}).plan(data, Warp())


@pytest.mark.parametrize(
    ("keys", "components", "solver"),
    [
        ({}, "auto", "network"),
        ({"covariance": "matern"}, "none", "exact"),
        ({"components": "none"}, "none", "exact"),
        ({"space_time": "advected"}, "auto", "exact"),
    ],
)
def test_only_the_default_model_gets_components_unasked(keys, components, solver):
    model = MODELS.build(keys).plan(simulated(["field"], 8, 30).data, Warp()).model
    assert (model.components, model.solver) == (components, solver)


def sensors(hours, recur=True):
    """Ten that each keep their own clock, with a cycle of a day. Times are in days."""
    rng = np.random.default_rng(0)
    times, sites = rng.uniform(0, hours / 24, 400), rng.random((400, 2))
    sites = sites[np.arange(400) % 10] if recur else sites
    data = cases.rows(sites, np.sin(2 * np.pi * times) + rng.normal(0, 0.3, 400), time=times)
    axis = TimeAxis(column="t", **DATES)
    return replace(data, encoding=data.encoding.model_copy(update={"time": axis}))


@pytest.mark.parametrize("recur", [True, False])
def test_scattered_times_show_a_cycle_and_start_with_a_memory_that_rows_can_see(recur):
    assert periods.automatic(sensors(120, recur)) == [1]
    for data in (sensors(7.5, recur), sensors(120, recur)):
        plan = MODELS.build({}).plan(data, Warp())
        process = Process.of(plan.model, plan.warp, data).extended(["local errors"])
        starts = {each.name: each for each in process.parameters()}
        assert 0.01 < starts["time_range"].value < 0.3
        local = starts["local_time_range"]
        assert local.interval.low < local.value < local.interval.high


def test_a_time_that_is_a_little_off_has_the_scale_of_its_reading():
    scales = TimeScales(np.arange(3.0), np.array([1.0, 7.0, 5.0]))
    np.testing.assert_allclose(scales.at(np.array([1 + 1e-9, 0.95, 0.1, 0.5, 3])), [7, 7, 1, 5, 5])


def test_the_smallest_network_has_runs_to_leave_out():
    data = simulated(["field"], stations=5, times=9).data
    rows = cases.fit(
        data, components=["field"], solver="network", **cases.PLAIN
    ).leader.observations
    assert all(len(referee.runs_of_times(rows, seed, (0, 1)).rows) for seed in range(100))


def test_a_category_of_one_station_can_be_left_out():
    network = simulated(["lasting", "field"], stations=12, times=20)
    is_alone = network.station == 3
    values = network.data.values + 5 * is_alone[:, None]
    data = cases.rows(network.data.coords, values, 1.0 * is_alone, time=network.data.time)
    fitted = cases.fit(data, components=["lasting", "field"], **LEAN)
    assert np.sqrt(np.mean((fitted.predict(data)["mean"] - values) ** 2)) < 0.4


def test_a_network_starts_from_the_values_in_init():
    data, init = simulated(["field"], 8, 30).data, {"variance": 7.0, "nugget": 3.0}
    keys = {"components": ["field"], "solver": "network", "init": init}
    fitted = cases.fit(data, training={"max_steps": 0}, **keys, **cases.PLAIN)
    assert dict(cases.estimates(fitted)[list(init)]) == pytest.approx(init)


def test_a_variance_covariate_that_changes_at_a_station_is_left_to_other_solvers():
    data = simulated(["field"], 8, 30).data
    data = cases.rows(
        data.coords,
        data.values,
        time=data.time,
        variance_covariates=(data.time[:, None] > 14) * 1.0,
    )
    assert (
        MODELS.build({"variance": {"covariates": ["v"]}}).plan(data, Warp()).model.solver == "exact"
    )


def test_a_spec_through_time_is_simulated_with_a_cycle_only_if_it_lists_one():
    data = simulated(["field"], 8, 30).data
    empty, warp = replace(data, values=np.nan * data.values), {"space": [{"type": "rbf"}]}
    assert not cases.known(empty, {}, warp).leader.solver.options.periods
    with pytest.raises(InputError, match=r"list `seasonal` and `field` in model\.components"):
        cases.known(empty, {}, warp, period=12)


def test_calm_times_that_are_also_low_do_not_sink_the_level():
    data = simulated(("common", "field"), stations=10, times=80).data
    data = replace(data, values=np.exp(0.4 * data.values))
    fitted = cases.fit(data, cases.FLAT, **LEAN)
    later = replace(data, time=data.time + 1000).take(slice(20))
    assert fitted.predict(later)["mean"].mean() == pytest.approx(data.values.mean(), rel=0.1)


def test_a_lasting_part_that_is_only_the_stations_own_is_zero_between_them():
    data = simulated(("lasting", "field"), stations=8, times=20).data
    keys = {"components": ["field", "common"], "site_effect": "fitted", "variance": "constant"}
    lasting = cases.fit(
        data, cases.FLAT, training={"max_steps": 2}, **keys
    ).decomposition.effects()[0]
    assert lasting.component == "lasting"
    assert not lasting.mean(replace(data, coords=data.coords + 0.01)).any()
