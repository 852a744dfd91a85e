"""Fits on the sphere and in a volume: what must not matter to them, and what they must find."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from deepspat_cli.data.dataset import Dataset, distinct
from deepspat_cli.geometry.sphere import degrees, directions
from deepspat_cli.models.gaussian import observations
from tests.cases import (
    FLAT,
    PLAIN,
    covariance,
    estimates,
    fit,
    in_a_volume,
    known,
    kriged,
    observed,
    on_the_globe,
    restricted_loss,
    rows,
)

EXPONENTIAL = PLAIN | {"covariance": "exponential"}


def scattered(count, seed=0):
    return np.column_stack(degrees(np.random.default_rng(seed).normal(size=(count, 3))))


def noisy_field(places):
    noise = np.random.default_rng(1).normal(0, 0.2, len(places))
    return np.sin(3 * directions(*places.T)).sum(axis=1) + noise


def test_the_likelihood_and_kriging_are_those_of_chords_in_km():
    places = np.r_[[[0, 90], [180, 5], [-179, 5]], scattered(57)]
    values, ones = noisy_field(places), np.ones((60, 1))
    data, points = on_the_globe(rows(places, values), places), 6371 * directions(*places.T)
    fitted = fit(data.take(np.arange(2, 60)), **EXPONENTIAL)
    variance, scale, nugget = estimates(fitted)[["variance", "range", "nugget"]]
    whole = covariance(points, points, variance, scale)
    known_part = whole[2:, 2:] + nugget * np.eye(58), ones[2:], values[2:]
    assert fitted.details["objective"] == pytest.approx(restricted_loss(*known_part), abs=1e-6)
    mean, errors = kriged(*known_part, whole[2:, :2], whole[:2, :2], ones[:2])
    found = fitted.predict(data.take(np.arange(2)))
    np.testing.assert_allclose(found["mean"][:, 0], mean, atol=1e-7)
    np.testing.assert_allclose(found["sd"][:, 0], np.sqrt(np.diag(errors)), atol=1e-7)


def test_the_rings_of_a_global_grid_are_not_taken_for_levels(monkeypatch):
    """With values of zero, the gap between two losses is the divergence between their laws."""
    lon, lat = np.meshgrid(np.arange(-178, 180, 5.0), np.arange(-89.5, 90, 4.97))
    places, zeros = np.c_[lon.ravel(), lat.ravel()], np.zeros(lon.size)
    points = 6371 * directions(*places.T)
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / 3000) + 0.01 * np.eye(lon.size))
    whitened = solve_triangular(root, np.ones(lon.size), lower=True)
    rest = np.log(np.mean(whitened**2)) + (lon.size - 1) * np.log(2 * np.pi)
    exact = np.log(root.diagonal()).sum() + rest / 2  # `restricted_loss`, without its inverse
    held = {"variance": 1, "range": 3000, "nugget": 0.01}
    data, keys = on_the_globe(rows(places, zeros), places), {"fixed": held, **EXPONENTIAL}
    near = fit(data, solver="nngp", neighbors=15, **keys).details["objective"]
    monkeypatch.setattr(observations, "levels_of", lambda rows: distinct(rows.coords[:, 2:])[1])
    as_levels = fit(data, solver="nngp", neighbors=15, **keys).details["objective"]
    assert 0 < near - exact < (as_levels - exact) / 2


def test_turning_the_globe_leaves_an_isotropic_stationary_fit_unchanged():
    places = scattered(80)
    turned = np.column_stack(degrees(Rotation.random(rng=2).apply(directions(*places.T))))
    data = rows(places, noisy_field(places))
    first, second = (fit(on_the_globe(data, own), **EXPONENTIAL) for own in (places, turned))
    assert first.details["objective"] == pytest.approx(second.details["objective"], abs=1e-4)
    np.testing.assert_allclose(estimates(first), estimates(second), rtol=1e-3)


def test_shifting_longitudes_by_a_turn_changes_nothing():
    places = scattered(80).round(3)
    data, warp = rows(places, noisy_field(places)), {"space": [{"type": "sphere_rbf"}]}
    first, second = (
        fit(on_the_globe(data, own), warp | {"shrinkage": 2.0}, **EXPONENTIAL)
        for own in (places, np.c_[places[:, 0] % 360, places[:, 1]])
    )
    np.testing.assert_allclose(first.warp(first.sites), second.warp(second.sites), atol=1e-6)


def test_the_unit_of_depth_changes_only_the_vertical_range():
    points = np.random.default_rng(0).random((80, 3))
    truths = {"range": 0.4, "vertical_range": 0.3, "nugget": 0.05}
    data = observed(known(in_a_volume(rows(points)), truths, **EXPONENTIAL))
    in_m, in_cm = (
        estimates(fit(replace(data, coords=points * [1, 1, unit]), **EXPONENTIAL))
        for unit in (1, 100)
    )
    in_cm["vertical_range"] /= 100
    np.testing.assert_allclose(in_cm, in_m, rtol=1e-4)


def correlations(model, sites):
    """Of the first 12 sites with all, as `dependence` gives them but without their dear errors."""
    posterior = model.leader.posterior
    each = (Dataset.at(model.encoding, np.vstack([site, sites])) for site in sites[:12])
    return np.array([posterior.correlations(posterior.at(own))[0, 0] for own in each])


@pytest.mark.parametrize("space", ["sphere", "volume"])
def test_the_default_recovers_the_correlations_of_a_known_warp(space):
    count, replicates = 100, 28
    points = np.tile(np.random.default_rng(0).random((count, 3)), (replicates, 1))
    codes = np.repeat(np.arange(replicates), count)
    if space == "sphere":
        places = np.tile(scattered(count), (replicates, 1))
        blank, truths = on_the_globe(rows(places, replicate=codes), places), {"range": 4000}
        layers = [
            {"type": "latitude", "r": 4, "weights": [0.5, 2.5, 1, 0.4]},
            {"type": "sphere_rbf", "weights": [0, 0, 1.8, 0, 0, -0.7, 0, 0, 0, 1.5, 0, 0]},
        ]
    else:
        blank = in_a_volume(rows(points * [50, 50, 200], replicate=codes))
        truths = {"range": 10, "vertical_range": 40}
        layers = [
            {"type": "awu", "dim": 3, "r": 4, "grad": 12, "weights": [0.3, 1, 0, 0]},
            {"type": "rbf_3d", "weights": [0] * 13 + [1.8] + [0] * 13},
        ]
    truths |= {"smoothness": 1.5, "nugget": 0.01}
    truth = known(blank, truths, {"space": layers}, variance="constant")
    data, sites = observed(truth), blank.coords[:count]
    keys = {"covariance": "matern", "variance": "constant", "solver": "exact"}
    expected = correlations(truth, sites)
    fits = [fit(data, warp, **keys) for warp in ({}, FLAT)]
    found = [correlations(fitted, sites) for fitted in fits]
    np.testing.assert_allclose(fits[0].dependence(sites[0], sites)["correlation"], found[0][0])
    warped, stationary = (np.abs(each - expected).mean() for each in found)
    assert warped < min(0.03, stationary / 2)
