"""The network solver against the dense matrix of the same model, written out in NumPy."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from deepspat_cli.models.gaussian.inference.posterior import Posterior
from deepspat_cli.models.gaussian.inference.reml import RestrictedLikelihood
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.solvers import draws
from deepspat_cli.models.gaussian.solvers.network import windows
from deepspat_cli.models.gaussian.solvers.network.conditioned import Conditioned
from deepspat_cli.models.gaussian.solvers.network.record import Record, pull_back
from deepspat_cli.models.gaussian.solvers.network.structure import Structure
from deepspat_cli.models.gaussian.solvers.network.table import StationTable
from deepspat_cli.models.gaussian.time_scales import TimeScales
from deepspat_cli.training.parameters import Parameters
from tests import cases
from tests.runtime.pretend_gpu import on_a_pretend_gpu

PERIOD = 7.0
TRUTH = {
    "variance": 1.0,
    "range": 0.6,
    "smoothness": 0.9,
    "time_range": 2.0,
    "nugget": 0.1,
    "lasting_variance": 0.7,
    "lasting_range": 0.4,
    "site_variance": 0.2,
    "common_variance": 0.5,
    "common_time_range": 4.0,
    "local_variance": 0.3,
    "local_time_range": 1.5,
    "cycle_variance": 0.6,
    "seasonal_variance": 0.25,
    "seasonal_range": 0.8,
    "seasonal_site_variance": 0.05,
}
ALL = ["lasting", "common", "seasonal", "field", "local"]


def network(times, seed=0, stations=9):
    """A fifth of the cells are missing, a station comes and one goes, and some errors are known."""
    rng = np.random.default_rng(seed)
    time, station = np.repeat(times, stations), np.tile(np.arange(stations), len(times))
    middle = np.median(times)
    gone = (station == 0) & (time < middle) | (station == 1) & (time > middle)
    kept = (rng.random(len(time)) > 0.2) & ~gone
    error_sd = np.where(rng.random((len(time), 1)) < 0.15, 0.6, 0.0)
    sites = rng.random((stations, 2))
    return cases.rows(sites[station], time=time, error_sd=error_sd).take(kept)


class Case(NamedTuple):
    posterior: Posterior
    scales: TimeScales

    def covariance(self, first, second):
        h, lag = cdist(first.coords, second.coords), np.abs(first.time[:, None] - second.time)
        scale, t = np.outer(*(self.scales.at(rows.time) for rows in (first, second))), TRUTH
        angle = 2 * np.pi * lag / PERIOD
        cycle = (np.cos(angle) + np.cos(2 * angle) / 4) / 1.25
        passing = cases.matern(h / t["range"], t["smoothness"]) * np.exp(-lag / t["time_range"])
        passing += t["local_variance"] * (h == 0) * np.exp(-lag / t["local_time_range"])
        seasonal = t["seasonal_variance"] * np.exp(-h / t["seasonal_range"])
        return (
            scale * passing
            + t["common_variance"] * np.exp(-lag / t["common_time_range"])
            + t["lasting_variance"] * np.exp(-h / t["lasting_range"])
            + t["site_variance"] * (h == 0)
            + (seasonal + t["seasonal_site_variance"] * (h == 0)) * cycle
        )

    @property
    def sigma(self):
        data = self.posterior.observations.data
        noise = TRUTH["nugget"] * self.scales.at(data.time) ** 2 + data.error_sd[:, 0] ** 2
        return self.covariance(data, data) + np.diag(noise)

    def factorised(self):
        posterior = self.posterior
        return posterior.solver.factoriser(posterior.observations, posterior.field)(posterior.field)


@cache
def case(count, uneven=True):
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.choice([1.0, 1.0, 2.5], count)) if uneven else np.arange(count) * 1.0
    keys = {"components": ALL, "period": PERIOD, "solver": "network", "anisotropy": False}
    truth = cases.known(network(times), TRUTH, **keys)
    scales, leader = TimeScales(times, np.exp(rng.normal(0, 0.3, count))), truth.leader
    rows = leader.estimate.process.observed(cases.observed(truth))
    rows = replace(rows, time_scales=scales)
    return Case(Posterior(leader.estimate, leader.solver, rows), scales)


def test_one_window_has_the_dense_likelihood():
    short = case(14)
    found, columns = short.factorised(), short.posterior.observations.columns
    assert float(found.log_determinant) == pytest.approx(
        np.linalg.slogdet(short.sigma)[1], abs=1e-3
    )
    dense = columns.T @ np.linalg.solve(short.sigma, columns)
    np.testing.assert_allclose(found.gram, dense, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("uneven", [True, False])
def test_overlapping_windows_are_close_to_the_dense_likelihood(uneven):
    """The gap in the log-determinant is twice the divergence between the two laws."""
    long = case(70, uneven)
    table = StationTable.of(long.posterior.observations, long.posterior.field)
    assert len(windows.FOR_THE_LIKELIHOOD.windows(table)) > 4
    found, values = long.factorised(), long.posterior.observations.columns[:, 0]
    assert 0 < float(found.log_determinant) - np.linalg.slogdet(long.sigma)[1] < 0.2
    dense = values @ np.linalg.solve(long.sigma, values)
    assert float(found.gram[0, 0]) == pytest.approx(dense, abs=1.0)


def test_gradient_matches_finite_differences():
    posterior = case(70).posterior
    rows, known = posterior.observations, posterior.estimate.parameters.by_name
    features = FeatureMap(
        posterior.process,
        lambda free: Parameters(replace(known[name], held=False) for name in free.by_name),
    )
    raw = features.parameters.pack()
    factorise = posterior.solver.factoriser(rows, features.at(raw, rows))
    likelihood = RestrictedLikelihood(features, rows, factorise)
    moves = 1e-5 * np.eye(len(raw))
    slopes = [(likelihood.loss(raw + move) - likelihood.loss(raw - move)) / 2e-5 for move in moves]
    np.testing.assert_allclose(likelihood.gradient(raw), slopes, atol=1e-5)


def test_gradient_in_the_scales_matches_finite_differences():
    rows, field = case(70).posterior.observations, case(70).posterior.field
    record = Record(StationTable.of(rows, field), rows.columns[:, :1])
    structure = Structure(record.table, field)
    passing, staying = structure.passing, structure.staying

    def twice_the_loss(move):
        moved = passing._replace(scale=passing.scale + move)
        log_determinant, maps = record.solved(record.terms(moved, staying), staying)
        return log_determinant + maps.gram[0, 0], maps

    in_sums, _ = twice_the_loss(0)[1].pull_back(np.ones((1, 1)))
    gradient = pull_back(record.terms(passing, staying), passing, in_sums).scale
    move = 1e-5 * np.random.default_rng(0).standard_normal(len(gradient))
    difference = (twice_the_loss(move)[0] - twice_the_loss(-move)[0]) / 2
    assert gradient @ move == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize(("count", "tolerance"), [(14, 1e-4), (70, 0.02)])
@pytest.mark.parametrize("places", [3, 60], ids=["few places", "a map"])
def test_kriging_is_that_of_the_dense_matrix(count, tolerance, places):
    """At stations and between them; at the data's times, between them and beyond them."""
    known = case(count)
    posterior, data = known.posterior, known.posterior.observations.data
    sites = np.r_[np.unique(data.coords, axis=0)[:4], np.random.default_rng(2).random((places, 2))]
    times = np.r_[np.unique(data.time)[::5], 3.3, data.time.max() + np.array([1, 30])]
    new = cases.rows(np.tile(sites, (len(times), 1)), time=np.repeat(times, len(sites)))
    rows = posterior.at(new)
    means, variances = posterior.kriging(rows.features, rows.replicate)
    cross = known.covariance(data, new)
    weights = np.linalg.solve(known.sigma, cross)
    expected = known.covariance(new, new).diagonal() - np.sum(weights * cross, axis=0)
    np.testing.assert_allclose(
        means[:, 0], weights.T @ posterior.observations.columns, 0, tolerance
    )
    np.testing.assert_allclose(variances[:, 0, 0], expected, rtol=tolerance)
    with on_a_pretend_gpu():
        _, by_the_gpus_path = posterior.kriging(rows.features, rows.replicate)
    np.testing.assert_allclose(by_the_gpus_path, variances, rtol=1e-9)


