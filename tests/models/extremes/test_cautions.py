"""What the models of extremes say when their data or their fits are awkward."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from deepspat_cli import InputError, backend
from deepspat_cli.models.extremes import checks
from deepspat_cli.models.extremes.comparison import Comparison
from deepspat_cli.models.extremes.dependence import BrownResnick
from deepspat_cli.models.extremes.exceedances import Exceedances
from deepspat_cli.models.extremes.pairs import Madogram
from deepspat_cli.models.extremes.panel import Timeline
from deepspat_cli.models.extremes.questions.answers import Answers
from deepspat_cli.models.questions import Wanted
from deepspat_cli.training.parameters import Parameters
from tests.cases import fit, known, replicated, rows

SITES = np.random.default_rng(0).random((12, 2))
TRUTH = {"range": 0.5, "smoothness": 1.0}
CURES = checks.Cures("by distance", "let it fade", "let it last")


def doubts_of_levels(model, values):
    process, blocks = model.standardiser.process, np.arange(len(values))
    events = process.events(values, model.sites, blocks)
    table = Comparison(process, model.estimate, model.data, events).by_level(values, blocks)
    return [finding for finding in checks.of_levels(table, CURES) if finding.doubtful]


def test_a_threshold_of_risk_does_not_have_a_series_checked_far_below_it():
    model = known(rows(SITES), TRUTH, type="r_pareto", risk="max", threshold=60)
    gamma = cdist(model.sites, model.sites) / TRUTH["range"]
    series = BrownResnick().draw(gamma, {}, 4000, np.random.default_rng(1))
    assert not doubts_of_levels(model, series)


@pytest.mark.parametrize(
    "keys", [{"risk": "sum", "threshold_quantile": 0.5}, {"risk": "site", "threshold": 1}]
)
def test_true_r_pareto_events_are_not_doubted_by_level(keys):
    model = known(rows(SITES), TRUTH, type="r_pareto", **keys)
    events = model.simulate(rows(model.sites), 2000, np.random.default_rng(1), False)["z"]
    assert not doubts_of_levels(model, events)


@pytest.mark.parametrize(
    ("fitted", "errors", "words"),
    [
        ([0.2, 0.2], 0.01, "understated; let it last"),
        ([0.6, 0.4], 0.01, "overstated.*let it fade"),
        ([0.3, 0.29], [0.01, 0.05], "overstated.*let it fade"),
    ],
)
def test_the_harm_and_the_cure_follow_the_misfit_of_the_rarest_events(fitted, errors, words):
    table = {"level": [0.95, 0.99], "exceedances": 50, "empirical": [0.4, 0.3]}
    table = pd.DataFrame(table | {"std_error": errors, "fitted": fitted})
    (finding,) = checks.of_levels(table, CURES)
    assert pd.Series(finding.text).str.contains(words).item()


def test_no_cure_is_the_choice_that_may_have_just_been_made():
    assert "auto" not in Exceedances(dependence="brown_resnick").cures().if_too_lasting


def test_bands_of_a_long_series_are_summed_in_chunks(monkeypatch):
    rng = np.random.default_rng(0)
    madogram, sites = Madogram(1.0 * (rng.random((500, 60)) < 0.1), True), rng.random((60, 2))

    def bands():
        return madogram.bands(sites, np.arange(500) // 50, lambda pairs: pairs.first / 60)

    whole = bands()
    monkeypatch.setattr(backend, "CPU_CHUNK", 30_000)
    tracemalloc.start()
    in_chunks, (_, peak) = bands(), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    pd.testing.assert_frame_equal(in_chunks, whole)
    assert peak < 8 * len(madogram.values) * whole["pairs"].max()


def test_a_tail_of_tied_values_is_refused():
    rain = np.random.default_rng(0).normal(size=(400, len(SITES))).clip(min=0)
    with pytest.raises(InputError, match=r"tied highest.*model\.minima"):
        fit(replicated(SITES, rain), type="exceedances", margins="rank", minima=True)


def test_twin_sites_are_named_as_the_cause_of_a_misfit():
    encoding = rows(SITES).encoding
    assert not list(checks.of_twins(SITES, encoding))
    (finding,) = checks.of_twins(np.vstack([SITES, SITES[3] + 1e-5]), encoding)
    assert finding.doubtful and f"{SITES[3, 0]:.4f}"[:-1] in finding.text


def answers(variance, raw_range=-15.0):
    """Of a Gaussian dependence whose two raw parameters have this `variance`."""
    model = known(rows(SITES), TRUTH, type="exceedances", dependence="gaussian", anisotropy=False)
    dependence = model.standardiser.process.dependence
    free = Parameters(dependence.parameters(1.0))
    raw, covariance = np.array([raw_range, 0.0]), np.diag([variance, variance])
    estimate = replace(model.estimate, parameters=free, raw=raw, covariance=covariance)
    return Answers(model.data, Timeline("year", np.arange(9)), dependence, estimate, None, seed=0)


def test_no_joint_probability_is_above_one():
    table = answers(0.01, raw_range=-21.0).joint(
        np.random.default_rng(0).random((30, 2)), [2, 3, 4]
    )
    assert table["probability"].max() <= 1


def test_limits_that_lack_the_error_of_the_dependence_say_so(caplog):
    answers(0.01).joint(SITES[:2], [10])
    assert "too narrow" not in caplog.text
    answers(np.nan).joint(SITES[:2], [10])
    assert "too narrow" in caplog.text


def test_an_areal_value_beyond_all_draws_is_not_said_to_be_surely_impossible():
    maxima = np.random.default_rng(0).gumbel(size=(30, 4))
    keys = {"type": "max_stable", "method": "wls", "anisotropy": False, "fixed": TRUTH}
    model = fit(replicated(SITES[:4], maxima), margins="gev", return_periods=[10], **keys)
    area = model.risks().of_area(rows(SITES[:2]), np.full(2, 0.5), Wanted(exceed=[1e6]))
    assert area["return_period_1000000"] == np.inf
    assert area["return_period_1000000_lower"] == pytest.approx(10_000)
    assert area["p_above_1000000_upper"] == pytest.approx(1e-4)
