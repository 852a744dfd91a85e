"""The softplus link, and means that add up."""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from deepspat_cli import MODELS, InputError
from deepspat_cli.backend import constant
from deepspat_cli.data.dataset import Encoding, TimeAxis
from deepspat_cli.families.links import Softplus
from deepspat_cli.jobs import total_checks
from deepspat_cli.models.gaussian.baselines import Baselines
from deepspat_cli.models.gaussian.fitted import FittedGaussian
from deepspat_cli.models.gaussian.matched_totals import Match, MatchedTotals
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.questions import OverTime
from deepspat_cli.predictive.law import Moments
from deepspat_cli.warp.options import Warp
from tests import cases
from tests.models.gaussian.test_laplace import EXPONENTIAL, assert_gradient, likelihood, simulated
from tests.models.objectives import gaussian_data

CELLS = (np.indices((30, 30)).reshape(2, -1).T + 0.5) / 30


def test_the_softplus_and_its_derivatives():
    link, latent, step = Softplus(7.0), np.linspace(-25, 25, 41), 1e-3
    below, mean, above = (link.inverse(latent + move) for move in (-step, 0, step))
    np.testing.assert_allclose(mean, 7 * np.log1p(np.sqrt(np.exp(latent) / 7)) ** 2)
    np.testing.assert_allclose(link.forward(mean), latent, atol=1e-9)
    np.testing.assert_allclose(link.for_the_kernel(constant(latent)), np.log(mean))

    def bend(below, at, above):
        return (below - 2 * at + above) / step**2 / ((above - below) / (2 * step))

    np.testing.assert_allclose(link.slope(latent), (above - below) / (2 * step), rtol=1e-6)
    np.testing.assert_allclose(link.gain_at(latent), bend(below, mean, above) / 2, atol=1e-6)
    logs = np.log([below, mean, above])
    np.testing.assert_allclose(link.bend(constant(latent)), bend(*logs), atol=1e-6)


@pytest.mark.parametrize("name", ["negative_binomial", "tweedie"])
def test_the_gradient_under_the_softplus(name):
    data = simulated(name, gaussian_data())
    assert_gradient(*likelihood(data, family=name, link="softplus", **EXPONENTIAL))


@cache
def survey(is_patchy):
    """A fit to 250 counts, and the true mean over all the cells."""
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(cases.covariance(CELLS, CELLS, 1, 0.08, 1.0))
    field, hauls = root @ rng.standard_normal(len(CELLS)), rng.permutation(len(CELLS))[:250]
    mean = 20 * field.clip(0) ** 1.3 if is_patchy else np.exp(1 + 1.5 * field)
    counts = rng.poisson(rng.gamma(1.0, mean) if is_patchy else mean)
    data = cases.rows(CELLS[hauls], counts[hauls])
    return cases.fit(data, family="poisson", link="auto", **EXPONENTIAL), mean.mean()


@pytest.mark.parametrize(("is_patchy", "link"), [(True, "softplus"), (False, "log")])
def test_the_link_is_chosen_so_that_the_total_holds(is_patchy, link):
    fitted, truth = survey(is_patchy)
    found = fitted.average(cases.rows(CELLS), np.full(len(CELLS), 1 / len(CELLS)))
    assert fitted.details["selection"]["link"] == link
    assert found["mean"].item() == pytest.approx(truth, rel=0.2)
    assert found["lower"] < truth < found["upper"]


def test_a_chosen_link_is_stored():
    fitted, _ = survey(is_patchy=True)
    model, rows = fitted.leader.solver.options, cases.rows(CELLS[:20])
    again = model.restore(fitted.encoding, Warp(**cases.FLAT), fitted.arrays(), fitted.details)
    np.testing.assert_allclose(again.predict(rows)["mean"], fitted.predict(rows)["mean"])


def test_matched_means_add_up_under_a_wrong_model():
    """The variance is held too high, which inflates every uncertain mean."""
    data, truth = survey(is_patchy=False)[0].data, survey(is_patchy=False)[1]
    keys = {"family": "poisson", "fixed": {"variance": 5.0, "range": 0.15}, **EXPONENTIAL}
    plain, matched = (cases.fit(data, totals=totals, **keys) for totals in ("none", "matched"))
    stored = json.loads(json.dumps(matched.details))
    model, warp = matched.leader.solver.options, Warp(**cases.FLAT)
    again = model.restore(matched.encoding, warp, matched.arrays(), stored)
    cells, weights = cases.rows(CELLS), np.full(len(CELLS), 1 / len(CELLS))
    before, after = (fitted.average(cells, weights)["mean"].item() for fitted in (plain, again))
    left_out = plain.tables()["left_out"]
    assert after / before == pytest.approx(data.values.sum() / left_out["mean"].sum(), rel=0.02)
    assert before > 1.25 * truth
    assert after == pytest.approx(truth, rel=0.15)
    assert again.predict(cells)["mean"].mean() == pytest.approx(after)


def left_out_of(means, variance):
    means = np.reshape(means, (-1, 1)).astype(float)
    return Moments(means, np.zeros((len(means), 1, 1)), np.full(means.shape, variance))


