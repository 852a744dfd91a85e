"""The whole map from a response to the standard scale on which it is Gaussian, and back.

Over the range of the data it is a curve. Beyond, where nothing is known of the curve, it goes on
along its tangent, so that no prediction explodes. Towards a bound that no datum reaches the tangent
bends, as a logarithm does, so that values there are all but impossible. At a bound the way back is
cut off, which gives the bound a probability of its own.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.predictive.curves import CURVES, Curve, Line, Power


class Span(NamedTuple):
    low: float = -math.inf
    high: float = math.inf


UNBOUNDED = Span()
OVERSHOOT = 1.05
"""A bent tail heads for a point this many times as far away as the bound. So it does get there,
and the first zero in new data is unlikely but not impossible. A logarithm or a power heads for the
bound itself."""


class _Tail(NamedTuple):
    """The map beyond one `edge` of the curve, where the curve has this `height` and slope."""

    side: int
    edge: float
    height: float
    log_derivative: float
    room: float
    """From the edge to where the tail is heading, with its sign. Infinite if it is straight."""

    def forward(self, y: Array) -> Array:
        run = y - self.edge
        if math.isfinite(self.room):
            run = -self.room * self._log_of_room_left(y)
        return self.height + math.exp(self.log_derivative) * run

    def inverse(self, t: Array) -> Array:
        run = (t - self.height) / math.exp(self.log_derivative)
        if math.isfinite(self.room):
            return self.edge + self.room - self.room * np.exp(-run / self.room)
        return self.edge + run

    def log_derivative_at(self, y: Array) -> Array:
        return self.log_derivative - self._log_of_room_left(y)

    def _log_of_room_left(self, y: Array) -> Array:
        return np.log1p(((self.edge - y) / self.room).clip(-1 + 1e-16))


@dataclass(frozen=True)
class Transform:
    curve: Curve
    centre: float
    spread: float
    """These standardise the curve's values."""
    edges: Span = UNBOUNDED
    """Between which the curve holds."""
    bounds: Span = UNBOUNDED

    @property
    def is_linear(self) -> bool:
        return isinstance(self.curve, Line) and self.bounds == UNBOUNDED

    @property
    def is_log(self) -> bool:
        """Whether it is a logarithm, with no tangent above the data."""
        return isinstance(self.curve, Power) and math.isinf(self.edges.high)

    def standardising(self, values: Array) -> Transform:
        """The copy that gives `values` a mean of zero and an sd of one."""
        heights = self.curve.forward(values)
        return replace(self, centre=float(heights.mean()), spread=float(heights.std()))

    def forward(self, y: Array) -> Array:
        t = np.array(self.curve.forward(y.clip(*self.edges)))
        for tail in self._tails():
            beyond = tail.side * (y - tail.edge) > 0
            t[beyond] = tail.forward(y[beyond])
        return (t - self.centre) / self.spread

    def inverse(self, z: Array) -> Array:
        t, tails = self.centre + self.spread * z, self._tails()
        heights = {-1: -math.inf, 1: math.inf} | {tail.side: tail.height for tail in tails}
        y = np.array(self.curve.inverse(t.clip(heights[-1], heights[1])))
        for tail in tails:
            beyond = tail.side * (t - tail.height) >= 0
            y[beyond] = tail.inverse(t[beyond])
        return y.clip(*self.bounds)

    def log_derivative(self, y: Array) -> Array:
        logs = np.array(self.curve.log_derivative(y.clip(*self.edges)))
        for tail in self._tails():
            beyond = tail.side * (y - tail.edge) > 0
            logs[beyond] = tail.log_derivative_at(y[beyond])
        return logs - math.log(self.spread)

    def side_of_bound(self, y: Array) -> Array:
        """-1 where `y` is at the lower bound or below it, 1 likewise for the upper, and else 0."""
        return (y >= self.bounds.high).astype(np.int8) - (y <= self.bounds.low)

    def is_impossible(self, y: Array) -> Array:
        """Whether `y` is beyond a bound, or at one that the way back never reaches."""
        (low, high), (least, greatest) = self.bounds, self.edges
        beyond = (y < low) | (y > high)
        if self._overshoot > 1:
            return beyond
        return beyond | ((y == low) & (low < least)) | ((y == high) & (high > greatest))

    def arrays(self) -> dict[str, Array]:
        """What a run stores."""
        name = next(name for name, kind in CURVES.items() if isinstance(self.curve, kind))
        fields = asdict(self.curve)
        return {
            f"{name}.standard": np.array([self.centre, self.spread]),
            "edges": np.array(self.edges),
            "bounds": np.array(self.bounds),
            **{f"curve.{key}": np.atleast_1d(value) for key, value in fields.items()},
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Transform:
        name = next(name for name in CURVES if f"{name}.standard" in arrays)
        fields = {
            key.removeprefix("curve."): values if values.size > 1 else values.item()
            for key, values in arrays.items()
            if key.startswith("curve.")
        }
        centre, spread = arrays[f"{name}.standard"].tolist()
        edges, bounds = (Span(*arrays[key].tolist()) for key in ("edges", "bounds"))
        return cls(CURVES[name](**fields), centre, spread, edges, bounds)

    @property
    def _overshoot(self) -> float:
        return 1.0 if isinstance(self.curve, Power) else OVERSHOOT

    def _tails(self) -> list[_Tail]:
        return [
            _Tail(
                side,
                edge,
                height=self.curve.forward(np.array([edge])).item(),
                log_derivative=self.curve.log_derivative(np.array([edge])).item(),
                room=math.inf if bound == edge else self._overshoot * (bound - edge),
            )
            for side, edge, bound in zip((-1, 1), self.edges, self.bounds, strict=True)
            if math.isfinite(edge)
        ]
