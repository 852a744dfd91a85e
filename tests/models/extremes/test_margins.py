from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from deepspat_cli import MODELS, InputError
from deepspat_cli.models.extremes.margins.model import MarginalModel
from deepspat_cli.models.extremes.margins.sitewise import rank_survival
from deepspat_cli.models.extremes.panel import Panel
from tests.cases import fit, replicated, rows


def panel(values):
    values = np.reshape(values, (len(values), -1))
    return Panel(np.arange(values.shape[1])[:, None], values)


def table(kind, values):
    model = MarginalModel(kind, tail_quantile=0.95)
    return model.table(model.fit(panel(values)), seed=0)


def test_the_gev_fit_matches_evd(reference):
    values = reference("max_stable")
    found, expected = table("gev", np.array(values["raw"], float)).iloc[0], values["gev_site_0"]
    for name in ("location", "scale", "shape"):
        assert found[name] == pytest.approx(expected[name], rel=1e-3)
    fitted = stats.genextreme(-found["shape"], found["location"], found["scale"])
    assert -2 * fitted.logpdf(np.array(values["raw"])[:, 0]).sum() <= expected["deviance"] + 1e-7
    assert found["return_level_50"] == pytest.approx(fitted.isf(1 / 50))


def test_the_gpd_fit_matches_evd(reference, outside):
    wind = pd.read_csv(outside / "irish_wind.csv.gz").query("station == 'VAL'")["wind"]
    found = table("gpd", wind.to_numpy()).iloc[0]
    for name in ("threshold", "scale", "shape"):
        assert found[name] == pytest.approx(reference("r_pareto")["gpd"][name], rel=1e-3)


def test_a_heavy_tail_has_a_positive_shape_and_the_test_of_fit_tells_good_from_bad():
    rng = np.random.default_rng(0)
    good = stats.genextreme.rvs(-0.3, 1e6, 1e3, size=(200, 100), random_state=rng)
    found = table("gev", np.c_[good, rng.normal(10 * (np.arange(200) % 2))])
    assert found["shape"][:100].mean() == pytest.approx(0.3, abs=0.02)
    assert found["shape_se"][:100].mean() == pytest.approx(found["shape"][:100].std(), rel=0.25)
    assert 0.4 < found["p_value"][:100].mean() < 0.6
    assert found["p_value"][100] < 0.01


@pytest.mark.parametrize("kind", ["gev", "gpd"])
def test_quantiles_undo_the_standardisation(kind):
    values = np.random.default_rng(1).gumbel(size=(300, 3))
    margins = MarginalModel(kind, tail_quantile=0.8).fit(panel(values))
    np.testing.assert_allclose(margins.quantile(margins.survival()), values, atol=1e-6)


def test_ties_share_their_rank():
    survival = rank_survival(np.array([[1.0], [5], [5], [np.nan], [9]]))
    np.testing.assert_allclose(survival[:, 0], [0.8, 0.5, 0.5, np.nan, 0.2])


def daily():
    days = pd.date_range("2000-01-01", "2005-12-31")
    frame = pd.DataFrame({"date": np.tile(days, 3), "x": np.repeat([0.0, 1, 2], len(days))})
    frame["z"] = np.random.default_rng(0).normal(size=len(frame))
    frame = frame[(frame["x"] > 0) | ~frame["date"].between("2002-01-05", "2002-02-10")]
    dates = frame["date"].dt
    months = (12 * dates.year + dates.month - 1).to_numpy()
    return frame, rows(
        frame[["x"]], frame["z"], time=frame["date"].to_numpy().astype(float), months=months
    )


def test_winter_minima_run_over_new_year_and_skip_incomplete_seasons():
    frame, data = daily()
    keys = {"type": "max_stable", "block": "year", "season": [12, 1, 2], "minima": True}
    blocks = MODELS.build(keys).prepare(data)
    winters = frame[frame["date"].dt.month.isin([12, 1, 2])]
    groups = winters.groupby(["x", (winters["date"] + pd.DateOffset(months=1)).dt.year])["z"]
    assert sorted(blocks.values[:, 0]) == sorted(groups.min()[groups.size() >= 73])
    assert blocks.encoding.replicates == ["2001", "2002", "2003", "2004", "2005"]
    assert len(blocks) == 14


def test_monthly_maxima():
    frame, data = daily()
    blocks = MODELS.build({"type": "max_stable", "block": "month", "completeness": 0}).prepare(data)
    expected = frame.groupby(["x", frame["date"].dt.to_period("M")])["z"].max()
    assert sorted(blocks.values[:, 0]) == sorted(expected)
    assert len(blocks.encoding.replicates) == 72


def test_minima_are_the_maxima_of_the_negated_data():
    rng = np.random.default_rng(0)
    data = replicated(rng.random((4, 2)), rng.gumbel(size=(60, 1)) + rng.gumbel(size=(60, 4)))
    keys = {"type": "max_stable", "margins": "gev"}
    high, low = fit(data, **keys), fit(replace(data, values=-data.values), minima=True, **keys)
    assert low.details["objective"] == high.details["objective"]
    levels = [fitted.tables()["margins"]["return_level_10"] for fitted in (high, low)]
    np.testing.assert_allclose(levels[0], -levels[1])


@pytest.mark.parametrize(
    ("replicates", "keys", "message"),
    [
        (1, {}, "1 replicate"),
        (30, {"type": "r_pareto"}, "too few exceedances"),
        (30, {"margins": "none"}, "must be positive"),
        (30, {"margins": "gpd"}, "the site at x .* too few"),
        (30, {"block": "year"}, "needs dates"),
        (30, {"type": "r_pareto", "risk": "site", "site": 9}, "below 5"),
    ],
)
def test_refusals(replicates, keys, message):
    rng = np.random.default_rng(0)
    data = replicated(rng.random((5, 2)), rng.normal(size=(replicates, 5)))
    with pytest.raises(InputError, match=message):
        fit(data, **{"type": "max_stable"} | keys)
