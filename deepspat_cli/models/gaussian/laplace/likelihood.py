"""The likelihood of a latent field's parameters, in two approximations, and its gradient.

With f the mode of the field and W the rows' weights there, Laplace's loss is

    -log p(y | X beta + f) + f' K^-1 f / 2 + log|I + K W| / 2.

The first two terms are level in f. The third is not: its gradient in the latent values is
s = diag((K^-1 + W)^-1) W' / 2. The mode solves score = K^-1 f, so with C the rows' curvature and
t = (K^-1 + C)^-1 s, its move adds to the gradient that of t' (score - K^-1 f) with f held.

That of expectation propagation has the mean and the weights of its pseudo-observations for f and
W, and their `Sweep.log_factors` for the rows' kernels. It is level in the pseudo-observations, so
its gradient is that with them held.
"""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, NamedTuple, cast

import numpy as np

from deepspat_cli.backend import constant, on_the_host, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference.propagation import Working
from deepspat_cli.models.gaussian.inference.reml import Evaluation, Likelihood
from deepspat_cli.models.gaussian.laplace.low_rank import LowRank, with_terms
from deepspat_cli.models.gaussian.laplace.mode import at_the_mode, find_mode
from deepspat_cli.models.gaussian.laplace.prior import Pair, Precision, Prior, PriorOf
from deepspat_cli.models.gaussian.laplace.process import LatentProcess
from deepspat_cli.models.gaussian.laplace.propagation import (
    SETTLED,
    family_scores,
    propagated,
    sweep_at,
)
from deepspat_cli.models.gaussian.laplace.sample import Sample, in_raw, with_pseudo
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.training import curvature

TOLERANCE = 1e-7
"""Of the solution for t."""
FAR_OFF = 0.2
"""In simulations `LaplaceLikelihood.error` was below 0.16 at every sound peak, and above 0.6 at
every false one."""
FOR_DIFFERENCES = 1e-8
"""How well propagation must settle for its gradient to be differenced."""

Prepare = Callable[[Field, Array], PriorOf]
"""Chooses any neighbours, to suit a field and the rows' weights."""


class _Terms(NamedTuple):
    """A loss without the family's constant, and what gives the gradient of the whole."""

    loss: float
    precision: Precision
    first: Pair
    second: Pair
    """As the arguments of `Precision.gradient`."""
    in_trend: Array
    """[N]: in each row's."""
    in_family: dict[str, Array]


class LatentLikelihood(Likelihood):
    """The negative log-likelihood and `LatentProcess.penalty`, as an objective.

    Every search for pseudo-observations starts from those of `observations`, not from the last.
    So a loss does not depend on those before it, and a resumed fit retraces its steps.
    """

    name: ClassVar[str]
    """As model.approximation."""

    def __init__(
        self, features: FeatureMap, observations: Observations, prepare: Prepare, raw: Array
    ) -> None:
        """For points near `raw`."""
        self.features, self.observations = features, observations
        self.process = cast(LatentProcess, features.process)
        fitted = np.array(self.process.trend_names)[observations.terms]
        self.in_trend = np.isin(features.parameters.names, fitted)
        """A mask of the raw entries that are the coefficients of `observations.fixed_design`."""
        self._inputs = self.process.inputs(replace(observations, pseudo=None))
        self._prior_of = prepare(features.field(raw, self._inputs), self.sample(raw).start().weight)
        self.start_from(raw)

    def hessian(self, raw: Array, entries: Array) -> Array:
        """In the masked `entries`, where the pseudo-observations are those of `raw`."""
        return curvature.hessian(self, raw, entries)

    def prior(self, raw: Array, field: Field | None = None) -> Prior:
        with on_the_host():
            penalty = np.asarray(self.observations.penalty(self.features.parameters, raw))
        of_field = self._prior_of(field or self.features.field(raw, self._inputs))
        return with_terms(of_field, self.observations.design, penalty)

    def sample(self, raw: Array) -> Sample:
        return Sample.at(self.process, self.features.parameters, raw, self.observations)

    def beta(self, raw: Array) -> Array:
        """[Q], with zeros for the penalised coefficients, which are part of the prior."""
        beta = np.zeros(len(self.observations.terms))
        beta[~self.observations.is_penalised] = raw[self.in_trend]
        return beta

    def trend(self, raw: Array) -> Array:
        return self.observations.design @ self.beta(raw)

    def start_from(self, raw: Array) -> None:
        """Give `observations` the pseudo-observations of `raw`, if they can be found."""
        sample = self.sample(raw)
        with np.errstate(all="ignore"):
            working = self._working(self.prior(raw), sample, self.trend(raw)) or sample.start()
        self.observations, self._last = with_pseudo(self.observations, working), None

    @abstractmethod
    def _working(self, prior: Prior, sample: Sample, trend: Array) -> Working | None: ...

    @abstractmethod
    def _terms(self, prior: Prior, sample: Sample, trend: Array) -> _Terms | None: ...

    @np.errstate(all="ignore")  # a step too far gives a loss that is not finite
    def evaluate(self, raw: Array) -> Evaluation:
        sample, parameters = self.sample(raw), self.features.parameters
        field, pull_back = self.features.forward(raw, self._inputs)
        if (result := self._terms(self.prior(raw, field), sample, self.trend(raw))) is None:
            return Evaluation(math.nan, constant(raw * np.nan))
        loss, precision, first, second, in_trend, in_family = result
        gradient = pull_back(precision.gradient(first[None], second[None])).numpy()
        gradient[self.in_trend] = in_trend @ self.observations.fixed_design
        in_family_raw = in_raw(parameters, sample, in_family)
        gradient[self.process.in_family(parameters)] = [scores.sum() for scores in in_family_raw]
        if isinstance(precision, LowRank):
            gradient += self._through_terms(raw, precision.in_penalty(first, second))
        penalty, in_penalty = self.process.penalty(parameters, raw)
        with on_the_host():
            loss += penalty - float(sample.log_constant())
            return Evaluation(loss, constant(gradient + in_penalty))

    @on_the_host()
    def _through_terms(self, raw: Array, in_terms: Array) -> Array:
        """The gradient in `raw`, given that in the penalties of the penalised terms."""
        with tf.GradientTape() as tape:
            tape.watch(watched := constant(raw))
            of_terms = self.observations.penalty(self.features.parameters, watched)
            of_terms = of_terms[self.observations.is_penalised]
        slices = tape.gradient(of_terms, watched, constant(in_terms), unconnected_gradients="zero")
        return tf.convert_to_tensor(slices).numpy()


