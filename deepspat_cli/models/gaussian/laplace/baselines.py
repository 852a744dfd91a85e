"""A model's errors beside those of the stationary model, and of the trend alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.base import Columns
from deepspat_cli.models.gaussian import baselines
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.laplace.contest import Trial
from deepspat_cli.models.gaussian.laplace.sample import Sample
from deepspat_cli.predictive import family_scores, scores
from deepspat_cli.predictive.compound import Compound
from deepspat_cli.predictive.law import INTERVAL, Law
from deepspat_cli.predictive.scores import Observed


class Baselines(NamedTuple):
    """What a fit has at hand besides its model."""

    trial: Trial
    """At new sites."""
    stationary: Candidate | None
    """None where the model is stationary itself, or is the only one that was fitted."""

    def left_out(self, weights: Array) -> pd.DataFrame:
        """left_out.parquet, with the trial's entries blended by `weights`."""
        trial, rows, law = self.trial, self.trial.holdout.rows, self.trial.law(weights)
        sample, observed = trial.entries[0].sample, Observed.of(trial.observed)
        known, rng = sample.observations, np.random.default_rng(trial.seed)
        trend = TrendAlone.of(sample).mean(known.design[rows], law.effort)
        columns = {"observed": observed.values, "mean": law.moments().mean}
        columns |= judged(law, scores.terms(law, observed), observed, trend, rng)
        columns |= deviances(law, observed, trend)
        if effort := known.data.encoding.effort:
            columns[effort.key] = law.effort[:, None]
        if self.stationary:
            columns |= baselines.of_stationary(trial.law([1, 0]), observed)
        return baselines.left_out_rows(known, rows, trial.holdout.name, 0, columns)


class TrendAlone(NamedTuple):
    """The generalised linear model with no field."""

    sample: Sample
    beta: Array

    @classmethod
    def of(cls, sample: Sample) -> TrendAlone:
        design = sample.observations.design
        scale = sample.expansion(np.zeros(len(design))).weight.sum()

        def loss(beta: Array) -> tuple[float, Array]:
            local = sample.expansion(design @ beta)
            return -local.log_kernel.sum() / scale, -local.score @ design / scale

        return cls(sample, minimize(loss, np.zeros(design.shape[1]), jac=True, method="BFGS").x)

    def mean(self, design: Array, effort: Array) -> Array:
        """[N, 1]"""
        process = self.sample.process
        centre, spread = process.scales.values
        return process.family.mean(centre + spread * (design @ self.beta), effort)[:, None]


def deviances(law: Compound, observed: Observed, trend: Array) -> Columns:
    """[N, 1] each."""
    found = {}
    for name, mean in (("deviance", law.moments().mean), ("deviance_of_trend", trend)):
        rows = family_scores.Rows(observed.values[:, 0], mean[:, 0], law.effort)
        found[name] = family_scores.deviances(law.family, law.values, rows)[:, None]
    return found


def judged(
    law: Law, terms: Columns, observed: Observed, trend: Array, rng: np.random.Generator
) -> Columns:
    """As for normal data. But an interval of whole numbers covers more than it claims, and for 0/1
    data nearly all. So `covered` goes by the randomised `pit`, which can show a fault."""
    pit, (lower, upper) = scores.pit(law, observed, rng), INTERVAL
    found = baselines.judged(law, terms, observed, trend)
    return {"pit": pit, **found, "covered": (lower <= pit) & (pit <= upper)}
