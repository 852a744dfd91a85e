"""Margins are fitted once and saved. Only a run that saved none fits them when it is loaded."""

import numpy as np
import pandas as pd
import pytest

import deepspat_cli
from deepspat_cli import MODELS, InputError, Run
from deepspat_cli.models.extremes.margins import sitewise
from deepspat_cli.models.extremes.margins.distributions import FLAT as FLAT_PRIOR
from deepspat_cli.models.extremes.margins.distributions import Distribution
from deepspat_cli.warp.options import Warp
from tests.cases import FLAT, replicated, spec_for
from tests.past_formats import FORMAT_1

PARETO = ["model.type=r_pareto", "model.threshold_quantile=0.5"]
CASES = {
    "gev": ["model.method=randomized_pairwise", "model.pair_fraction=0.1", "model.minima=true"],
    "gpd": [*PARETO, "model.margins=gpd", "model.tail_quantile=0.5"],
}


@pytest.fixture
def fits(monkeypatch):
    """The values of each fit of margins. Those of the test of fit name no prior."""
    seen, original = [], Distribution.fit

    def counted(self, values, floor=-np.inf, prior=None):
        if prior == FLAT_PRIOR:
            seen.append(values)
        return original(self, values, floor, prior or FLAT_PRIOR)

    monkeypatch.setattr(Distribution, "fit", counted)
    sitewise._cached_fit.cache_clear()
    return seen


def outputs(fitted):
    draws = fitted.simulate(fitted.data.take(slice(5)), 3, np.random.default_rng(0), False)
    return fitted.tables() | {"draws": pd.DataFrame(draws["z"])}


@pytest.mark.parametrize("name", CASES)
def test_a_run_fits_its_margins_once_and_loading_it_never_does(name, fits, tmp_path):
    spec = spec_for("maxima", *CASES[name]).model_copy(update={"validation": None})
    run = deepspat_cli.fit(spec, tmp_path / "run")
    assert len(fits) == 1

    sitewise._cached_fit.cache_clear()
    with Run(run.path).restored() as fitted:
        loaded = outputs(fitted)
        assert len(fits) == 1
        pd.testing.assert_frame_equal(loaded["margins"], run.table("margins"), check_exact=True)
        pd.testing.assert_frame_equal(loaded["pairs"], run.table("pairs"))


def test_each_fold_fits_its_own_margins_once_and_is_scored_on_those_of_all_data(fits, tmp_path):
    folds = ["validation.fraction=null", "validation.folds=3", "training.max_steps=0"]
    deepspat_cli.fit(spec_for("maxima", *CASES["gpd"], *folds, "warp.space=[]"), tmp_path / "run")
    assert len(fits) == 1 + 3


def test_a_released_gev_run_fits_its_margins_once_when_loaded(fits):
    run = Run(FORMAT_1 / "max_stable")
    with run.restored() as fitted:
        found, written = outputs(fitted)["margins"], run.table("margins")
    assert len(fits) == 1
    # Where the tail is heavier than this, rounding decides where the search ends.
    regular, names = written["shape"] < 1, ["location", "scale", "shape", "return_level_100"]
    assert regular.sum() >= 10
    pd.testing.assert_frame_equal(found.loc[regular, names], written.loc[regular, names], rtol=1e-5)


def gumbel_data():
    rng = np.random.default_rng(0)
    return replicated(rng.random((5, 2)), rng.gumbel(size=(40, 5)))


def test_planning_maxima_fits_nothing(fits):
    MODELS.build({"type": "max_stable", "margins": "gev"}).plan(gumbel_data(), Warp(**FLAT))
    assert not fits


def test_planning_refuses_too_few_events_on_fitted_margins():
    model = MODELS.build({"type": "r_pareto", "margins": "gev", "threshold": 500})
    with pytest.raises(InputError, match="too few exceedances"):
        model.plan(gumbel_data(), Warp(**FLAT))
