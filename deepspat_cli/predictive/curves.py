"""Smooth increasing maps of a response, each over the range of its data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import boxcox, exprel, inv_boxcox

from deepspat_cli.data.dataset import Array


@dataclass(frozen=True)
class Line:
    """t = y"""

    def forward(self, y: Array) -> Array:
        return y

    def inverse(self, t: Array) -> Array:
        return t

    def log_derivative(self, y: Array) -> Array:
        return np.zeros_like(y)


@dataclass(frozen=True)
class Power:
    """t = (u^power - 1) / power, or log u for a power of zero, where u = (y + shift) / unit."""

    power: float
    shift: float
    unit: float
    """A typical value, which keeps u^power clear of rounding error."""

    def forward(self, y: Array) -> Array:
        return boxcox((y + self.shift) / self.unit, self.power)

    def inverse(self, t: Array) -> Array:
        return self.unit * inv_boxcox(t, self.power) - self.shift

    def log_derivative(self, y: Array) -> Array:
        return (self.power - 1) * np.log((y + self.shift) / self.unit) - np.log(self.unit)


@dataclass(frozen=True)
class Spline:
    """log t'(y) is linear between `nodes`, so t and its inverse have closed forms."""

    nodes: Array
    log_derivatives: Array

    def forward(self, y: Array) -> Array:
        piece = _piece(self.nodes, y)
        return self._heights[piece] + self._rise(piece, y - self.nodes[piece])

    def inverse(self, t: Array) -> Array:
        piece = _piece(self._heights, t)
        tangent = (t - self._heights[piece]) / self._derivatives[piece]
        rate = self._rates[piece]
        return self.nodes[piece] + np.log1p((rate * tangent).clip(-1 + 1e-16)) / rate

    def log_derivative(self, y: Array) -> Array:
        return np.interp(y, self.nodes, self.log_derivatives)

    @cached_property
    def _derivatives(self) -> Array:
        return np.exp(self.log_derivatives)

    @cached_property
    def _rates(self) -> Array:
        """Of the log derivative on each piece. None is quite zero, so that it can divide."""
        changes = np.diff(self.log_derivatives)
        return np.where(changes == 0, 1e-100, changes) / np.diff(self.nodes)

    @cached_property
    def _heights(self) -> Array:
        """t at the nodes."""
        return np.r_[0, np.cumsum(self._rise(np.arange(len(self._rates)), np.diff(self.nodes)))]

    def _rise(self, piece: Array, run: Array) -> Array:
        return self._derivatives[piece] * run * exprel(self._rates[piece] * run)


def _piece(ends: Array, values: Array) -> Array:
    return np.searchsorted(ends[1:-1], values, side="right")


Curve = Line | Power | Spline
"""Each has `forward`, `inverse` and `log_derivative`."""
CURVES: dict[str, type] = {"line": Line, "power": Power, "spline": Spline}
"""By the names under which runs store them."""
