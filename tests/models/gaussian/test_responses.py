"""Transformed, bounded and censored responses, against closed forms and known truths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import boxcox, inv_boxcox, ndtr, ndtri

from deepspat_cli import InputError
from deepspat_cli.errors import RowsError
from tests.cases import (
    PLAIN,
    covariance,
    estimates,
    fit,
    known,
    kriged,
    observed,
    restricted_loss,
    rows,
)

TRUTH = {"variance": 1.0, "range": 0.15, "nugget": 0.1}
KEYS = {"covariance": "exponential", **PLAIN}


def gaussian(count, seed=0, **columns):
    design = rows(np.random.default_rng(count).random((count, 2)), **columns)
    return observed(known(design, TRUTH, covariance="exponential"), seed)


def mapped(data, function):
    return replace(data, values=function(data.values))


def censored(data, low=-np.inf, high=np.inf):
    side = (data.values > high).astype(np.int8) - (data.values < low)
    return replace(data, values=data.values.clip(low, high), censoring=side)


@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_a_fixed_log_transform_is_lognormal_kriging(solver):
    logs, new = gaussian(40), gaussian(7)
    data = mapped(logs, np.exp)
    # Parameters are in the data's units: the logarithms are scaled to the data's sd.
    unit = data.values.var() / logs.values.var()
    fixed = {"variance": unit, "range": 0.15, "nugget": 0.1 * unit}
    fitted = fit(data, transform="log", fixed=fixed, solver=solver, neighbors=39, **KEYS)

    def dense(first, second):
        return covariance(first.coords, second.coords, 1.0, 0.15)

    given = dense(logs, logs) + 0.1 * np.eye(40), np.ones((40, 1)), logs.values[:, 0]
    mean, errors = kriged(*given, dense(logs, new), dense(new, new), np.ones((7, 1)))
    law = stats.lognorm(np.sqrt(errors.diagonal() + 0.1), scale=np.exp(mean))
    predicted = {name: column[:, 0] for name, column in fitted.predict(new).items()}
    np.testing.assert_allclose(predicted["mean"], law.mean(), rtol=1e-7)
    np.testing.assert_allclose(predicted["sd_obs"], law.std(), rtol=1e-7)
    np.testing.assert_allclose(
        predicted["sd"], law.mean() * np.expm1(errors.diagonal()) ** 0.5, 1e-7
    )
    np.testing.assert_allclose([predicted["lower"], predicted["upper"]], law.interval(0.95), 1e-7)
    # REML's one lost degree of freedom is on the scale of the parameters.
    loss = restricted_loss(*given) + logs.values.sum() - np.log(unit) / 2
    assert fitted.details["objective"] == pytest.approx(loss, rel=1e-8)


def test_the_box_cox_power_is_that_of_the_dense_likelihood():
    data = mapped(gaussian(200), lambda z: inv_boxcox(4 + z, 0.3))
    found = estimates(fit(data, transform="boxcox", **KEYS))
    sigma = covariance(data.coords, data.coords, found["variance"], found["range"])
    root = np.linalg.cholesky(sigma + found["nugget"] * np.eye(200))
    y, ones = data.values[:, 0], np.linalg.solve(root, np.ones((200, 1)))

    def loss(power):
        squares = np.linalg.lstsq(ones, np.linalg.solve(root, boxcox(y, power)))[1][0]
        return 100 * np.log(squares) - (power - 1) * np.log(y).sum()

    assert found["transform_power"] == pytest.approx(minimize_scalar(loss, (0, 1)).x, abs=0.02)
    assert found["transform_power"] == pytest.approx(0.3, abs=0.25)


@pytest.mark.parametrize(
    ("keys", "timed"),
    [
        ({"solver": "exact"}, False),
        ({"solver": "nngp"}, True),
        ({"solver": "frk", "basis": 100}, False),
    ],
)
def test_a_flexible_transform_undoes_a_distortion_with_every_solver(keys, timed):
    data = gaussian(300, **({"time": np.arange(300) % 3 * 0.1} if timed else {}))
    skewed = mapped(data, lambda z: np.sinh(1.5 * z + 1) - 3)
    fitted = fit(skewed, transform="flexible", **keys, **KEYS)
    undone = fitted.leader.transforms[0].forward(skewed.values[:, 0])
    assert np.corrcoef(undone, data.values[:, 0])[0, 1] > 0.99
    table = fitted.parameters().set_index("name")
    assert table["transformed"][["variance", "nugget", "beta.intercept"]].all()
    assert not table["transformed"]["range"]


def test_each_response_gets_a_transform_and_bounds_of_its_own():
    design = rows(np.random.default_rng(0).random((150, 2)), responses=2)
    data = observed(known(design, {"partial_correlation.a.b": 0.8}))
    skewed = mapped(data, lambda z: np.c_[np.exp(z[:, 0]), z[:, 1]])
    fitted = fit(skewed, transform="flexible", bounds="auto", **PLAIN)
    for p, transform in enumerate(fitted.leader.transforms):
        assert np.corrcoef(transform.forward(skewed.values[:, p]), data.values[:, p])[0, 1] > 0.98
    assert [transform.bounds.low for transform in fitted.leader.transforms] == [0, -np.inf]
    assert estimates(fitted)["correlation.a.b"] == pytest.approx(0.8, abs=0.12)


def draws_below(limit, mean, sigma, count=200_000):
    """Normal draws with all entries but the last below `limit`, each given those before it.

    The mean of their weights is the probability of that (Geweke, Hajivassiliou and Keane).
    """
    rng, root = np.random.default_rng(0), np.linalg.cholesky(sigma)
    standard, weights = np.zeros((count, len(mean))), np.ones(count)
    for entry, bound in enumerate([limit] * (len(mean) - 1) + [np.inf]):
        chance = ndtr((bound - mean[entry] - standard @ root[entry]) / root[entry, entry])
        standard[:, entry] = ndtri(chance * rng.random(count))
        weights *= chance
    return mean + standard @ root.T, weights


def test_censored_rows_give_the_likelihood_and_the_mean_of_the_truncated_normal_law():
    data, new = rows(np.random.default_rng(0).random((14, 2))), rows([[0.5, 0.5]])
    data = observed(known(data, TRUTH | {"range": 0.5}, covariance="exponential"))
    data = censored(data, low=(limit := np.quantile(data.values, 0.4)))
    below = data.censoring[:, 0] < 0
    fitted = fit(data, fixed=TRUTH | {"range": 0.5}, **KEYS)

    # A vague prior on the intercept makes the plain likelihood the restricted one.
    places, vague = np.vstack([data.coords, new.coords]), 1e4
    sigma = covariance(places, places, 1.0, 0.5) + vague + np.diag(np.r_[[0.1] * 14, 0])
    seen, rest = np.r_[~below, False], np.r_[below, True]
    weights = np.linalg.solve(sigma[np.ix_(seen, seen)], sigma[np.ix_(seen, rest)])
    given = sigma[np.ix_(rest, rest)] - sigma[np.ix_(rest, seen)] @ weights
    y = data.values[~below, 0]
    draws, chances = draws_below(limit, y @ weights, given)
    mean = np.average(draws[:, -1], weights=chances)
    sd = np.average((draws[:, -1] - mean) ** 2, weights=chances) ** 0.5
    log_likelihood = stats.multivariate_normal.logpdf(y, cov=sigma[np.ix_(seen, seen)])
    log_likelihood += np.log(chances.mean()) + np.log(2 * np.pi * vague * 14) / 2

    predicted = fitted.predict(new)
    assert predicted["mean"].item() == pytest.approx(mean, abs=0.02)
    assert predicted["sd"].item() == pytest.approx(sd, rel=0.02)
    assert -fitted.details["objective"] == pytest.approx(log_likelihood, abs=0.05)


@pytest.fixture(scope="module")
def uncensored():
    """Rows, and the estimates from them."""
    whole = gaussian(500)
    return whole, estimates(fit(whole, solver="exact", **KEYS))


@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_censored_fits_recover_the_parameters_that_clipping_hides(uncensored, solver):
    whole, best = uncensored
    limits = np.quantile(whole.values, [0.3, 0.45, 0.9])
    data = censored(whole, np.resize(limits[:2], (500, 1)), limits[2])
    found, naive = (
        estimates(fit(own, solver=solver, **KEYS)) for own in (data, replace(data, censoring=None))
    )
    assert found["variance"] / found["range"] == pytest.approx(1 / 0.15, rel=0.25)
    for name in ("variance", "nugget"):
        assert found[name] == pytest.approx(best[name], rel=0.25)
    assert found["beta.intercept"] == pytest.approx(best["beta.intercept"], abs=0.1)
    assert naive["variance"] < 0.5 * best["variance"]


def test_the_default_gives_dry_days_their_share_and_no_negative_rain():
    data = mapped(gaussian(900), lambda z: 5 * (z - np.quantile(z, 0.6)).clip(0) ** 1.5)
    train, test = data.take(slice(250)), data.take(slice(250, None))
    fitted, plain = fit(train, {}), fit(train, **KEYS)
    ours, theirs = fitted.assess(test), plain.assess(test)
    assert min(ours.predictions[name].min() for name in ("mean", "lower")) >= 0
    assert (theirs.predictions["lower"] < 0).mean() > 0.5
    assert ours.scores["crps"][0] < 0.85 * theirs.scores["crps"][0]
    assert fitted.law(test).cdf(0 * test.values).mean() == pytest.approx(0.6, abs=0.06)
    assert stats.kstest(ours.predictions["pit"][:, 0], "uniform").statistic < 0.07
    assert fitted.details["selection"]["bounds"] == "z: at least 0"

    new, rng = test.take(slice(20)), np.random.default_rng(0)
    draws, predicted = fitted.simulate(new, 6000, rng, conditional=True), fitted.predict(new)
    dry = fitted.law(new).cdf(0 * new.values)[:, 0]
    np.testing.assert_allclose((draws["z"] == 0).mean(axis=0), dry, atol=0.03)
    errors = (draws["z_truth"].mean(axis=0) - predicted["mean"][:, 0]) / predicted["sd_obs"][:, 0]
    assert np.abs(errors).max() < 0.06
    assert fitted.simulate(new, 50, rng, conditional=False)["z"].min() == 0


def test_zeros_and_ones_are_not_taken_for_a_censored_constant():
    data = mapped(gaussian(200), lambda z: 1.0 * (z > np.median(z)))
    train, test = data.take(slice(100)), data.take(slice(100, None))
    ours, plain = (fit(train, **KEYS, **keys).assess(test) for keys in ({"bounds": "auto"}, {}))
    assert ours.scores["crps"][0] < plain.scores["crps"][0]
    assert ours.scores["rmspe"][0] < test.values.std() - 0.05  # better than any constant
    assert (ours.predictions["lower"].min(), ours.predictions["upper"].max()) == (0, 1)


def test_a_percentage_keeps_to_both_its_bounds():
    data = mapped(gaussian(150), lambda z: (50 + 40 * z).clip(0, 100))
    predicted = fit(data, bounds=[0, 100], **KEYS).predict(data)
    assert (predicted["lower"].min(), predicted["upper"].max()) == (0, 100)


def test_a_known_error_is_carried_through_the_transform():
    data = mapped(gaussian(80), np.exp)
    fitted = fit(replace(data, error_sd=0.05 * data.values), transform="log", **KEYS)
    np.testing.assert_allclose(
        fitted.leader.observations.known_variance, 0.05**2 / np.log(data.values).var()
    )
    new = rows([[0.5, 0.5]] * 2, error_sd=np.array([[0.0], [0.1]]))
    plain, with_error = fitted.leader.outlook(new).plug_in.noise[:, 0]
    median = fitted.law(new).quantile(0.5)[1, 0]
    assert with_error - plain == pytest.approx((0.1 / median) ** 2 / np.log(data.values).var())


def test_a_spec_simulates_a_lognormal_field():
    model = known(rows([[0, 0], [1, 1.0]]), TRUTH | {"beta.intercept": 2}, transform="log", **KEYS)
    logs = np.log(model.simulate(model.data, 20_000, np.random.default_rng(0), False)["z"])
    np.testing.assert_allclose([logs.mean(), logs.var()], [2, 1.1], atol=0.03)


@pytest.mark.parametrize(
    ("value", "keys", "message"),
    [
        (-1.0, {"transform": "log"}, "negative one"),
        (-1.0, {"transform": "boxcox", "bounds": "auto"}, "negative one"),
        (0.0, {"transform": "log"}, "model.bounds: auto"),
        (99.0, {"bounds": [0, 50]}, "outside model.bounds"),
    ],
)
def test_an_impossible_value_is_refused_with_its_row(value, keys, message):
    data = mapped(gaussian(30), np.exp)
    data.values[17] = value
    with pytest.raises(RowsError, match=message) as refusal:
        fit(data, **keys)
    assert refusal.value.rows == (17,)


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda d: censored(d, low=np.sort(d.values, 0)[-3]), {}, "3 usable rows besides censored"),
        (lambda d: mapped(d, np.sign), {"transform": "flexible"}, "2 different values"),
        (lambda d: d, {"site_effect": "fitted"}, "set data.time"),
        (lambda d: d, {"solver": "frk", "mixture": "auto"}, "does not take a mixture"),
    ],
)
def test_refusals(change, keys, message):
    with pytest.raises(InputError, match=message):
        fit(change(gaussian(30)), **keys)