def test_each_year_is_matched_unless_it_has_too_few_catches():
    year, values = np.repeat([0, 1, 2], [200, 200, 6]), np.resize([1.0, 3.0], 406)
    rows = cases.rows(CELLS[:406], values, replicate=year)
    changes = {"covariates": ["draw"], "levels": {"draw": ["0", "1", "2"]}}
    rows = replace(
        rows, encoding=rows.encoding.model_copy(update=changes), covariates=np.eye(3)[year, 1:]
    )
    means = np.array([2.5, 1.6, 1.0])[year]
    factors, _ = MatchedTotals.of(rows, left_out_of(means, 1.0), share=1.0).at(rows)
    np.testing.assert_allclose(factors, np.array([0.8, 1.25, values.sum() / means.sum()])[year])


def test_a_match_follows_neither_a_wild_mean_nor_the_noise_of_a_sample():
    rows = cases.rows(CELLS[:400], np.resize([1.0, 3.0], 400))
    assert Match.of(rows, left_out_of([1e9] + [2] * 399, 1.0), 1.0).factor == pytest.approx(1, 0.01)
    assert Match.of(rows, left_out_of([2.04] * 400, 1.0), share=0.1).factor == 1
    assert Match.of(rows, left_out_of([2.04] * 400, 1.0), share=1.0).factor < 0.99


def test_scatter_beyond_the_family_is_the_error_of_a_mean():
    rows = cases.rows(CELLS[:400], np.resize([1.0, 3.0], 400))
    assert Match.of(rows, left_out_of([2] * 400, 1.5), 1.0).error == 0
    assert Match.of(rows, left_out_of([2] * 400, 0.0), 1.0).error == pytest.approx(1 / 20 / 2)
    fitted, _ = survey(is_patchy=False)
    model, cells, weights = fitted.leader.solver.options, cases.rows(CELLS[:50]), np.full(50, 0.02)
    details = fitted.details | {"matched_totals": [[1.0, 0.5], {}]}
    wider = model.restore(fitted.encoding, Warp(**cases.FLAT), fitted.arrays(), details)
    plain, wide = (each.average(cells, weights) for each in (fitted, wider))
    assert wide["sd"] == pytest.approx(np.hypot(plain["sd"], plain["mean"] / 2))
    assert wide["upper"] > plain["mean"] * np.exp(0.98)
    assert 0 < wide["lower"] < plain["mean"] * np.exp(-0.98)


def with_a_match(fitted, factor, error):
    details = {"matched_totals": [[factor, error], {}]}
    parts = fitted.data_model, fitted.candidates, fitted.blend
    return FittedGaussian(*parts, details, fitted.baselines)


def test_an_areal_mean_over_time_has_the_error_of_the_match_too():
    rng, keys = np.random.default_rng(0), {"training": {"max_steps": 0}, **EXPONENTIAL}
    data = cases.rows(rng.random((80, 2)), rng.poisson(20, 80), time=np.arange(80.0) % 4)
    wide = with_a_match(cases.fit(data, family="poisson", **keys), 1.0, 0.3)
    cells, weights = cases.rows(CELLS[::18], time=np.ones(50)), np.full(50, 0.02)
    at_once = wide.average(cells, weights)
    over_time = wide.means_over_time(cells, np.zeros(50, int), weights, OverTime(of_areas=True))
    for name, expected in at_once.items():
        assert over_time[name].item() == pytest.approx(expected.item(), rel=0.08), name


def test_the_stationary_model_is_scaled_alike_so_that_a_warp_gets_no_credit(monkeypatch):
    """The model is set beside itself, and so must gain nothing."""
    fitted = with_a_match(survey(is_patchy=False)[0], 0.6, 0.0)
    (leader,) = fitted.baselines.finished.values()
    monkeypatch.setattr(Baselines, "_stationary", property(lambda _: {Kind(False, False): leader}))
    held_out = cases.rows(CELLS[:30], np.ones(30))
    _, rows = fitted.assess(held_out)
    np.testing.assert_allclose(rows["error_of_stationary"], rows["error"])
    np.testing.assert_allclose(fitted.stationary().predict(held_out)["mean"], rows["mean"])


@pytest.mark.parametrize("link", ["log", "softplus"])
@pytest.mark.parametrize("family", [None, "binomial"])
def test_other_families_have_no_choice_of_link(family, link):
    data = cases.rows(CELLS[:20], np.arange(20) % 2)
    with pytest.raises(InputError, match=r"model\.link is for the families of counts"):
        MODELS.build({"family": family, "link": link}).plan(data, Warp())


@pytest.mark.parametrize(
    ("factors", "words", "doubtful"),
    [
        ((1, 1, 1, 1), "none is clearly off", False),
        ((1.5, 1.5, 1.5, 1.5), "totals are too high", True),
        ((1.1, 1.1, 1.1, 0.5), r"clearly off for year 2003 \(0.[45]", True),
    ],
)
def test_the_verdict_compares_totals(factors, words, doubtful):
    rng, year = np.random.default_rng(0), np.arange(1600) % 4
    rows = pd.DataFrame(rng.random((1600, 2)), columns=["x", "y"]).assign(
        year=2000 + year, observed=rng.exponential(size=1600), mean=np.array(factors)[year]
    )
    encoding = Encoding(coords=["x", "y"], responses=["z"], time=TimeAxis(column="year"))
    *_, last = total_checks.findings(rows, encoding, MODELS.build({}), are_left_out=True)
    assert re.search(words, last.text), last.text
    assert last.doubtful == doubtful
