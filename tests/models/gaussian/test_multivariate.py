import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from deepspat_cli.models.gaussian.baselines import Baselines
from tests import cases
from tests.cases import FLAT, PLAIN, covariance, estimates, fit, kriged, restricted_loss, rows

EACH = {"variance": (2.0, 0.5), "smoothness": (0.7, 1.9), "nugget": (0.2, 0.05)}
FIXED = {f"{name}.{r}": v for name, pair in EACH.items() for r, v in zip("ab", pair, strict=True)}
FIXED |= {"range": 0.3, "partial_correlation.a.b": 0.8}


def two_responses(overlap):
    rng = np.random.default_rng(0)
    values = rng.normal([1, 30], [1.5, 0.7], (40, 2))
    values[: 20 - overlap, 0] = values[20 + overlap :, 1] = np.nan
    return rows(rng.random((40, 2)), values, rng.random(40))


def dense(first, second):
    """The parsimonious Matern in two dimensions, between lists of each response's sites."""
    variance, smoothness = EACH["variance"], EACH["smoothness"]

    def block(p, q):
        mean = (smoothness[p] + smoothness[q]) / 2
        rho = 1.0 if p == q else 0.8 * np.sqrt(np.prod(smoothness)) / mean
        return covariance(first[p], second[q], rho * np.sqrt(variance[p] * variance[q]), 0.3, mean)

    return np.block([[block(p, q) for q in (0, 1)] for p in (0, 1)])


@pytest.mark.parametrize("overlap", [0, 10])
@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_likelihood_and_cokriging_match_the_dense_form(solver, overlap):
    data, new = two_responses(overlap), rows([[0.4, 0.6]], covariates=[0.3], responses=2)
    parts = [data.take(seen) for seen in np.isfinite(data.values).T]
    sites, noise = [part.coords for part in parts], np.repeat(EACH["nugget"], [*map(len, parts)])
    known = (
        dense(sites, sites) + np.diag(noise),
        block_diag(*(np.c_[np.ones(len(part)), part.covariates] for part in parts)),
        np.r_[parts[0].values[:, 0], parts[1].values[:, 1]],
    )
    here = [new.coords] * 2
    mean, errors = kriged(
        *known, dense(sites, here), dense(here, here), np.kron(np.eye(2), [1, 0.3])
    )

    fitted = fit(data, solver=solver, neighbors=80, fixed=FIXED, **PLAIN)
    predicted = fitted.predict(new, cross_covariance=True)
    assert fitted.details["objective"] == pytest.approx(restricted_loss(*known), rel=1e-8)
    np.testing.assert_allclose(predicted["mean"][0], mean, rtol=1e-7)
    np.testing.assert_allclose(
        np.r_[predicted["covariance_a"], predicted["covariance_b"]], errors, 1e-6
    )
    assert estimates(fitted)["correlation.a.b"] == pytest.approx(dense(here, here)[0, 1], rel=1e-8)


def test_an_uncorrelated_response_is_the_univariate_model():
    data = two_responses(10)
    both = fit(data, fixed=FIXED | {"partial_correlation.a.b": 0}, **PLAIN).predict(data)
    own = {"range": 0.3} | {name: pair[0] for name, pair in EACH.items()}
    alone = rows(data.coords, data.values[:, 0], data.covariates)
    predicted = fit(alone, fixed=own, **PLAIN).predict(alone)
    for name in ("mean", "sd"):
        np.testing.assert_allclose(both[name][:, :1], predicted[name], rtol=1e-8)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(2, 5), st.integers(1, 3), st.integers(0, 2**31))
def test_any_parameters_give_a_positive_definite_covariance(responses, dims, seed):
    rng, names = np.random.default_rng(seed), "abcde"[:responses]
    parameters = {f"smoothness.{name}": rng.uniform(0.1, 5) for name in names} | {
        f"partial_correlation.{p}.{q}": rng.choice([-1, 1]) * rng.uniform(0.6, 0.999)
        for p in names
        for q in names
        if p < q
    }
    model = cases.known(rows(rng.random((25, dims)), responses=responses), parameters)
    field = model.leader.posterior.field
    values = np.linalg.eigvalsh(field.between(field.features[:-1], field.features[:-1]))
    assert values[0] > -1e-9 * values[-1]


def test_a_shift_between_responses_is_recovered():
    sites, shift = np.random.default_rng(0).random((200, 2)), [0.05, -0.03]
    parameters = {"range": 0.1, "partial_correlation.a.b": 0.95, "nugget.a": 0.01, "nugget.b": 0.01}
    moved = FLAT | {"align": [{"type": "affine", "weights": [1, 0, 0, 1, *shift]}]}
    truth = cases.known(rows(sites, responses=2), parameters, moved)
    fitted = fit(cases.observed(truth), {"space": []}, **PLAIN)
    found, true = ((m.warp(sites, 1) - m.warp(sites, 0)).mean(axis=0) for m in (fitted, truth))
    np.testing.assert_allclose(true, shift, rtol=0.06)  # both responses are rescaled into one box
    np.testing.assert_allclose(found, true, atol=0.01)


def test_a_candidate_with_a_shift_does_not_stand_in_for_the_stationary_model(monkeypatch):
    rng = np.random.default_rng(0)
    sites = rng.random((250, 2))
    parameters = {"range": 0.1, "smoothness": 1.5, "nugget": 0.01}
    both = rows(np.vstack([sites, sites + np.array([0.15, 0])]))
    truth = cases.known(both, parameters, FLAT | {"space": [cases.BULGE]})
    values = cases.observed(truth).values.reshape(2, -1).T + rng.normal(0, [0, 0.2], (250, 2))
    baselines = fit(rows(sites, values), {}).baselines
    errors = baselines.left_out()["error_of_stationary"]
    monkeypatch.setattr(Baselines, "_stationary_were_judged", lambda _: False)
    np.testing.assert_allclose(errors, baselines.left_out()["error_of_stationary"])


def test_a_shift_of_many_ranges_is_found_too():
    sites = np.random.default_rng(0).random((400, 2))
    parameters = {"range": 0.03, "smoothness.a": 1.5, "smoothness.b": 1.5}
    moved = FLAT | {"align": [{"type": "affine", "weights": [1, 0, 0, 1, -0.15, 0.1]}]}
    truth = cases.known(
        rows(sites, responses=2), parameters | {"partial_correlation.a.b": -0.9}, moved
    )
    fitted = fit(cases.observed(truth), {"space": []}, solver="nngp", **PLAIN)
    assert estimates(fitted)["correlation.a.b"] == pytest.approx(-0.9, abs=0.06)
