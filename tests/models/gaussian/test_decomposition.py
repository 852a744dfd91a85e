"""Each component's posterior mean and share, against the dense matrices of the same model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from deepspat_cli.models.checks import at_bounds
from deepspat_cli.models.gaussian import checks
from tests import cases
from tests.models.gaussian.test_network_solver import ALL, PERIOD, TRUTH, network

HELD = {"transform": "none", "anisotropy": False, "training": {"max_steps": 0}}


def held(data, truth=TRUTH, **keys):
    return cases.fit(data, fixed=truth, **(HELD | keys))


def covariances(first, second, truth):
    h, lag = cdist(first.coords, second.coords), np.abs(first.time[:, None] - second.time)
    t, own, angle = truth, h == 0, 2 * np.pi * lag / PERIOD
    in_space = t["seasonal_variance"] * np.exp(-h / t["seasonal_range"])
    two, three = (
        sum(np.cos(k * angle) / k**2 for k in ks) / sum(1 / k**2 for k in ks)
        for ks in ([1, 2], [1, 2, 3])
    )
    return {
        "lasting": t["lasting_variance"] * np.exp(-h / t["lasting_range"])
        + t["site_variance"] * own,
        "common": t["common_variance"] * np.exp(-lag / t["common_time_range"]),
        "seasonal": t["cycle_variance"] * three
        + (in_space + t["seasonal_site_variance"] * own) * two,
        "field": cases.matern(h / t["range"], t["smoothness"]) * np.exp(-lag / t["time_range"]),
        "local": t["local_variance"] * own * np.exp(-lag / t["local_time_range"]),
    }


def drawn(truth):
    """The rows, and the true value of each component at them."""
    rows, rng = (
        replace(network(np.arange(14.0), stations=12), error_sd=None),
        np.random.default_rng(2),
    )
    parts = {
        name: rng.multivariate_normal(np.zeros(len(rows)), matrix, method="eigh")
        for name, matrix in covariances(rows, rows, truth).items()
    }
    noise = np.sqrt(truth["nugget"]) * rng.standard_normal(len(rows))
    return replace(rows, values=(5 + sum(parts.values()) + noise)[:, None]), parts


def effects_of(fitted):
    return {effect.component: effect for effect in fitted.decomposition.effects()}


def test_posterior_means_are_those_of_dense_kriging():
    data, _ = drawn(TRUTH)
    fitted = held(data, components=ALL, period=PERIOD, solver="exact", site_effect="fitted")
    sigma = sum(covariances(data, data, TRUTH).values()) + TRUTH["nugget"] * np.eye(len(data))
    of_ones = np.linalg.solve(sigma, np.ones(len(data)))
    duals = np.linalg.solve(sigma, data.values[:, 0] - of_ones @ data.values[:, 0] / of_ones.sum())
    new = cases.rows(np.r_[data.coords[:3], [[0.5, 0.5]]], time=np.array([0, 3.5, 9, 4]))
    for name, cross in covariances(new, data, TRUTH).items():
        mean = effects_of(fitted)[name].mean(new)[:, 0]
        np.testing.assert_allclose(mean, cross @ duals, atol=2e-3, err_msg=name)


@pytest.mark.parametrize("solver", ["network", "nngp"])
def test_components_and_the_trend_add_up_to_the_prediction(solver):
    data, _ = drawn(TRUTH)
    keys = {"components": ALL, "period": PERIOD, "solver": solver, "site_effect": "fitted"}
    fitted = held(data, truth={}, init=TRUTH, **keys)
    new = data.take(slice(0, None, 7))
    total = sum(effect.mean(new) for effect in fitted.decomposition.effects())
    total += cases.estimates(fitted)["beta.intercept"]
    np.testing.assert_allclose(total, fitted.predict(new)["mean"], atol=1e-6)


def test_a_share_is_of_the_variation_over_the_rows_and_not_of_a_level():
    truth = TRUTH | {"lasting_variance": 40.0, "lasting_range": 2.5}
    data, parts = drawn(truth)
    fitted = held(data, truth, components=ALL, period=PERIOD, solver="exact", site_effect="fitted")
    table = fitted.decomposition.variances().set_index("component")
    assert list(table.index) == [*ALL, "noise"]
    assert table["share"].sum() == pytest.approx(1)
    assert table.at["noise", "variance"] == pytest.approx(truth["nugget"])
    assert table.at["lasting", "variance"] < truth["lasting_variance"] / 2
    for name, values in parts.items():
        assert 1 / 2.5 < table.at[name, "variance"] / values.var() < 2.5, name


@pytest.mark.parametrize("keys", [{"solver": "exact"}, {"solver": "frk"}, {"family": "poisson"}])
def test_a_coefficient_that_varies_over_space_is_recovered_in_its_units(keys):
    rng = np.random.default_rng(0)
    sites, elev = rng.random((300, 2)), rng.normal(0, 100, 300)
    slope = 0.002 + 0.008 * sites[:, 0]
    mean = 3 + slope * elev
    values = rng.poisson(np.exp(mean)) if "family" in keys else rng.normal(mean, 0.1)
    data = cases.rows(sites, values, elev)
    fitted = cases.fit(data, varying=["elev"], anisotropy=False, **keys)
    assert np.abs(effects_of(fitted)["varying"].mean(data)[:, 0] - slope).mean() < 5e-4
    variances = fitted.decomposition.variances().set_index("component")["variance"]
    assert variances["trend"] == pytest.approx(np.var(0.006 * elev), rel=0.5)
    assert variances["varying"] > variances["field"]


def test_a_plain_field_has_no_decomposition():
    rng = np.random.default_rng(0)
    assert held(cases.rows(rng.random((30, 2)), rng.random(30)), {}).decomposition is None


def test_ranges_of_components_at_their_ends_are_facts_and_no_faults():
    ends = {"common_time_range": 0.01, "local_time_range": 25.9, "lasting_range": 2.6}
    others = {name: value for name, value in TRUTH.items() if name not in ends}
    keys = {"components": ALL, "period": PERIOD, "solver": "exact", "site_effect": "fitted"}
    fitted = held(drawn(TRUTH)[0], others, init=ends, **keys)
    estimate = fitted.leader.estimate
    assert not list(at_bounds(estimate.parameters, estimate.raw))
    findings = list(checks.of_parameters(fitted.leader, fitted.parameters()))
    assert {finding.text.split("`")[1] for finding in findings} == set(ends)
    assert not any(finding.doubtful for finding in findings)
