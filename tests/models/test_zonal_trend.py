"""The trend in latitude: its numbers, and when a model has it."""

import numpy as np
import pytest

from deepspat_cli import MODELS, InputError
from deepspat_cli.geometry.sphere import degrees, directions
from deepspat_cli.models.gaussian.mean.zonal import ZonalTrend
from deepspat_cli.warp.options import Warp
from tests.cases import PLAIN, covariance, estimates, fit, kriged, on_the_globe, rows

NAMES = ["beta.intercept", *(f"beta.zonal_{k}" for k in range(1, 7))]


def scattered(count):
    anywhere = np.column_stack(degrees(np.random.default_rng(0).normal(size=(count - 2, 3))))
    return np.r_[[[0, 90], [10, -80]], anywhere]


def warm_equator(places, **columns):
    noise = np.random.default_rng(1).normal(0, 0.2, len(places))
    waves = np.sin(6 * directions(*places.T)).sum(axis=1)
    values = 20 * np.cos(np.radians(places[:, 1])) ** 2 + waves + noise
    return on_the_globe(rows(places, values, **columns), places)


def test_coefficients_and_predictions_are_those_of_universal_kriging():
    places, elevation = scattered(340), np.random.default_rng(2).normal(500, 100, 340)
    data, new, old = warm_equator(places, covariates=elevation), slice(330, None), slice(330)
    keys = PLAIN | {"covariance": "exponential", "zonal_trend": "auto"}
    fitted = fit(data.take(np.arange(340)[old]), **keys)
    found, points = estimates(fitted), 6371 * directions(*places.T)
    polynomials = np.polynomial.chebyshev.chebvander(np.sin(np.radians(places[:, 1])), 6)
    design, values = np.c_[polynomials, elevation], data.values[old, 0]
    whole = covariance(points, points, found["variance"], found["range"])
    sigma = whole[old, old] + found["nugget"] * np.eye(330)

    weighted = np.linalg.solve(sigma, design[old])
    coefficients = np.linalg.solve(design[old].T @ weighted, weighted.T @ values)
    np.testing.assert_allclose(found[[*NAMES, "beta.elev"]], coefficients, atol=1e-6)

    mean, errors = kriged(sigma, design[old], values, whole[old, new], whole[new, new], design[new])
    predicted = fitted.predict(data.take(np.arange(340)[new]))
    np.testing.assert_allclose(predicted["mean"][:, 0], mean, atol=1e-6)
    np.testing.assert_allclose(predicted["sd"][:, 0], np.sqrt(np.diag(errors)), atol=1e-6)


def test_it_needs_enough_places_from_pole_to_pole():
    places = scattered(1000)
    latitudes = places[:, 1]
    assert ZonalTrend.of(warm_equator(places)).size == 6
    without = {
        "the far north": places[latitudes < 70],
        "the tropics": places[np.abs(latitudes) > 10],
        "enough places": np.tile(places[:250], (4, 1)),
    }
    for lack, kept in without.items():
        assert ZonalTrend.of(warm_equator(kept)).size == 0, lack


def test_every_response_must_span_the_latitudes():
    places = scattered(1000)
    northern = np.where(places[:, 1] > 0, 1.0, np.nan)
    data = on_the_globe(rows(places, np.c_[np.ones(1000), northern]), places)
    assert ZonalTrend.of(data).size == 0


@pytest.mark.parametrize(
    ("keys", "columns", "expected"),
    [
        ({}, {}, "auto"),
        ({"zonal_trend": "none"}, {}, "none"),
        ({"covariance": "matern"}, {}, None),
        ({"family": "student_t"}, {}, None),
        ({}, {"covariates": np.arange(400.0)}, None),
    ],
)
def test_only_the_default_model_takes_it_unasked(keys, columns, expected):
    plan = MODELS.build(keys).plan(warm_equator(scattered(400), **columns), Warp())
    assert plan.model.zonal_trend == expected


def test_it_is_refused_on_the_plane_and_with_a_family():
    places = scattered(400)
    with pytest.raises(InputError, match="zonal_trend is for the sphere"):
        fit(rows(places, places[:, 0]), zonal_trend="auto")
    with pytest.raises(InputError, match="zonal_trend"):
        fit(warm_equator(places), zonal_trend="auto", family="student_t")