class LaplaceLikelihood(LatentLikelihood):
    name = "laplace"

    def error(self, raw: Array) -> float:
        """How far the rows' kernels are from the normal ones that replace them, about `raw`:
        the sum of the sizes of the corrections, for each effective latent value."""
        prior, sample, trend = self.prior(raw), self.sample(raw), self.trend(raw)
        with np.errstate(all="ignore"):
            if (sweep := sweep_at(prior, sample, trend, sample.start())) is None:
                return math.nan
            at_mode = sample.expansion(trend + sweep.field[0]).log_kernel
            corrections = np.abs(sweep.log_factors() - at_mode)
        return float(corrections.sum() / max(sweep.working.weight @ sweep.variance, 1.0))

    def _working(self, prior: Prior, sample: Sample, trend: Array) -> Working | None:
        return at_the_mode(prior, sample, trend)

    def _terms(self, prior: Prior, sample: Sample, trend: Array) -> _Terms | None:
        if (mode := find_mode(prior, sample, trend)) is None:
            return None
        local, precision = mode.local, prior(mode.local.weight)
        in_weight = precision.variances() / 2
        t = precision.solve(in_weight * local.weight_slope, TOLERANCE, local.curvature)
        return _Terms(
            loss=mode.loss + precision.log_determinant() / 2,
            precision=precision,
            first=mode.field,
            second=mode.field / 2 - t,
            in_trend=t[1] - local.score,
            in_family=sample.scores(mode.latent, of_weight=in_weight, of_score=t[0]),
        )


class PropagatedLikelihood(LatentLikelihood):
    """Several times as costly, and close to the truth where Laplace's is not."""

    name = "propagation"
    _settled = SETTLED

    def hessian(self, raw: Array, entries: Array) -> Array:
        closer = copy.copy(self)
        closer._settled = FOR_DIFFERENCES
        closer.start_from(raw)
        return curvature.hessian(closer, raw, entries)

    def _working(self, prior: Prior, sample: Sample, trend: Array) -> Working | None:
        start = sample.start() if self.observations.pseudo else at_the_mode(prior, sample, trend)
        sweep = propagated(prior, sample, trend, start, self._settled) if start else None
        return sweep.working if sweep else None

    def _terms(self, prior: Prior, sample: Sample, trend: Array) -> _Terms | None:
        if (sweep := propagated(prior, sample, trend, sample.start(), self._settled)) is None:
            return None
        (field, pull), precision = sweep.field, sweep.precision
        return _Terms(
            loss=(field @ pull + precision.log_determinant()) / 2 - sweep.log_factors().sum(),
            precision=precision,
            first=sweep.field,
            second=sweep.field / 2,
            in_trend=-pull,
            in_family=family_scores(sample, sweep.cavity),
        )


class RoughlyPropagatedLikelihood(PropagatedLikelihood):
    """For a pilot. The loss errs by about the rows times the square of `_settled`, which is still
    well within its tolerance."""

    _settled = 1e-3
