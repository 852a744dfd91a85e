"""The basis functions of fixed-rank kriging, and a process whose covariance is between them."""

from __future__ import annotations

from dataclasses import dataclass, fields
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant, indexes, tf
from deepspat_cli.covariance.kernel import NOISE
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.components.inputs import Inputs, Warped
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.training.parameters import Values

RADIUS = 2
"""Of a basis function, in knot spacings."""


class Basis(NamedTuple):
    """The functions that lie over each row. Both are [..., 4^D]."""

    index: Tensor
    values: Tensor


class Lattice(NamedTuple):
    """`side` knots along each axis, reaching 1 / side beyond the box."""

    side: int
    dims: int

    @classmethod
    def of(cls, functions: int, dims: int) -> Lattice:
        return cls(round(functions ** (1 / dims)), dims)

    @property
    def size(self) -> int:
        return self.side**self.dims

    @property
    def line(self) -> Array:
        return np.linspace(-0.5 - 1 / self.side, 0.5 + 1 / self.side, self.side)

    @property
    def knots(self) -> Array:
        """[D, K]"""
        return np.array(list(product(self.line, repeat=self.dims))).T

    def basis(self, features: Tensor) -> Basis:
        """The bisquares (1 - (distance / radius)^2)^2 at `features` [..., F]."""
        place = (features[..., None, : self.dims] - self.line[0]) / (self.line[1] - self.line[0])
        offsets = np.array(list(product(range(1 - RADIUS, RADIUS + 1), repeat=self.dims)), float)
        knot = tf.stop_gradient(tf.floor(place)) + offsets
        exists = tf.reduce_all((knot >= 0) & (knot < self.side), -1)
        values = tf.square(tf.nn.relu(1 - tf.reduce_sum(tf.square(place - knot), -1) / RADIUS**2))
        index = tf.reduce_sum(knot * float(self.side) ** np.arange(self.dims)[::-1], -1)
        zero = constant(0.0)
        index, values = tf.where(exists, index, zero), tf.where(exists, values, zero)
        return Basis(indexes(index), values)


@dataclass(frozen=True, kw_only=True)
class BasisProcess(Process):
    """Rows keep their place in the warped box, and the knots' features follow theirs."""

    lattice: Lattice

    @classmethod
    def on(cls, lattice: Lattice, process: Process) -> BasisProcess:
        return cls(**_parts(process), lattice=lattice)

    def without_basis(self) -> Process:
        return Process(**_parts(self))

    @property
    def extra_rows(self) -> int:
        return self.lattice.size + super().extra_rows

    def features(self, values: Values, inputs: Inputs, warped: Warped) -> Tensor:
        rows = self.columns(values, inputs, warped)
        rows[: self.lattice.dims] = tf.unstack(tf.gather(warped.sites, inputs.site, axis=1))

        places, number = constant(self.lattice.knots), tf.range(self.lattice.size, dtype=tf.int64)
        like_the_first = tf.nest.map_structure(lambda each: tf.gather(each, 0 * number), inputs)
        at_knots = like_the_first._replace(sites=places, site=number)
        knots = self.columns(values, at_knots, warped._replace(sites=places))
        knots[NOISE] *= 0
        return self.kernel.padded(tf.concat([tf.stack(rows, -1), tf.stack(knots, -1)], 0))


def _parts(process: Process) -> dict[str, Any]:
    return {field.name: getattr(process, field.name) for field in fields(Process)}
