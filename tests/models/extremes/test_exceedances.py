"""The model of exceedances: its likelihood, its choice of dependence, and the check by level."""

import re
from functools import cache
from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from deepspat_cli import DEPENDENCE_MODELS, MODELS, InputError
from deepspat_cli.backend import constant
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.models.extremes import checks
from deepspat_cli.models.extremes.criteria.censored import Censored
from deepspat_cli.models.extremes.pairs import Pairs
from deepspat_cli.models.extremes.processes import SeriesProcess
from deepspat_cli.runtime.shards import Share
from deepspat_cli.warp.options import Warp
from tests.cases import FLAT, assert_gradient, fit, replicated, rows
from tests.models.objectives import problem

SITES = np.random.default_rng(0).random((12, 2))
GAMMA = cdist(SITES, SITES) / 0.6
KEYS = {"type": "exceedances", "margins": "rank", "anisotropy": False}


@cache
def steps(dependence, count=2500):
    model = DEPENDENCE_MODELS.build({"type": dependence})
    return model.draw(GAMMA, {}, count, np.random.default_rng(1))


def doubts(fitted):
    return " ".join(finding.text for finding in fitted.findings() if finding.doubtful)


def test_the_likelihood_is_the_sum_over_every_pair_and_step():
    model, level, blocks = DEPENDENCE_MODELS.build({"type": "gaussian"}), 0.7, np.arange(12) // 4
    z, limit, expected = steps("gaussian")[:12, :3].copy(), -1 / np.log(level), np.zeros(3)
    z[::5, 1] = np.nan
    for pair in combinations(range(3), 2):
        log_gamma = constant(np.log(GAMMA[pair]))
        for block, (low, high) in zip(blocks, np.sort(z[:, pair]), strict=True):
            logs = constant(np.log([max(low, limit), high]))
            if low > limit and high > limit:
                expected[block] -= model.log_density(log_gamma, {}, *logs)
            elif high > limit:
                expected[block] -= model.log_censored_density(log_gamma, {}, *logs)
            elif high <= limit:
                both_above = (1 - level) * model.chi(log_gamma, {}, level)
                expected[block] -= np.log(1 - 2 * (1 - level) + both_above)
    criterion = Censored(SeriesProcess(model, level=level), z, blocks, Pairs.among(3))
    variogram = Semivariogram(tuple(map(constant, SITES[:3].T / 0.6)), constant(1.0))
    np.testing.assert_allclose(criterion.by_block(variogram).loss, expected)
    shards = [criterion.shard(Share(number, 2))() for number in range(2)]
    scores = sum(shard.scores(variogram) for shard in shards)
    np.testing.assert_allclose(scores, criterion.scores(variogram), atol=1e-12)


@pytest.mark.parametrize("name", ["censored", "censored, inverted", "censored, gaussian"])
def test_the_gradient_under_a_warp(name):
    objective, raw = problem(name)
    assert_gradient(lambda raw: objective.evaluate(constant(raw)), raw.numpy())


@pytest.mark.parametrize("truth", ["brown_resnick", "inverted_brown_resnick", "gaussian"])
def test_auto_finds_the_dependence_and_its_parameters(truth):
    data = replicated(SITES, steps(truth))
    fitted = fit(data, threshold_quantile=0.9, **KEYS)
    assert fitted.details["selection"]["dependence"] == truth
    table = fitted.parameters().set_index("name")
    assert (abs(table["estimate"] - [0.6, 1.0]) < 3 * table["std_error"]).all()
    assert table.loc["smoothness", "std_error"] < 0.08
    assert "does not fit" not in doubts(fitted)

    model, warp, *_ = MODELS.build(KEYS | {"threshold_quantile": 0.9}).plan(data, Warp(**FLAT))
    restored = model.restore(data.encoding, warp, fitted.arrays(), fitted.details)
    above = steps(truth) > -1 / np.log(0.98)
    mapped = restored.at_level(0.98).dependence(SITES[0], SITES[1:])["chi"]
    assert mapped.mean() == pytest.approx(above[above[:, 0], 1:].mean(), abs=0.07)


def test_a_close_choice_between_lasting_and_fading_is_a_doubt():
    def told(chosen, close):
        selection = {"dependence": chosen, "not clearly worse": close}
        return " ".join(found.text for found in checks.of_the_choice(selection) if found.doubtful)

    assert "dependence: brown_resnick`" in told("gaussian", "inverted_brown_resnick, brown_resnick")
    assert "dependence: gaussian`" in told("brown_resnick", "gaussian")
    assert not told("gaussian", "inverted_brown_resnick")


@pytest.mark.parametrize(
    ("selection", "words"),
    [
        ({"dependence": "brown_resnick"}, "brown_resnick, which lasts"),
        ({"dependence": "gaussian", "not clearly worse": "inverted_brown_resnick"}, "which fades"),
    ],
)
def test_the_verdict_names_the_dependence_that_was_chosen(selection, words):
    (finding,) = checks.of_the_choice(selection)
    assert words in finding.text
    assert not finding.doubtful
    assert not list(checks.of_the_choice({}))


def test_errors_allow_for_dependence_in_time():
    """Each step is there four times, which adds nothing to what is known."""
    errors = []
    for repeats in (1, 4):
        data = replicated(SITES, steps("gaussian")[:600].repeat(repeats, axis=0))
        series = rows(data.coords, data.values, time=data.replicate.astype(float))
        fitted = fit(series, dependence="gaussian", **KEYS | {"margins": "gpd"})
        level_sd = fitted.levels.at(rows(SITES))["return_level_100_sd"]
        errors.append([*fitted.parameters()["std_error"], np.median(level_sd)])
    np.testing.assert_allclose(*errors, rtol=0.35)


@pytest.mark.parametrize(
    ("truth", "keys", "cure"),
    [
        ("gaussian", {"type": "r_pareto"}, "overstated.*model.type: exceedances"),
        ("gaussian", KEYS | {"dependence": "brown_resnick"}, "overstated.*inverted_brown_resnick"),
        ("brown_resnick", KEYS | {"dependence": "gaussian"}, "understated.*to brown_resnick"),
    ],
)
def test_the_verdict_sees_the_wrong_kind_and_names_the_right_one(truth, keys, cure):
    keys = keys | {"threshold_quantile": 0.8, "anisotropy": False}
    fitted = fit(replicated(SITES, steps(truth, 5000)), **keys)
    assert re.search(cure, doubts(fitted))
    assert not [finding for finding in fitted.findings() if "dependence fits" in finding.text]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (steps("gaussian")[:100], "too few exceedances.* 5 are above .* lower"),
        ((steps("gaussian") - 30).clip(0), r"among the tied lowest .*raise .* to 0\.97"),
    ],
)
def test_a_poor_threshold_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        MODELS.build({"type": "exceedances"}).plan(replicated(SITES, values), Warp())


def test_an_unknown_dependence_is_refused():
    with pytest.raises(ValueError, match="did you mean 'gaussian'"):
        MODELS.build({"type": "exceedances", "dependence": "gausian"})


def test_one_quantile_sets_both_in_a_spec_that_was_filled_in():
    keys = MODELS.build({"type": "exceedances"}).model_dump() | {"threshold_quantile": 0.9}
    plan = MODELS.build(keys).plan(replicated(SITES, steps("gaussian")), Warp())
    assert plan.model.tail_quantile == 0.9
