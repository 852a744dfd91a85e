"""Return periods, contrasts, areas and joint events, against SciPy and against plain draws."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from deepspat_cli import DEPENDENCE_MODELS, InputError
from deepspat_cli.models.questions import Contrast, Wanted
from tests.cases import fit, replicated, rows

SITES, PLACES = np.split(np.random.default_rng(0).random((18, 2)), [12])
YEARS = np.arange(60.0)
SINCE_THE_START = Contrast("elev", ("0", "59"))
"""The test cases call their one covariate so. Here it is the year."""


def frechet(dependence, count):
    model = DEPENDENCE_MODELS.build({"type": dependence})
    return model.draw(cdist(SITES, SITES) / 0.3, {}, count, np.random.default_rng(1))


@cache
def warming(sign=1):
    """Maxima or, with the other sign, minima. They have an end point, and move by 3 in all."""
    law = stats.genextreme(0.2, 30 + 3 * YEARS[:, None] / 59, 2)
    data = replicated(SITES, sign * law.ppf(np.exp(-1 / frechet("brown_resnick", 60))))
    data = rows(data.coords, data.values, YEARS[data.replicate], replicate=data.replicate)
    keys = {"margins": "spatial_gev", "method": "wls", "scale": [], "anisotropy": False}
    return fit(data, type="max_stable", minima=sign < 0, **keys)


@cache
def rain():
    survival = -np.expm1(-1 / frechet("inverted_brown_resnick", 1500))
    values = (8 + 4 * SITES[:, 0]) * stats.genpareto.isf((survival / 0.4).clip(max=1), 0.1)
    keys = {"dependence": "inverted_brown_resnick", "return_periods": [200], "anisotropy": False}
    return fit(replicated(SITES, values), type="exceedances", **keys)


@cache
def plain_draws():
    return rain().simulate(rows(PLACES), 200_000, np.random.default_rng(2), conditional=False)


def in_year(year):
    return rows(PLACES, covariates=np.full(len(PLACES), float(year)))


def asked(fitted, targets, **wanted):
    columns = fitted.predict_wanted(targets, Wanted(**wanted))
    return {name: column[:, 0] for name, column in columns.items()}


def test_periods_changes_and_ratios_are_those_of_the_fitted_laws():
    found = asked(warming(), in_year(59), exceed=[35], contrast=SINCE_THE_START)
    then, now = (
        stats.genextreme(-at["shape"], at["location"], at["scale"])
        for at in (asked(warming(), in_year(0)), found)
    )
    np.testing.assert_allclose(found["return_period_35"], 1 / now.sf(35))
    np.testing.assert_allclose(found["risk_ratio_35"], now.sf(35) / then.sf(35))
    np.testing.assert_allclose(found["change_100"], now.isf(0.01) - then.isf(0.01))
    assert (found["change_100_lower"] < 3).all()
    assert (found["change_100_upper"] > 3).all()
    slope = warming().parameters().set_index("name").loc["location.elev", "std_error"]
    widths = found["change_100_upper"] - found["change_100_lower"]
    np.testing.assert_allclose(widths, 3.92 * 59 * slope, rtol=0.35)


def test_the_limits_of_a_period_are_those_of_its_level():
    place = in_year(59).take(slice(1))
    for end, other in (("lower", "upper"), ("upper", "lower")):
        value = asked(warming(), place)[f"return_level_10_{end}"].item()
        found = asked(warming(), place, exceed=[value])
        assert found[f"return_period_{value:.15g}_{other}"] == pytest.approx(10, rel=0.08)


def test_minima_mirror_maxima():
    above = asked(warming(), in_year(59), exceed=[35], contrast=SINCE_THE_START)
    below = asked(warming(-1), in_year(59), exceed=[-35], contrast=SINCE_THE_START)
    np.testing.assert_allclose(below["p_below_-35_upper"], above["p_above_35_upper"], rtol=1e-5)
    np.testing.assert_allclose(below["change_50_lower"], -above["change_50_upper"], rtol=0.02)


def test_what_is_infinite_is_said_to_be():
    then = asked(warming(), in_year(0))
    end = np.ceil(np.max(then["location"] - then["scale"] / then["shape"]))
    columns = warming().predict_wanted(in_year(59), Wanted((), (), [end, 99.0], SINCE_THE_START))
    assert np.isinf(columns["return_period_99"]).all()
    assert np.isnan(columns["risk_ratio_99"]).all()
    assert np.isinf(columns[f"risk_ratio_{end:g}"]).all()
    assert np.isfinite(columns[f"risk_ratio_{end:g}_lower"]).all()
    doubts = " ".join(warming().doubts_about(columns))
    assert "99 is beyond the end point" in doubts
    assert f"report `risk_ratio_{end:g}_lower`" in doubts


def test_a_value_below_the_threshold_goes_by_the_record():
    found, values = (
        asked(rain(), rows(SITES), exceed=[-1, 0, 4]),
        rain().data.values.reshape(-1, 12),
    )
    for value in (-1, 0, 4):
        np.testing.assert_allclose(found[f"p_above_{value}"], np.mean(values > value, 0), atol=1e-3)


def test_an_areas_level_is_that_of_plain_draws():
    shares = np.arange(1, 7) / 21
    found = rain().risks().of_area(rows(PLACES), shares, Wanted(exceed=[25]))
    means, at_points = plain_draws()["z"] @ shares, asked(rain(), rows(PLACES))
    level = np.quantile(means, 1 - 1 / 200)
    assert found["return_level_200"] == pytest.approx(level, rel=0.025)
    assert found["p_above_25"] == pytest.approx(np.mean(means > 25), rel=0.1)
    factor = level / (at_points["return_level_200"] @ shares)
    assert found["reduction_factor_200_lower"] < factor < found["reduction_factor_200_upper"] < 1


def test_a_tiny_area_has_the_level_and_the_limits_of_its_point():
    tiny = rows(PLACES[0] + 1e-5 * PLACES)
    found = rain().risks().of_area(tiny, np.full(6, 1 / 6), Wanted())
    for name in ("return_level_200", "return_level_200_lower", "return_level_200_upper"):
        assert found[name] == pytest.approx(asked(rain(), tiny)[name][0], rel=0.04)


def test_joint_events_are_as_frequent_as_in_plain_draws():
    found = rain().risks().joint(PLACES, [100])
    counts = np.sum(plain_draws()["z_standard"] > -1 / np.log(0.99), axis=1)
    expected = [np.mean(counts >= k) for k in found["k"]]
    noise = np.sqrt(found["probability"] / len(counts))
    assert (abs(found["probability"] - expected) < 0.02 * found["probability"] + 3 * noise).all()
    np.testing.assert_allclose(found["return_period_lower"], 1 / found["probability_upper"])

    estimate = replace(rain().estimate, covariance=0 * rain().estimate.covariance)
    known = replace(rain().risks(), estimate=estimate).joint(PLACES, [100])
    wide, narrow = (np.log(t["probability_upper"] / t["probability_lower"]) for t in (found, known))
    assert wide[2] > 3 * narrow[2]  # for more places, the draws' own noise takes over


def test_conditional_draws_allow_for_a_place_unlike_its_neighbours():
    """Each site has a level of its own, which varies more than the weather does between them."""
    rng = np.random.default_rng(3)
    sites, model = rng.random((50, 2)), DEPENDENCE_MODELS.build({"type": "brown_resnick"})
    values = np.log(model.draw(cdist(sites, sites), {}, 41, rng)) + rng.normal(0, 1.5, 50)
    keys = {"margins": "spatial_gev", "method": "wls", "anisotropy": False}
    fitted = fit(replicated(sites[:20], values[:, :20]), type="max_stable", **keys)
    draws = fitted.simulate(replicated(sites[20:], values[:1, 20:]), 40, rng, conditional=True)
    lower, upper = np.quantile(draws["z"], [0.05, 0.95], axis=0)
    assert np.mean((lower < values[0, 20:]) & (values[0, 20:] < upper)) >= 0.75


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        (Wanted(quantiles=[0.5]), "model.return_periods"),
        (Wanted(contrast=Contrast("elve", ("0", "1"))), "do not use 'elve'.*did you mean 'elev'"),
        (Wanted(contrast=Contrast("elev", ("0", "late"))), "'late' is no number"),
    ],
)
def test_questions_that_cannot_be_answered(wanted, message):
    with pytest.raises(InputError, match=message):
        warming().risks().check(wanted, of_areas=False)


def test_what_an_answer_assumes_is_said(caplog):
    warming().risks().check(Wanted(contrast=Contrast("elev", ("0", "90"))), of_areas=True)
    assert "was fitted on 0 to 59, and 90 is beyond" in caplog.text
    assert "as if all the maxima of a block fell on one day" in caplog.text
    with pytest.raises(InputError, match="need fitted margins"):
        replace(warming().risks(), levels=None).check(Wanted(exceed=[1]), of_areas=False)


def test_margins_with_unknown_errors_still_have_their_estimate():
    margins = rain().margins
    laws = margins.at(rows(PLACES))
    versions = laws._replace(loadings=np.nan * laws.loadings).erring(np.zeros((1, 1, 3)))
    np.testing.assert_array_equal(np.array(versions.parameters)[:, 0], laws.parameters)
