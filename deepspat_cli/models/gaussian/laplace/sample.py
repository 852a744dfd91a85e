"""The training rows under their family, as a function of their latent values.

The search for those goes step by step in NumPy, so this stays on the host beside it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, compiled, constant, on_the_host, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.families import Family
from deepspat_cli.models.gaussian.inference.propagation import Working
from deepspat_cli.models.gaussian.laplace.process import LatentProcess
from deepspat_cli.models.gaussian.observations import Observations, PseudoData
from deepspat_cli.training.parameters import Parameter, Parameters, Values

VANISHING_WEIGHT = 1e-10
"""Is added to every weight, so that it can divide."""
LEAST_WEIGHT = 1e-6
"""Of a pseudo-observation, whose variance must leave the nugget some digits."""


class Expansion(NamedTuple):
    """[N] each: a row's log kernel about its latent value, on the standard scale."""

    log_kernel: Array
    score: Array
    curvature: Array
    """Minus the second derivative."""
    weight: Array
    """The same, unless the family gives a weight in its place."""
    weight_slope: Array


def working_of(observations: Observations) -> Working:
    assert observations.pseudo
    return Working(observations.columns[:, 0], 1 / observations.pseudo.variance)


def with_pseudo(observations: Observations, working: Working) -> Observations:
    shift = working.response - observations.values
    return replace(observations, pseudo=PseudoData(shift, 1 / working.weight, 0 * shift))


class _Rows(NamedTuple):
    y: Tensor  # [N]
    effort: Tensor  # [N]
    centre: Tensor
    spread: Tensor


@dataclass(frozen=True)
class Sample:
    """At given values of the family's parameters."""

    process: LatentProcess
    observations: Observations
    values: Values
    """In the data's units."""

    @classmethod
    @on_the_host()
    def at(
        cls, process: LatentProcess, parameters: Parameters, raw: Array, observations: Observations
    ) -> Sample:
        named = parameters.unpack(raw)
        values = {
            each.name: _value(parameters.by_name[each.name], named) for each in process.of_family
        }
        return cls(process, observations, process.family_values(values))

    @property
    def effort(self) -> Array:
        return self.observations.data.efforts[self.observations.row]

    @functools.cached_property
    @on_the_host()
    def numbers(self) -> dict[str, float]:
        """`values`, for NumPy."""
        return {name: float(value) for name, value in self.values.items()}

    @on_the_host()
    def expansion(self, latent: Array) -> Expansion:
        graph = _graphs(self.process.family).expansion
        return Expansion(*graph(self._rows, constant(latent), self.values).numpy())

    @on_the_host()
    def log_constant(self) -> Tensor:
        return _graphs(self.process.family).log_constant(self._rows, self.values)

    @on_the_host()
    def scores(self, latent: Array, of_weight: Array, of_score: Array) -> dict[str, Array]:
        """[N] for each of the family's parameters: a row's derivative in it of

        -log density + `of_weight` weight + `of_score` score.
        """
        if not self.values:
            return {}
        vectors = map(constant, (latent, of_weight, of_score))
        scores = _graphs(self.process.family).scores(self._rows, self.values, *vectors)
        return {name: each.numpy() for name, each in scores.items()}

    def start(self) -> Working:
        """The rows' pseudo-observations. Failing those, each row measures the latent value that
        suits it, with the weight that it has at the centre of the data."""
        if self.observations.pseudo:
            return working_of(self.observations)
        peak = self.process.family.peak(self.observations.measured, self.effort, self.numbers)
        weight = self.expansion(np.zeros(len(peak))).weight
        return Working(self.process.scales.values(peak), weight.clip(LEAST_WEIGHT))

    @functools.cached_property
    def _rows(self) -> _Rows:
        centre, spread = self.process.scales.values
        return _Rows(*map(constant, (self.observations.measured, self.effort, centre, spread)))


def in_raw(parameters: Parameters, sample: Sample, scores: dict[str, Array]) -> list[Array]:
    """`Sample.scores` in the raw entries of the family, without any that are held."""
    return [
        score * each.unit * each.interval.derivative(sample.numbers[name] / each.unit)
        for name, score in scores.items()
        if not (each := parameters.by_name[name]).held
    ]


def _value(parameter: Parameter, named: dict[str, Array]) -> Tensor:
    if parameter.held:
        return constant(parameter.value)
    return parameter.interval.constrain(constant(named[parameter.name][0]))


class _Derivatives(NamedTuple):
    expansion: Callable
    log_constant: Callable
    scores: Callable


@functools.cache
def _graphs(family: Family) -> _Derivatives:
    functions = (expansion, _log_constant, _scores)
    return _Derivatives(*(compiled(functools.partial(function, family)) for function in functions))


def expansion(family: Family, rows: _Rows, latent: Tensor, values: Values) -> Tensor:
    """[5, N], as the fields of an `Expansion`."""
    with tf.GradientTape() as tape:
        tape.watch(latent)
        log_kernel, score, curvature, weight = _derivatives(family, rows, latent, values)
    slope = tape.gradient(weight, latent, unconnected_gradients="zero")
    return tf.stack([log_kernel, score, curvature, weight, slope])


def _derivatives(family: Family, rows: _Rows, latent: Tensor, values: Values) -> list[Tensor]:
    with tf.GradientTape() as second:
        second.watch(latent)
        with tf.GradientTape() as first:
            first.watch(latent)
            on_link = rows.centre + rows.spread * latent
            log_kernel = family.log_kernel(
                rows.y, family.link.for_the_kernel(on_link), rows.effort, values
            )
        score = first.gradient(log_kernel, latent)
    curvature, stated = -second.gradient(score, latent), family.weight(rows.y, on_link, values)
    # Without the link's own bend, which could make it negative, as in Gauss-Newton's method.
    straight = curvature + score * rows.spread * family.link.bend(on_link)
    weight = straight if stated is None else stated * rows.spread**2
    return [log_kernel, score, curvature, weight + VANISHING_WEIGHT]


def _log_constant(family: Family, rows: _Rows, values: Values) -> Tensor:
    return tf.reduce_sum(family.log_constant(rows.y, rows.effort, values))


def _scores(
    family: Family, rows: _Rows, values: Values, latent: Tensor, of_weight: Tensor, of_score: Tensor
) -> Values:
    """Each row gets a copy of the parameters, and so a derivative of its own."""
    copies = {name: value * tf.ones_like(latent) for name, value in values.items()}
    with tf.GradientTape() as tape:
        tape.watch(copies)
        log_kernel, score, _, weight = _derivatives(family, rows, latent, copies)
        log_density = log_kernel + family.log_constant(rows.y, rows.effort, copies)
        total = of_weight * weight + of_score * score - log_density
    return tape.gradient(total, copies, unconnected_gradients="zero")
