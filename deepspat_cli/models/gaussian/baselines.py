"""The model's errors beside those of two plainer ones: the stationary model, and the trend alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.columns import make_room
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.base import Columns
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.selection.blend import Blend, Trial
from deepspat_cli.predictive import scores
from deepspat_cli.predictive.law import Law
from deepspat_cli.predictive.scores import Observed

MOST_ROWS = 5000
"""That the stationary model predicts. They tell a difference of 1%."""


class Baselines(NamedTuple):
    """What a fit learns besides its model. A run saves the table, and not the rest."""

    stationary: Candidate | None = None
    """On the leading model's scale. None where the model is stationary itself."""
    left_out: pd.DataFrame | None = None

    def held_out(self, rows: Dataset, noise_free: bool) -> Columns:
        """[N, P] each: the stationary model's scores at a sample of `rows`, and NaN at the rest."""
        if self.stationary is None:
            return {}
        sample = np.random.default_rng(0).permutation(len(rows))[:MOST_ROWS]
        some = rows.take(sample)
        law = self.stationary.law(some, calibration=np.ones(some.values.shape))
        observed = Observed.of(some.values, None if noise_free else some.censoring)
        columns = {}
        for name, found in _of_stationary(law.noise_free() if noise_free else law, observed).items():
            columns[name] = np.full(rows.values.shape, np.nan)
            columns[name][sample] = found
        return columns


def judged(law: Law, terms: Columns, observed: Observed, trend: Array) -> Columns:
    """[N, P] each, given `scores.terms`. An error is the prediction less the observation."""
    return {
        "error": observed.errors(law.moments().mean),
        "crps": terms["crps"],
        "covered": terms["coverage_95"],
        "error_of_trend": observed.errors(trend),
    }


def _of_stationary(law: Law, observed: Observed) -> Columns:
    errors = observed.errors(law.moments().mean)
    return {"error_of_stationary": errors, "crps_of_stationary": scores.crps(law, observed)}


def trend_alone(observations: Observations) -> Array:
    """[Q]: its coefficients on the data's scale, by ordinary least squares."""
    design = observations.design
    return np.linalg.lstsq(design.T @ design, design.T @ observations.measured)[0]


def left_out_table(trial: Trial, blend: Blend, stationary: Trial | None) -> pd.DataFrame:
    """left_out.parquet: the rows of a `trial`, as the `blend` predicts them."""
    observations, rows = trial.observations, trial.holdout.rows
    encoding, rng = observations.data.encoding, np.random.default_rng(trial.seed)
    weights, factors = blend.at(np.array([trial.holdout.reach[1]]))
    trend, parts = observations.design[rows] @ trend_alone(observations), []
    for response, own in trial.responses():
        law, observed = trial.law(response, own, weights[:, 0], factors[0, response]), trial.observed(own)
        columns = {
            "observed": observed.values,
            "mean": law.moments().mean,
            "pit": scores.pit(law, observed, rng),
            **judged(law, scores.terms(law, observed), observed, trend[own, None]),
        }
        if stationary:
            columns |= _of_stationary(stationary.law(response, own, np.ones(1), 1.0), observed)
        results = pd.DataFrame({name: column[:, 0] for name, column in columns.items()})
        results.insert(0, "response", encoding.responses[response])
        results.insert(1, "left_out", trial.holdout.name)
        places = pd.DataFrame(observations.data.coords[observations.row[rows[own]]], columns=encoding.coords)
        parts.append(pd.concat([places.rename(columns=make_room(places, results)), results], axis=1))
    return pd.concat(parts, ignore_index=True)