def test_cavities_are_those_of_leaving_one_row_out():
    """They take the maps that stay as known, so the dense matrix is given those too."""
    known = case(14)
    rows, field = known.posterior.observations, known.posterior.field
    given = Conditioned(StationTable.of(rows, field), field, rows.columns, windows.FOR_CAVITIES)
    own, precision = np.flatnonzero(rows.known_variance), np.linalg.inv(known.sigma)
    errors, variances = given.left_out(np.eye(rows.columns.shape[1])[0], own)
    np.testing.assert_allclose(errors / variances, (precision @ rows.values)[own], atol=1e-4)
    ratios = variances * precision.diagonal()[own]
    assert np.all((ratios > 0.7) & (ratios < 1))


def test_draws_of_a_table_of_places_by_times_have_the_models_covariance(monkeypatch):
    monkeypatch.setattr(draws, "QUICK_UP_TO", 10)
    known = case(14)
    posterior, data = known.posterior, known.posterior.observations.data
    points = draws.Points(posterior.field.features.numpy()[:-1], posterior.observations.level)
    drawn = posterior.solver.draw(posterior.field, points, 20_000, np.random.default_rng(0))
    np.testing.assert_allclose(np.cov(drawn), known.covariance(data, data), atol=0.2)
    pairs = np.random.default_rng(1).integers(len(data), size=(2, 300))
    covariance = known.covariance(data, data)
    expected = covariance.diagonal()[pairs].sum(axis=0) - 2 * covariance[*pairs]
    np.testing.assert_allclose(np.var(np.subtract(*drawn[pairs]), axis=1), expected, 0.05, 1e-9)


def test_the_gpus_path_gives_the_cpus_sums_and_gradient():
    def results():
        found = case(70).factorised()
        return found.log_determinant, found.gram, found.gradient(np.eye(len(found.gram)))

    expected = results()
    with on_a_pretend_gpu():
        for found, on_the_cpu in zip(results(), expected, strict=True):
            np.testing.assert_allclose(found, on_the_cpu, rtol=1e-6, atol=1e-6)
