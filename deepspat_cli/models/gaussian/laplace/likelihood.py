"""Laplace's approximation to the likelihood, and its gradient.

With f the mode of the field and W the rows' weights there, the loss is

    -log p(y | X beta + f) + f' K^-1 f / 2 + log|I + K W| / 2.

The first two terms are level in f. The third is not: its gradient in the latent values is
s = diag((K^-1 + W)^-1) W' / 2. The mode solves score = K^-1 f, so with C the rows' curvature and
t = (K^-1 + C)^-1 s, its move adds to the gradient that of t' (score - K^-1 f) with f held.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.laplace.mode import Mode, find_mode
from deepspat_cli.models.gaussian.laplace.prior import Prior, PriorOf
from deepspat_cli.models.gaussian.laplace.process import LatentProcess
from deepspat_cli.models.gaussian.laplace.sample import Sample, Working, in_raw
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.field import Field

TOLERANCE = 1e-7
"""Of the solution for t."""

Prepare = Callable[[Field, Array], PriorOf]
"""Chooses any neighbours, to suit a field and the rows' weights."""


class LaplaceLikelihood:
    """The negative log-likelihood, as an objective.

    Every search for the mode starts from the stand-ins of `observations`, and not from the last
    mode. So a loss does not depend on those before it, and a resumed fit retraces its steps.
    """

    def __init__(
        self, features: FeatureMap, observations: Observations, prepare: Prepare, raw: Array
    ) -> None:
        """For points near `raw`."""
        self.features, self.observations = features, observations
        self.process = cast(LatentProcess, features.process)
        self._inputs = self.process.inputs(replace(observations, stand_ins=None))
        self._last: tuple[Array, tuple[float, Array]] | None = None
        self._prior_of = prepare(features.field(raw, self._inputs), self.sample(raw).start().weight)
        self.start_from(raw)

    def __call__(self, raw: Array) -> tuple[float, Array]:
        if self._last is None or not np.array_equal(self._last[0], raw):
            with np.errstate(all="ignore"):  # a step too far gives a loss that is not finite
                self._last = (raw.copy(), self._evaluate(raw))
        return self._last[1]

    def loss(self, raw: Array) -> float:
        return self(raw)[0]

    def gradient(self, raw: Array) -> Array:
        return self(raw)[1]

    def prior(self, raw: Array) -> Prior:
        return self._prior_of(self.features.field(raw, self._inputs))

    def sample(self, raw: Array) -> Sample:
        return Sample.at(self.process, self.features.parameters, raw, self.observations)

    def beta(self, raw: Array) -> Array:
        return raw[self.process.in_trend(self.features.parameters)]

    def start_from(self, raw: Array) -> None:
        """Give `observations` the stand-ins of the mode at `raw`, if there is one."""
        sample = self.sample(raw)
        with np.errstate(all="ignore"):
            mode = self._mode(self.prior(raw), sample, raw)
        working = Working.at(mode.latent, mode.local) if mode else sample.start()
        self.observations, self._last = working.standing_for(self.observations), None

    def _mode(self, prior: Prior, sample: Sample, raw: Array) -> Mode | None:
        trend = self.observations.design @ self.beta(raw)
        return find_mode(prior, sample, trend, sample.start())

    def _evaluate(self, raw: Array) -> tuple[float, Array]:
        prior, sample, parameters = self.prior(raw), self.sample(raw), self.features.parameters
        if (mode := self._mode(prior, sample, raw)) is None:
            return math.nan, np.full(len(raw), np.nan)
        local, precision = mode.local, prior(mode.local.weight)
        loss = mode.loss + precision.log_determinant() / 2 - sample.log_constant()

        in_weight = precision.variances() / 2
        t = precision.solve(in_weight * local.weight_slope, TOLERANCE, local.curvature)
        in_features = precision.gradient(mode.field, mode.field / 2 - t)
        gradient = self.features.pull_back(raw, self._inputs, in_features).numpy()
        gradient[self.process.in_trend(parameters)] = (
            t[1] - local.score
        ) @ self.observations.design
        scores = sample.scores(mode.latent, of_weight=in_weight, of_score=t[0])
        gradient[self.process.in_family(parameters)] = in_raw(parameters, sample, scores).sum(1)
        return loss, gradient
