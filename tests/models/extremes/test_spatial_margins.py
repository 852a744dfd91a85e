"""Spatial margins against published fits, dense algebra, and simulations with a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from deepspat_cli.models.extremes.dependence import simulation
from deepspat_cli.models.extremes.margins.distributions import GEV, GPD, SiteParameters
from deepspat_cli.models.extremes.margins.likelihood import Cells, expected_information
from deepspat_cli.models.extremes.margins.model import MarginalModel
from deepspat_cli.models.extremes.margins.record import SiteRecords
from deepspat_cli.models.extremes.margins.spatial.noise import ScoreCovariance
from deepspat_cli.models.extremes.margins.spatial.smoothing import FieldPrior, NewtonSystem
from deepspat_cli.models.extremes.panel import SitePanel
from tests.cases import peer_values, replicated, rows

RNG = np.random.default_rng(0)
SITES, PLACES = RNG.random((40, 2)), RNG.random((50, 2))
AUTO = (None, None, None)


def with_covariates(data, covariates):
    return replace(data, covariates=np.reshape(covariates, (len(data), -1)).astype(float))


def fitted(data, formulas=AUTO, kind="spatial_gev", tail_quantile=0.9):
    return MarginalModel(kind, tail_quantile, formulas=formulas).fit(SitePanel.of(data))


def from_frame(frame, coords, response, year, covariates):
    data = rows(coords, frame[response], replicate=pd.factorize(frame[year], sort=True)[0])
    return with_covariates(data, frame[covariates].to_numpy())


@pytest.mark.parametrize(("location", "expected"), [([], 43.567), ([0], 49.913), ([0, 1], 53.899)])
def test_fremantle_has_the_published_likelihoods(outside, location, expected):
    frame = pd.read_csv(outside / "fremantle.csv")
    data = from_frame(frame, np.zeros((len(frame), 1)), "SeaLevel", "Year", ["Year", "SOI"])
    assert fitted(data, (location, [], [])).log_likelihood() == pytest.approx(expected, abs=1e-3)


def test_a_trend_in_the_location_matches_evd():
    values = peer_values("max_stable")
    maxima = np.array(values["raw"])[:, :1]
    data = with_covariates(replicated([[0.0]], maxima), np.arange(len(maxima)))
    expected = -values["gev_site_0"]["deviance_with_a_trend"] / 2
    assert fitted(data, ([0], [], [])).log_likelihood() == pytest.approx(expected, abs=1e-3)


def test_surfaces_match_spatialextremes():
    values = peer_values("max_stable")
    data, expected = replicated(values["coords"], values["raw"]), values["surfaces"]["estimates"]
    margins = fitted(with_covariates(data, data.coords), ([0, 1],) * 2 + ([],))
    found = margins.parameters(["u", "v"], sign=1).set_index("name")["estimate"]
    assert margins.log_likelihood() == pytest.approx(values["surfaces"]["log_likelihood"], abs=0.01)
    np.testing.assert_allclose(found[list(expected)], list(expected.values()), atol=1e-4)


def test_swiss_surfaces_are_those_of_the_independence_likelihood(outside):
    frame, coords = pd.read_csv(outside / "swiss_rain_maxima.csv"), ["x_km", "y_km"]
    margins = fitted(
        from_frame(frame, frame[coords], "rain_mm", "year", coords), ([0, 1],) * 2 + ([],)
    )
    found = margins.parameters(["u", "v"], sign=1).set_index("name")["estimate"]
    assert margins.log_likelihood() == pytest.approx(-14663.89, abs=0.01)
    expected = {"location.u": 0.0603, "location.v": -0.1567, "scale.v": -0.0460, "shape": 0.1537}
    np.testing.assert_allclose(found[list(expected)], list(expected.values()), atol=1e-4)


@pytest.mark.parametrize("shape", [-0.2, 0.0, 0.3])
@pytest.mark.parametrize("threshold", [None, np.array([1.5])])
def test_the_score_is_the_gradient_and_its_variance_the_information(shape, threshold):
    distribution, rate = (GEV, 1.0) if threshold is None else (GPD, 0.01)
    truth = SiteParameters(np.ones(1), np.log([2.0]), np.array([shape]))
    uniform = (np.arange(400_000)[:, None] + 0.5) / 400_000
    record = SiteRecords(distribution.quantile(uniform / rate, truth).clip(0), threshold, floor=0.0)
    cells = Cells.of(record, rate)
    scores = cells.scores(truth)[..., 0]
    information = expected_information(distribution, record, truth, rate)[0]
    np.testing.assert_allclose(np.cov(scores), information, rtol=0.1, atol=0.02 * information.max())

    elsewhere = np.array(truth) + 0.05
    for name, move in enumerate(1e-5 * np.eye(3)[:, :, None]):
        down, up = (cells.loss(SiteParameters(*(elsewhere + sign * move))) for sign in (-1, 1))
        found = cells.scores(SiteParameters(*elsewhere))[name].sum()
        assert found == pytest.approx((down - up) / 2e-5, rel=1e-4)


def test_a_step_and_its_errors_match_dense_algebra():
    rng, (sites, size, weights) = np.random.default_rng(1), (6, 3, 4)
    roots = np.tril(rng.normal(size=(sites, size, size))) + 3 * np.eye(size)
    columns, nugget = rng.normal(size=(sites, size, weights)), rng.random((sites, size))
    precision, penalty = rng.random(weights) + 0.5, rng.random(weights) + 2
    between = np.exp(-cdist(SITES[:sites], SITES[:sites]))
    sill = np.cov(rng.normal(size=(size, 9)))
    system = NewtonSystem(
        FieldPrior(columns, nugget, 0 * precision, precision, penalty), roots @ roots.mT
    )
    errors = system.errors(ScoreCovariance(roots, between[None], sill[None], blocks=1))

    design, root = np.c_[columns.reshape(-1, weights), np.eye(sites * size)], block_diag(*roots)
    penalties, variances = np.r_[penalty, 1 / nugget.ravel()], np.r_[1 / precision, nugget.ravel()]
    inverse = np.linalg.inv(design.T @ root @ root.T @ design + np.diag(penalties))
    b = rng.normal(size=(sites, size))
    point = system.solve(b)
    np.testing.assert_allclose(
        np.r_[point.weights, point.nugget.ravel()], inverse @ design.T @ b.ravel()
    )
    noise = design.T @ root @ np.kron(between, sill) @ root.T @ design
    covariance = inverse @ (noise + np.diag(penalties**2 * variances)) @ inverse
    np.testing.assert_allclose(errors.weights, covariance[:weights, :weights])
    at_sites = (design @ covariance @ design.T).reshape(sites, size, sites, size)
    np.testing.assert_allclose(errors.sites, np.einsum("sksl->skl", at_sites))


def law(points, elevation=0.0, year=0.0):
    bump = np.sin(3 * points[:, 0]) * np.cos(2.5 * points[:, 1])
    location = 40 + 12 * bump + 5 * elevation + 0.4 * year
    return stats.genextreme(-0.1, location, 10 * np.exp(0.25 * bump))


def uniforms(years, dependence_range, rng):
    return np.exp(-1 / simulation.max_stable(cdist(SITES, SITES) / dependence_range, years, rng))


def test_levels_are_recovered_between_the_sites_for_any_covariates():
    rng = np.random.default_rng(2)
    elevation, year = np.broadcast_arrays(rng.normal(size=len(SITES)), np.arange(30.0)[:, None])
    values = law(SITES, elevation, year).ppf(uniforms(30, 0.02, rng)).round()
    data = with_covariates(replicated(SITES, values), np.stack([elevation, year], -1))
    margins = fitted(data)
    slopes = margins.parameters(["elev", "year"], sign=1).set_index("name")
    for name, truth in {"location.elev": 5, "location.year": 0.4, "log_scale.year": 0}.items():
        assert abs(slopes.loc[name, "estimate"] - truth) < 3 * slopes.loc[name, "std_error"]

    height = rng.normal(size=len(PLACES))
    where = with_covariates(rows(PLACES), np.c_[height, np.full(len(PLACES), 29)])
    level, sd, _, _ = margins.return_level(margins.at(where), 100)
    error = level - law(PLACES, height, 29).isf(0.01)
    assert np.sqrt(np.mean((error / level) ** 2)) < 0.1
    assert 0.3 < np.sqrt(np.mean((error / sd) ** 2)) < 1.6


def test_levels_of_every_period_are_covered_where_the_location_is_less_sure_than_a_year():
    """As for heat, whose location differs between neighbours by more than its scale."""
    rng, periods, below, above = np.random.default_rng(7), [1.1, 2, 10, 100], [], []
    for _ in range(8):
        at_sites, at_places = (90 + 3 * rng.normal(size=len(each)) for each in (SITES, PLACES))
        values = stats.genextreme.ppf(uniforms(30, 0.02, rng), 0.2, at_sites, 1.5)
        margins = fitted(replicated(SITES, values))
        laws = margins.at(rows(PLACES))
        _, sd, lower, upper = np.stack([margins.return_level(laws, m) for m in periods], axis=1)
        assert (np.diff([lower, upper], axis=1) > 0).all()
        np.testing.assert_allclose(sd, 3, rtol=0.3)
        truth = stats.genextreme.isf(1 / np.c_[periods], 0.2, at_places, 1.5)
        below.append(truth < lower)
        above.append(truth > upper)
    np.testing.assert_allclose(np.mean([below, above], axis=(1, 3)), 0.025, atol=0.02)


def test_what_does_not_vary_is_nearly_constant_and_what_does_is_not():
    values = uniforms(40, 0.05, np.random.default_rng(3))
    flat = fitted(replicated(SITES, stats.genextreme.ppf(values, -0.1, 40, 10))).facts()
    varying = fitted(replicated(SITES, law(SITES).ppf(values))).facts()
    assert flat["location_spread"] < 1
    assert varying["location_spread"] == pytest.approx(law(SITES).ppf(1 / np.e).std(), rel=0.15)
    assert max(flat["shape_spread"], varying["shape_spread"]) < 0.02


def test_sites_that_share_their_storms_are_worth_little_more_than_one():
    def error_of_shape(dependence_range):
        values = law(SITES).ppf(uniforms(50, dependence_range, np.random.default_rng(4)))
        return fitted(replicated(SITES, values)).parameters([], 1)["std_error"].iloc[-1]

    one_site = 0.75 / np.sqrt(50)
    assert error_of_shape(1e-3) < 1.6 * one_site / np.sqrt(len(SITES))
    assert 0.55 * one_site < error_of_shape(3.0) < 1.2 * one_site


def test_a_site_with_two_years_and_very_heavy_tails_are_taken():
    values = -1 / np.log(uniforms(60, 0.02, np.random.default_rng(5)))
    values[2:, 0] = np.nan
    margins = fitted(replicated(SITES, values))
    np.testing.assert_allclose(margins.at(rows(SITES)).parameters.shape, 1, atol=0.12)


def test_a_spatial_tail_keeps_its_dry_days_and_finds_its_levels():
    rng, scale = np.random.default_rng(6), lambda points: 4 + 4 * points[:, 0]
    wet = rng.random((1500, len(SITES))) < 0.3
    values = (wet * stats.genpareto.rvs(0.1, 0, scale(SITES), wet.shape, random_state=rng)).round(1)
    margins = fitted(replicated(SITES, values), kind="spatial_gpd")
    laws = margins.at(rows(PLACES))
    level = margins.return_level(laws, 1000).level
    truth = stats.genpareto.isf(1e-3 / 0.3, 0.1, 0, scale(PLACES))
    np.testing.assert_allclose(level, truth, rtol=0.1)
    draws = margins.quantile(laws, rng.random((400, len(PLACES))))
    assert np.mean(draws == 0) == pytest.approx(0.7, abs=0.02)
    assert draws.min() == 0
