"""Named, constrained parameters, and the flat vector of raw numbers that optimisers move."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import logit

from deepspat_cli.backend import Tensor, constant, tf, whole_on_a_gpu
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError
from deepspat_cli.options import suggest

Group = Literal["covariance", "warp", "variance"]
Values = Mapping[str, Tensor]
Strengths = Mapping[str, float]


@dataclass(frozen=True)
class Interval:
    """An open interval, which may be the line or a half-line, as the image of the real line."""

    low: float = -math.inf
    high: float = math.inf

    def constrain(self, raw: Tensor) -> Tensor:
        if math.isfinite(self.high):
            return self.low + (self.high - self.low) * tf.sigmoid(raw)
        return self.low + tf.exp(raw) if math.isfinite(self.low) else raw

    def unconstrain(self, value: Array | float) -> Array:
        value = np.asarray(value, dtype=float)
        if math.isfinite(self.high):
            return logit((value - self.low) / (self.high - self.low))
        return np.log(value - self.low) if math.isfinite(self.low) else value

    def derivative(self, value: float) -> float:
        """The derivative of `constrain` where it gives `value`."""
        if math.isfinite(self.high):
            return (value - self.low) * (self.high - value) / (self.high - self.low)
        return value - self.low if math.isfinite(self.low) else 1.0


REAL = Interval()
POSITIVE = Interval(0.0)


@dataclass(frozen=True)
class Parameter:
    """A number that is reported to the user, or a vector of weights that is not."""

    name: str
    value: Array | float
    """The starting or held value, on the model's inner scale."""
    interval: Interval = REAL
    unit: float = 1.0
    """What one on the inner scale is in the data's units."""
    group: Group = "covariance"
    """Which learning rate it takes."""
    penalty_group: str | None = None
    """Parameters of one group share a Gaussian prior on their raw values, centred on zero."""
    held: bool = False
    in_response_units: bool = False
    """Whether it is on the scale of a response, which a transform changes."""
    may_be_zero: bool = False
    """Whether it can be held at zero, which lies outside its interval."""

    @property
    def reported(self) -> bool:
        return np.ndim(self.value) == 0

    def set(self, value: float, section: str, held: bool) -> Parameter:
        """A copy that starts, or is held, at `value` in the data's units."""
        inner, (low, high) = value / self.unit, (self.interval.low, self.interval.high)
        on_edge = inner == high or (self.may_be_zero and 0 <= inner <= low)
        if not (low < inner < high or (held and on_edge)):
            above = f"above {low * self.unit:g}"
            bounds = above if math.isinf(high) else f"{above} and below {high * self.unit:g}"
            raise InputError(f"{section}.{self.name} is {value:g}; give a value {bounds}")
        return replace(self, value=inner, held=held)


class Parameters:
    """A model's parameters. Those that are not held lie end to end in one raw vector."""

    def __init__(self, parameters: Iterable[Parameter]) -> None:
        self.by_name = {parameter.name: parameter for parameter in parameters}
        self.free = [parameter for parameter in self.by_name.values() if not parameter.held]
        self._sizes = [int(np.size(parameter.value)) for parameter in self.free]
        self.size = sum(self._sizes)
        # Of each raw entry. The penalty group is "" where there is none.
        self.names = self._spread([p.name for p in self.free], str)
        self.groups = self._spread([p.group for p in self.free], str)
        self.penalty_groups = self._spread([p.penalty_group or "" for p in self.free], str)
        self.reported = self._spread([p.reported for p in self.free], bool)

    def updated(self, values: Mapping[str, float], section: str, held: bool) -> Parameters:
        """A copy with the values that a `section` of the spec gives, in the data's units."""
        changed = dict(self.by_name)
        known = [name for name, parameter in changed.items() if parameter.reported]
        for name, value in values.items():
            if name not in known:
                raise InputError(
                    f"{section}: '{name}' is not a parameter that this model can be given; "
                    + suggest(name, known)
                )
            changed[name] = changed[name].set(value, section, held)
        return Parameters(changed.values())

    def pack(self, named: Mapping[str, Array] | None = None) -> Array:
        """The raw vector with the pieces in `named`, and starting values for the rest."""
        named = named or {}
        pieces = [named.get(p.name, p.interval.unconstrain(p.value)) for p in self.free]
        return np.concatenate([np.empty(0), *map(np.ravel, pieces)])

    def unpack(self, raw: Array) -> dict[str, Array]:
        """The raw vector's pieces by name, which `pack` of a related model accepts."""
        pieces = np.split(raw, np.cumsum(self._sizes))
        return {p.name: piece for p, piece in zip(self.free, pieces, strict=False)}

    def vectors(self) -> list[str]:
        """The names of the vectors of weights that are fitted."""
        return sorted(p.name for p in self.free if not p.reported)

    def assigned(self, raw: Array, name: str, value: float) -> Array:
        """`raw` with the parameter `name` at `value` on the inner scale, unless it is held."""
        return np.where(self.names == name, self.by_name[name].interval.unconstrain(value), raw)

    def scaled(self, raw: Array, name: str, by: float) -> Array:
        """`raw` with the parameter `name` multiplied `by` a factor, unless it is held."""
        return self.assigned(raw, name, by * float(self.constrain(raw)[name]))

    @whole_on_a_gpu
    def constrain(self, raw: Tensor) -> dict[str, Tensor]:
        """Every parameter's value on the inner scale."""
        values = {p.name: constant(p.value) for p in self.by_name.values() if p.held}
        pieces = tf.split(constant(raw), self._sizes) if self.free else []
        for p, piece in zip(self.free, pieces, strict=True):
            values[p.name] = p.interval.constrain(tf.reshape(piece, np.shape(p.value)))
        return values

    def constrain_only(self, raw: Tensor, names: Iterable[str]) -> dict[str, Tensor]:
        """As `constrain`, for some single numbers. Outside a graph that is much quicker."""
        values, raw = {}, constant(raw)
        for p in map(self.by_name.__getitem__, names):
            entry = np.argmax(self.names == p.name) if not p.held else None
            values[p.name] = (
                constant(p.value) if p.held else p.interval.constrain(tf.gather(raw, entry))
            )
        return values

    def precision(self, strengths: Strengths) -> Array:
        """The prior precision of each raw entry, given the strength (1 / sd) of some groups."""
        return np.array([strengths.get(name, 0.0) ** 2 for name in self.penalty_groups])

    def table(self, raw: Array, covariance: Array) -> pd.DataFrame:
        """`name, estimate, std_error` in the data's units; `covariance` is of the reported raws."""
        raw_errors = dict(zip(self.names[self.reported], np.diag(covariance) ** 0.5, strict=True))
        values, rows = self.constrain(raw), []
        for name, p in self.by_name.items():
            if p.reported:
                value = float(values[name])
                error = raw_errors.get(name, np.nan) * p.interval.derivative(value)
                rows.append((name, value * p.unit, error * p.unit))
        return pd.DataFrame(rows, columns=["name", "estimate", "std_error"])

    def _spread(self, labels: list, kind: type) -> Array:
        return np.repeat(np.array(labels, dtype=kind), np.array(self._sizes, dtype=int))
