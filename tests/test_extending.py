"""The component, the term and the solver of docs/extending.md, against dense NumPy."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import deepspat_cli
from deepspat_cli import COMPONENTS, SOLVERS, TERMS, InputError, Spec
from deepspat_cli.geometry.tiles import tiles
from deepspat_cli.models.gaussian.laplace.likelihood import LaplaceLikelihood, PropagatedLikelihood
from deepspat_cli.models.gaussian.laplace.pilot import LATENT_JITTER
from deepspat_cli.models.gaussian.solvers import draws, nngp
from scripts.make_pictures import blocks
from tests.cases import (
    FLAT,
    PLAIN,
    ROOT,
    covariance,
    estimates,
    fit,
    known,
    kriged,
    observed,
    restricted_loss,
    rows,
)
from tests.models.gaussian.test_laplace import assert_gradient, likelihood

HEIGHT = {"components": ["field", {"type": "height", "column": "v"}]}
CURVE = {"terms": [{"type": "curve", "column": "v"}]}
KEYS = PLAIN | {"covariance": "exponential"}
HELD = {"variance": 1.0, "range": 0.3, "nugget": 0.1}
EVERY_WAY = pytest.mark.parametrize(
    ("family", "solver"), [(f, s) for f in ("normal", "poisson") for s in ("exact", "nngp")]
)


@pytest.fixture(scope="module", autouse=True)
def plugins():
    with pytest.MonkeyPatch.context() as patch:
        for registry in (COMPONENTS, TERMS, SOLVERS):
            patch.setattr(registry, "_classes", dict(registry.classes))
        for code in blocks(ROOT / "docs/extending.md", "python")[:3]:
            exec(code, {"__name__": __name__})
        yield


def by_height(v, height_range):
    return 1 / (1 + cdist(v, v, "sqeuclidean") / height_range**2)


def bumps(v):
    return np.exp(-((v - np.linspace(-2, 2, 9)) ** 2))


def sample(count, family="normal", height_range=np.inf, curve=0.0):
    """Its column `v` is standardised, as the examples see it."""
    rng = np.random.default_rng(0)
    sites, v = rng.random((count, 2)), stats.zscore(rng.random((count, 1)))
    sigma = covariance(sites, sites, 1, 0.3) * by_height(v, height_range) + 0.05 * np.eye(count)
    z = np.linalg.cholesky(sigma) @ rng.standard_normal(count) + curve * np.cos(2 * v[:, 0])
    return rows(
        sites, z if family == "normal" else rng.poisson(np.exp(2 + z)), variance_covariates=v
    )


def assert_is_dense_kriging(fitted, data, sigma):
    """`sigma` is without the nugget."""
    ones, values = np.ones((len(data), 1)), data.values[:, 0]
    noisy = sigma + HELD["nugget"] * np.eye(len(data))
    assert fitted.details["objective"] == pytest.approx(restricted_loss(noisy, ones, values))
    mean, errors = kriged(noisy, ones, values, sigma, sigma, ones)
    predicted = fitted.predict(data)
    np.testing.assert_allclose(predicted["mean"][:, 0], mean, atol=1e-6)
    np.testing.assert_allclose(predicted["sd"][:, 0] ** 2, errors.diagonal(), atol=1e-6)


@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_the_component_multiplies_the_covariance(solver):
    data, held = sample(30), HELD | {"height_range": 0.7}
    fitted = fit(data, solver=solver, fixed=held, **KEYS, **HEIGHT)
    sigma = covariance(data.coords, data.coords, 1, 0.3) * by_height(data.variance_covariates, 0.7)
    assert_is_dense_kriging(fitted, data, sigma)


@EVERY_WAY
def test_the_components_range_is_recovered(family, solver):
    fitted = fit(
        sample(250, family, height_range=0.7), family=family, solver=solver, **KEYS, **HEIGHT
    )
    assert estimates(fitted)["height_range"] == pytest.approx(0.7, rel=0.35)


def test_many_draws_have_the_components_covariance(monkeypatch):
    monkeypatch.setattr(draws, "DENSE_UP_TO", 0)
    data = sample(30)
    fitted = fit(data, fixed=HELD | {"height_range": 0.7}, **KEYS, **HEIGHT)
    drawn = fitted.simulate(data, 20_000, np.random.default_rng(0), conditional=False)["z_truth"]
    sigma = covariance(data.coords, data.coords, 1, 0.3) * by_height(data.variance_covariates, 0.7)
    np.testing.assert_allclose(np.cov(drawn.T), sigma, atol=0.05)


@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_the_term_adds_a_covariance_of_low_rank(solver):
    data = sample(30, curve=1.0)
    fitted = fit(data, solver=solver, fixed=HELD | {"curve_variance": 0.5}, **KEYS, **CURVE)
    basis = bumps(data.variance_covariates) * data.values.std()
    sigma = covariance(data.coords, data.coords, 1, 0.3) + 0.5 * basis @ basis.T
    assert_is_dense_kriging(fitted, data, sigma)


def test_the_terms_variance_has_the_greatest_likelihood():
    data = sample(60, curve=1.0)
    fitted = fit(data, fixed=HELD, training={"tolerance": 1e-7}, **KEYS, **CURVE)
    for factor in (0.9, 1.1):
        moved = HELD | {"curve_variance": factor * estimates(fitted)["curve_variance"]}
        other = fit(data, fixed=moved, **KEYS, **CURVE)
        assert other.details["objective"] > fitted.details["objective"]


@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_beneath_a_family_the_term_has_laplaces_loss(solver):
    data, held = sample(25, "poisson", curve=1.0), HELD | {"curve_variance": 0.5}
    keys = {"family": "poisson", "solver": solver, "neighbors": 25, "fixed": held}
    objective, raw = likelihood(data, **keys, **KEYS, **CURVE)
    basis, y = bumps(data.variance_covariates), data.values[:, 0]
    prior = covariance(data.coords, data.coords, 1, 0.3) + 0.5 * basis @ basis.T
    prior += (HELD["nugget"] + LATENT_JITTER) * np.eye(25)
    trend = objective.process.scales.values.centre + objective.trend(raw)
    field = np.log(y + 1) - trend
    for _ in range(30):
        mean = np.exp(trend + field)
        hessian = np.linalg.inv(prior) + np.diag(mean)
        field += np.linalg.solve(hessian, y - mean - np.linalg.solve(prior, field))
    joint = stats.poisson.logpmf(y, mean).sum() + stats.multivariate_normal(cov=prior).logpdf(field)
    expected = np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2 - joint
    assert objective.loss(raw) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "solver"), [(LaplaceLikelihood, "nngp"), (PropagatedLikelihood, "exact")]
)
def test_beneath_a_family_both_have_their_gradient(kind, solver):
    keys = {"family": "poisson", "solver": solver, "neighbors": 3, **KEYS, **CURVE, **HEIGHT}
    objective, raw = likelihood(sample(25, "poisson", curve=1.0), kind=kind, **keys)
    objective._settled = 1e-9
    assert_gradient(objective, raw)


@pytest.mark.parametrize(("family", "keys"), [("normal", {}), ("poisson", KEYS)])
def test_a_default_run_with_both_opens_and_follows_the_curve(family, keys, tmp_path):
    data = sample(150, family, curve=1.5)
    table = pd.DataFrame(
        np.c_[data.coords, data.variance_covariates, data.values], columns=[*"xyvz"]
    )
    table.to_csv(tmp_path / "data.csv", index=False)
    v = np.linspace(-1.5, 1.5, 13)
    pd.DataFrame({"x": 0.5, "y": 0.5, "v": v}).to_csv(tmp_path / "at.csv", index=False)
    spec = Spec(
        data={"path": tmp_path / "data.csv", "coords": ["x", "y"], "response": "z"},
        model={"family": family, "defaults": "keep", **keys, **HEIGHT, **CURVE},
        warp=FLAT,
    )
    deepspat_cli.fit(spec, tmp_path / "run")
    mean = deepspat_cli.predict(tmp_path / "run", at=tmp_path / "at.csv")["mean"]
    latent = mean if family == "normal" else np.log(mean)
    assert np.std(latent - 1.5 * np.cos(2 * v)) < 0.2


def test_a_simulation_draws_the_terms_coefficients():
    at = replace(sample(200), values=np.full((200, 1), np.nan))
    truths = (known(at, {"curve_variance": v}, **KEYS, **CURVE) for v in (1e-4, 100.0))
    faint, strong = (observed(truth).values.std() for truth in truths)
    assert strong > 3 * faint


def test_the_terms_variance_has_a_standard_error_where_the_rows_are_sampled(monkeypatch):
    monkeypatch.setattr(nngp, "SAMPLED_ABOVE", 0)
    table = fit(sample(60, curve=1.0), solver="nngp", **KEYS, **CURVE).parameters()
    assert table["std_error"].notna().all()


def test_the_solver_adds_up_its_tiles():
    data, keys = sample(300), {"fixed": HELD, **KEYS}
    tiled = fit(data, solver="tiles", **keys)
    tile = tiles(data.coords, 2)
    sigma = covariance(data.coords, data.coords, 1, 0.3) + 0.1 * np.eye(300)
    sigma *= tile[:, None] == tile
    expected = restricted_loss(sigma, np.ones((300, 1)), data.values[:, 0])
    assert tiled.details["objective"] == pytest.approx(expected)


def test_parts_that_cannot_be_used_are_refused():
    with pytest.raises(ValueError, match="unknown solver 'tile'; did you mean 'tiles'"):
        fit(sample(30), solver="tile")
    with pytest.raises(ValueError, match="every model has the component `field`"):
        fit(sample(30), components=HEIGHT["components"][1:])
    with pytest.raises(InputError, match=r"cannot be combined with model\.solver: tiles"):
        fit(sample(30, "poisson"), family="poisson", solver="tiles")
    with pytest.raises(InputError, match="two parts of the model have a parameter called 'curve_"):
        fit(sample(30), terms=2 * CURVE["terms"])
    with pytest.raises(InputError, match="frk does not take further components"):
        fit(sample(30), solver="frk", **HEIGHT)
