"""The gradient score against its definition, in plain NumPy and with numerical derivatives."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from tests.cases import fit, replicated

PARAMETERS = {"range": 0.6, "smoothness": 1.3}
THRESHOLD = 2.5
RISK_SITE = 2
RISKS = {
    "sum": np.nansum,
    "site": lambda z: z[RISK_SITE],
    "max": lambda z: np.nansum(z**20) ** (1 / 20),
}
GROWTHS = {"linear": lambda z: z, "log": np.log1p}


def log_intensity(z, sites):
    """The Brown-Resnick intensity: log(z_i / z_0) + gamma_i0 is normal, and z_0 is Pareto."""
    seen = np.isfinite(z)
    z, sites = z[seen], sites[seen]
    gamma = (cdist(sites, sites) / PARAMETERS["range"]) ** PARAMETERS["smoothness"]
    covariance = gamma[1:, :1] + gamma[:1, 1:] - gamma[1:, 1:]
    increments = np.log(z[1:] / z[0]) + gamma[1:, 0]
    quadratic = increments @ np.linalg.solve(covariance, increments)
    log_normal = -(quadratic + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    return log_normal - 2 * np.log(z[0]) - np.log(z[1:]).sum()


def derivatives(function, z, site):
    """The first and the second in z[site], by central differences on five points."""
    step = 1e-3 * z[site]
    values = [function(z + k * step * (np.arange(len(z)) == site)) for k in (-2, -1, 0, 1, 2)]
    first = np.dot(values, [1, -8, 0, 8, -1]) / (12 * step)
    second = np.dot(values, [-1, 16, -30, 16, -1]) / (12 * step**2)
    return first, second


def site_score(z, site, sites, risk, growth):
    def weight(z):
        return growth(z[site]) * (1 - np.exp(1 - risk(z)))

    first, second = derivatives(lambda z: log_intensity(z, sites), z, site)
    weight_first, _ = derivatives(weight, z, site)
    return 2 * weight(z) * weight_first * first + weight(z) ** 2 * (second + first**2 / 2)


def gradient_score(z, sites, risk, growth):
    return sum(site_score(z, site, sites, risk, growth) for site in np.flatnonzero(np.isfinite(z)))


@pytest.mark.parametrize("weight", GROWTHS)
@pytest.mark.parametrize("risk", RISKS)
def test_the_gradient_score_is_that_of_the_brown_resnick_intensity(risk, weight):
    rng = np.random.default_rng(0)
    sites = rng.random((5, 2))
    values = np.exp(rng.normal(size=(60, 1)) + 0.7 * rng.normal(size=(60, 5)))
    values[::7, 0] = values[::9, 4] = np.nan
    events = [z for z in values / THRESHOLD if RISKS[risk](z) >= 1]
    assert 10 <= len(events) < len(values)
    expected = [gradient_score(z, sites, RISKS[risk], GROWTHS[weight]) for z in events]

    data = replicated(sites, values)
    keys = {"type": "r_pareto", "margins": "none", "anisotropy": False, "threshold": THRESHOLD}
    site = sites[RISK_SITE].tolist()
    fitted = fit(data, risk=risk, site=site, weight=weight, fixed=PARAMETERS, **keys)
    assert fitted.details["objective"] == pytest.approx(np.sum(expected), rel=1e-7)
    held_out = fitted.assess(data).scores["gradient_score"][0]
    assert held_out == pytest.approx(np.mean(expected), rel=1e-7)
