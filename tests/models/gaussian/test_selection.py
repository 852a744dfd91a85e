"""The parts of `auto`, each by itself."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from deepspat_cli import MODELS
from deepspat_cli.geometry.tiles import tiles
from deepspat_cli.models.gaussian.inference.posterior import Posterior
from deepspat_cli.models.gaussian.inference.reml import RestrictedLikelihood
from deepspat_cli.models.gaussian.normal import NormalData
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.parts import SITE_EFFECT
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.selection import components, left_out, search, shrinkage, weights
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.gaussian.selection.holdouts import Holdout
from deepspat_cli.models.gaussian.selection.pilot import Pilot
from deepspat_cli.models.gaussian.selection.shrinkage import WeightPrior
from deepspat_cli.models.gaussian.selection.stationary import fit_stationary
from deepspat_cli.models.gaussian.solvers import Exact
from deepspat_cli.predictive.law import Moments
from deepspat_cli.predictive.normal import Normal
from deepspat_cli.predictive.scores import Observed
from deepspat_cli.training import evidence
from deepspat_cli.training.trainer import Trainer, Training
from deepspat_cli.warp.options import Warp
from tests.cases import BULGE, FLAT, PLAIN, covariance, fit, known, kriged, observed, rows

SMOOTH = {"range": 0.1, "smoothness": 1.5, "nugget": 0.01}
RBF = {"space": [{"type": "rbf"}]}
NO_EXTRAS = {"transform": "none", "noise": "constant", "mixture": "none", "uncertainty": "plug_in"}
"""Leaves the default model only its scales and its weights to choose."""


def sites(count):
    return np.random.default_rng(count).random((count, 2))


def bulging(count):
    """In the order that a fit takes them in."""
    data = observed(known(rows(sites(count)), SMOOTH, FLAT | {"space": [BULGE]}))
    return replace(data.sorted(), position=None)


def unfitted_pilot(data, warp, **keys):
    plan = MODELS.build(keys).plan(data, Warp(**warp))
    full = FeatureMap(Process.of(plan.model, plan.warp, data), plan.model.configured)
    pilot = Pilot.of(Exact(plan.model, seed=1), full.process.observed(data), Trainer())
    return pilot, full, plan


def piloted(data, warp, **keys):
    pilot, full, plan = unfitted_pilot(data, warp, **keys)
    pilot, stationary = fit_stationary(pilot, full)
    flat = stationary.as_start_for(full)
    return pilot, full, flat, WeightPrior.of(full.parameters, plan.model, plan.warp)


def refitted(leader, features, prior, out):
    """The means at the rows `out`, on the standard scale, of an exact fit to all the others."""
    kept, start = leader.observations.take(~out), features.parameters.pack()
    factorise = leader.solver.factoriser(kept, features.at(start, kept))
    likelihood = RestrictedLikelihood(features, kept, factorise)
    trainer = Trainer(Training(tolerance=1e-5))
    raw = trainer.minimize(
        "refit", likelihood, features.parameters, start, strengths=prior.given
    ).raw
    estimate = replace(leader.estimate, raw=raw, trend=likelihood.trend(raw))
    posterior = Posterior(estimate, leader.solver, kept)
    return posterior.moments(posterior.at(leader.observations.data.take(out))).mean[:, 0]


def test_left_out_errors_at_known_parameters_are_those_of_refits(monkeypatch):
    monkeypatch.setattr(left_out, "NEIGHBORS", 39)
    data, keys = bulging(40), {"fixed": SMOOTH | {"variance": 1.0}, **PLAIN}
    fitted = fit(data, **keys)
    features = FeatureMap(fitted.process, fitted.leader.posterior.solver.options.configured)
    estimate, observations = fitted.leader.estimate, fitted.leader.posterior.observations
    found = left_out.errors(features, estimate.raw, observations, estimate.trend.beta)
    sigma = covariance(data.coords, data.coords, 1.0, 0.1, 1.5) + 0.01 * np.eye(40)
    y, ones, refits = data.values[:, 0], np.ones((40, 1)), []
    for out in np.eye(40, dtype=bool)[::4]:
        given = sigma[~out][:, ~out], ones[~out], y[~out]
        mean, _ = kriged(*given, sigma[~out][:, out], sigma[out][:, out], ones[out])
        refits.extend(y[out] - mean)
    # A refit estimates the intercept again, which is all that differs.
    np.testing.assert_allclose(found[::4] * data.values.std(), refits, rtol=0.1, atol=0.01)


def test_a_newton_step_brings_left_out_errors_near_those_of_refitted_warps():
    data, warp = bulging(90), RBF | {"shrinkage": 1.0}
    keys = {"fixed": SMOOTH | {"variance": 1.0}, "training": {"tolerance": 1e-5}, **PLAIN}
    fitted = fit(data, warp, **keys)
    estimate, observations = fitted.leader.estimate, fitted.leader.posterior.observations
    pilot, features, _, prior = piloted(data, warp, fixed=keys["fixed"], **PLAIN)
    curvature = pilot.near(features, estimate.raw, observations).information().expected
    uncertain = evidence.covariance(features.parameters, curvature, prior.given)
    plain, stepped = (
        left_out.errors(features, estimate.raw, observations, estimate.trend.beta, known)
        for known in (None, uncertain)
    )
    moved = np.argsort(-np.abs(stepped - plain))[:4]
    means = [refitted(fitted.leader, features, prior, np.arange(90) == row)[0] for row in moved]
    refits = fitted.leader.transforms[0].forward(data.values[moved, 0]) - means
    assert np.abs(stepped[moved] - refits).sum() < 0.5 * np.abs(plain[moved] - refits).sum()


def test_a_newton_step_for_a_whole_tile_comes_near_a_refit_without_it():
    data, warp = bulging(200), RBF | {"shrinkage": 1.0}
    keys = {"fixed": SMOOTH | {"variance": 1.0}, **PLAIN}
    leader, fold = fit(data, warp, **keys).leader, tiles(data.coords, 8)
    pilot, features, _, prior = piloted(data, warp, **keys)
    near = pilot.near(features, leader.estimate.raw, pilot.observations)
    holdout = Holdout("gaps", np.arange(200), fold, reach=(0, 0), units=200)
    plain, stepped = (
        left_out.predictions(near, prior.given, [holdout], pull).predictions[0].mean
        for pull in (0, 1)
    )
    refits = np.empty(200)
    for own in (fold == number for number in range(8)):
        refits[own] = refitted(leader, features, prior, own)
    assert np.std(stepped - refits) < 0.7 * np.std(plain - refits)


def test_the_shrinkage_factor_keeps_a_better_fit_and_holds_back_a_worse():
    stationary, extra = np.random.default_rng(0).standard_normal((2, 20_000))
    assert weights.shrinkage_factor(stationary, stationary / 2) == (1.0, pytest.approx(0.5))
    # The squared error is 1 + factor^2 / 4, which is within 2% of its least up to 0.3.
    assert weights.shrinkage_factor(stationary, stationary + 0.48 * extra)[0] == 0.3


@pytest.mark.parametrize(("spread", "factor"), [(0.5, 1.0), (1.5**0.5, 1.5), (9.0, 4.0)])
def test_the_calibration_factor_is_the_excess_variance(spread, factor):
    rng = np.random.default_rng(0)
    sd = rng.uniform(0.1, 3, (20_000, 1))

    def law_with(factor):
        return Normal(Moments(0 * sd, factor * sd[:, None] ** 2, 0 * sd))

    found = NormalData().calibration(law_with, Observed.of(rng.normal(0, spread * sd)))
    assert found == pytest.approx(factor, rel=0.06)


def test_values_at_a_bound_hide_no_misses_at_the_other_end():
    def law_with(factor):
        return Normal(
            Moments(np.zeros((20_000, 1)), np.full((20_000, 1, 1), factor), np.zeros((20_000, 1)))
        )

    values = np.random.default_rng(0).normal(0, 1.5**0.5, (20_000, 1))
    found = NormalData().calibration(law_with, Observed(values.clip(0), -1 * (values < 0)))
    assert found == pytest.approx(1.5, rel=0.06)


def test_calibrated_intervals_cover_95_percent_where_most_of_the_variance_is_noise():
    truth = {"variance": 1.0, "range": 0.3, "smoothness": 1.5, "nugget": 1.0}
    data = observed(known(rows(sites(4000)), truth))
    too_sure = truth | {"variance": 1 / 1.5, "nugget": 1 / 1.5}
    fitted = fit(data.take(slice(200)), fixed=too_sure, **PLAIN)
    fitted.blend = Blend.of_one(calibration=np.array([1.5]))
    coverage = fitted.assess(data.take(slice(200, None))).scores["coverage_95"][0]
    assert coverage == pytest.approx(0.95, abs=0.01)


def two_scales(share):
    """Fine smooth detail on a broad field, at sites that resolve both."""
    parameters = {"range": 0.012, "smoothness": 2.5, "nugget": 1e-4, "long_range_ratio": 40}
    return observed(
        known(rows(sites(900) ** 2), parameters | {"long_range_share": share}, scales=2)
    )


@pytest.mark.parametrize(("share", "scales"), [(0.9, 2), (1e-6, 1)])
def test_a_second_scale_is_chosen_just_where_there_is_one(share, scales):
    fitted = fit(two_scales(share), scales="auto", solver="nngp", **PLAIN)
    assert fitted.details["scales"] == scales
    if scales == 2:
        found = fitted.parameters().set_index("name").loc["long_range_share"]
        assert abs(found["estimate"] - share) < 3 * found["std_error"]


def test_the_gain_of_the_warp_leaves_out_that_of_the_second_scale():
    data, keys = two_scales(0.9), {"solver": "nngp", "variance": "constant", **NO_EXTRAS}
    chosen, given = (fit(data, RBF, scales=s, **keys).details for s in ("auto", 2))
    assert chosen["scales"] == 2
    gains = [details["selection"]["log_likelihood_gain"] for details in (chosen, given)]
    assert gains[0] == pytest.approx(gains[1], abs=1)


def keeps_a_transform(data, warp, **keys):
    """Whether a candidate has the transform that the stationary model wants for the `data`."""
    keys = NO_EXTRAS | {"transform": "auto", "scales": 1} | keys
    pilot, full, plan = unfitted_pilot(data, warp, **keys)
    assert True in search.stationary_fits(pilot, full, plan.model)[1]
    kinds = search.propose(pilot, full, plan.model, plan.warp).by_kind
    return any(kind.transformed for kind in kinds)


def skewed(data, skew):
    return replace(data, values=np.exp(skew * data.values / data.values.std()))


def with_a_front():
    """A normal field that changes quickly across a line, and so has two modes."""
    rng = np.random.default_rng(7)
    x, y = (places := rng.random((400, 2))).T
    warped = np.column_stack([0.15 * x + special.expit(25 * (x - 0.5)), y])
    sigma = covariance(warped, warped, 1.0, 0.25, 1.5) + 1e-4 * np.eye(len(x))
    return rows(places, np.linalg.cholesky(sigma) @ rng.standard_normal(len(x)))


def test_a_shape_that_the_warp_explains_gets_no_transform():
    assert not keeps_a_transform(with_a_front(), {})


def test_a_varying_variance_does_not_stand_in_for_a_mild_skew():
    data = observed(known(rows(sites(400)), SMOOTH | {"range": 0.05}))
    data = replace(data, values=data.values * np.exp(1.5 * np.sin(6 * data.coords[:, :1])))
    assert keeps_a_transform(skewed(data, 0.1), {"space": []}, variance="auto")


def test_a_skew_that_is_left_beside_the_weights_gets_its_transform(monkeypatch):
    monkeypatch.setattr(search, "FAR_MORE", 0)
    truth = known(rows(sites(400)), SMOOTH | {"range": 0.1}, FLAT | {"space": [BULGE]})
    assert keeps_a_transform(skewed(observed(truth), 0.2), RBF)


def faint_in_round(monkeypatch, number):
    """From that round on the evidence wants faint bumps; and it never settles on the warp."""
    rounds, choose = iter(range(1, 100)), evidence.choose

    def rigged(*arguments):
        chosen, now = choose(*arguments), next(rounds)
        faint = {"variance.fine": 50.0 if now >= number else math.inf}
        return chosen | faint | {"space.0.rbf": 1.0 + now % 2}

    monkeypatch.setattr(evidence, "choose", rigged)
    monkeypatch.setattr(shrinkage.Shrunk, "is_worse_than", lambda *_: False)


@pytest.fixture(scope="module")
def before_the_rounds():
    return piloted(bulging(150), RBF)


@pytest.mark.parametrize("number", [1, shrinkage.ROUNDS])
def test_a_restart_in_any_round_still_fits_the_warp(monkeypatch, before_the_rounds, number):
    faint_in_round(monkeypatch, number)
    pilot, full, flat, prior = before_the_rounds
    pilot = replace(pilot, trainer=Trainer())
    found = shrinkage.select(pilot, pilot.near(full, flat, pilot.observations), prior)
    assert found.strengths["variance.fine"] == math.inf
    assert found.strengths["space.0.rbf"] < math.inf
    assert np.abs(full.parameters.unpack(found.near.raw)["space.0.rbf"]).max() > 0.3


def test_bumps_that_the_spec_asks_for_are_never_dropped(monkeypatch):
    faint_in_round(monkeypatch, 2)
    fitted = fit(bulging(100), RBF, variance="smooth", scales=1, **NO_EXTRAS)
    assert {"variance.coarse", "variance.fine"} <= set(fitted.details["weights"])


def test_a_part_stays_if_the_objective_is_undefined_without_it(monkeypatch):
    places, times = np.tile(sites(10), (4, 1)), np.repeat(np.arange(4.0), 10)
    data = rows(places, np.random.default_rng(0).standard_normal(40), time=times)
    pilot, full, _, _ = piloted(data, FLAT, site_effect="fitted", covariance="exponential", **PLAIN)
    pilot, stationary = fit_stationary(pilot, full)
    monkeypatch.setattr(components, "OFF", math.nan)
    best = components.with_best_parts(pilot, stationary, [SITE_EFFECT])
    assert SITE_EFFECT in best.features.process.present
