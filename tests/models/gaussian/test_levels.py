"""Stations through time and profiles through depth, where rows lie on levels."""

import numpy as np
import pytest

from deepspat_cli.models.gaussian.solvers import draws
from tests.cases import PLAIN, fit, in_a_volume, known, observed, rows

RNG = np.random.default_rng(0)


def through_time(sites, times):
    return rows(
        np.tile(sites, (times, 1)), time=np.repeat(np.arange(times, dtype=float), len(sites))
    )


def test_large_draws_keep_the_site_effect(monkeypatch):
    truth = {"variance": 1, "range": 0.3, "time_range": 1, "nugget": 0.1, "site_variance": 1.1}
    keys = PLAIN | {"covariance": "exponential", "site_effect": "fitted"}
    data = observed(known(through_time(RNG.random((15, 2)), 40), truth, **keys))
    model, new = fit(data, fixed=truth, **keys), through_time(RNG.random((40, 2)), 40)

    def sd_of_means():
        drawn = model.simulate(new, 300, np.random.default_rng(1), conditional=True)["z_truth"]
        return drawn.reshape(300, 40, 40).mean(axis=1).std(axis=0).mean()

    dense = sd_of_means()
    monkeypatch.setattr(draws, "DENSE_UP_TO", 100)
    assert sd_of_means() == pytest.approx(dense, rel=0.04)
    assert dense > np.sqrt(1.1)


def test_neighbours_reach_other_depths_under_a_dip():
    places = np.tile(RNG.random((300, 2)), (3, 1))
    data = in_a_volume(rows(np.c_[places, np.repeat([0.0, 1.0, 2.0], 300)]))
    truth = {"variance": 1, "range": 1, "vertical_range": 0.5, "anisotropy.dip_1": 0.01}
    posterior = known(data, truth, covariance="exponential", variance="constant").leader.posterior
    points = posterior.field.points_across_levels(30, posterior.observations.level)
    nearest = np.argsort(np.linalg.norm(points[300:600, None] - points, axis=2), axis=1)[:, :30]
    assert np.mean(nearest // 300 != 1) > 0.2
