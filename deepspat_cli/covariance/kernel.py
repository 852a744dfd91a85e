"""The stationary covariance between rows that are described by their features.

A kernel is a sum of products of factors, and each factor reads a few columns of the features.
Every parameter reaches the covariance through those columns: positions come divided by their
range, and standard deviations are loadings. So a solver needs the derivative in the features
alone, and serves any model without knowing of its parts.

The F columns are those of each factor in turn, then the parameters of the factors' tables, and
last the variance of the row's own error and the number of its response. A leading `...` stands
for any batch of matrices.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.backend import (
    Tensor,
    adopt,
    constant,
    fused,
    on_gpu,
    shortcuts_apply,
    tf,
    view,
    whole_on_a_gpu,
    worth_fusing,
)
from deepspat_cli.covariance import tables
from deepspat_cli.cpu.layout import CELLS, FACTOR, NOISE, RESPONSE, Form
from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.distance import squared_distance

FUSE_ABOVE = 1e7
"""The number of covariances from which compiling for a GPU repays its cost."""
RADIAL = (Form.EXPONENTIAL, Form.TABULATED)


class Factor(NamedTuple):
    form: Form
    size: int
    """Its number of columns."""
    shapes: int = 0
    """The number of its table's parameters. Two rows have the mean of theirs."""
    responses: int = 1
    """Its table has a run of cells for each two of so many responses."""
    labels_series: bool = False
    """Whether rows with the same label are one series through time or depth."""
    of_time: str = ""
    """If its columns depend on a row's time alone, a name. Factors of one name have the same."""


Products = tuple[tuple[Factor, ...], ...]


class Kernel(NamedTuple):
    """Its first factor is that of space, and its second that of time if it is `timed`."""

    products: Products
    responses: int = 1
    timed: bool = False
    fuse: bool = False
    """Compile with XLA, which is faster on a GPU but takes a second for each shape."""

    def sized(self, entries: float) -> Kernel:
        """The kernel that is quickest for a job of this many covariances in all."""
        return self._replace(fuse=bool(on_gpu() and worth_fusing(entries, FUSE_ABOVE)))

    @property
    def factors(self) -> list[Factor]:
        return [factor for product in self.products for factor in product]

    @property
    def layout(self) -> Any:
        """A `FACTOR` for each of `factors`, which says where its columns and its table are."""
        return _layout(self.products)

    @property
    def dims(self) -> int:
        return self.products[0][0].size

    @property
    def width(self) -> int:
        return sum(factor.size + factor.shapes for factor in self.factors) + len((NOISE, RESPONSE))

    def columns(self, *forms: Form, product: int = 0) -> list[int]:
        """Those of one `product`'s factors that have one of the `forms`."""
        factors = [factor for factor in self._placed(product) if factor.form in forms]
        return [column for factor in factors for column in range(factor.start, factor.stop)]

    def time_columns(self, *forms: Form, product: int = 0) -> list[int]:
        """Those of the `columns` that depend on the time alone."""
        factors = zip(self.products[product], self._placed(product), strict=True)
        of_time = [placed for factor, placed in factors if factor.of_time and factor.form in forms]
        return [column for factor in of_time for column in range(factor.start, factor.stop)]

    @property
    def of_place(self) -> Array:
        """[F]: a mask of the columns that are neither of the time alone nor of the noise."""
        mask = np.arange(self.width) != self.width + NOISE
        for factor, placed in zip(self.factors, self.layout, strict=True):
            mask[placed["start"] : placed["stop"]] = not factor.of_time
        return mask

    def at_one_time(self, features: Array) -> Array:
        """`features` [..., F] with no noise, and such that every factor of time is one."""
        ones = np.zeros(self.width)
        ones[self.layout["start"][[bool(factor.of_time) for factor in self.factors]]] = 1.0
        return features * self.of_place + ones

    def points(self, features: Tensor) -> Array:
        """[..., E]: the features in which the first product measures distance."""
        return np.asarray(features).take(self.columns(*RADIAL), axis=-1)

    @functools.cache  # noqa: B019  (a kernel is a small tuple)
    def alone(self, product: int) -> tuple[Kernel, list[int]]:
        """One `product` as a kernel, and the columns of the features that it takes."""
        placed, columns = self._placed(product), self.columns(*Form, product=product)
        columns += [f.shape_start + shape for f in placed for shape in range(f.shapes)]
        columns += [self.width + NOISE, self.width + RESPONSE]
        kernel = Kernel((self.products[product],), self.responses, self.timed and product == 0)
        return kernel, columns

    def only(self, product: int, features: Tensor, table: Tensor) -> tuple[Kernel, Tensor, Tensor]:
        """`alone`, with its part of the `features` and of the `table`."""
        placed, (kernel, columns) = self._placed(product), self.alone(product)
        cubics = table[placed[0].first_cell :] if Form.TABULATED in placed.form else table
        return kernel, tf.gather(features, columns, axis=-1), cubics

    def padded(self, features: Tensor) -> Tensor:
        """`features` [N, F] and one blank row, which is independent of all and has variance one.

        Index N thus fills out a matrix without changing its determinant or any solution.
        """
        return tf.concat([features, constant(np.eye(self.width)[[NOISE]])], 0)

    def between(self, first: Tensor, second: Tensor, table: Tensor) -> Tensor:
        """[..., n, m]: the noise-free covariance of `first` [..., n, F] and `second`."""
        if shortcuts_apply():
            from deepspat_cli.cpu import kernel

            return adopt(kernel.between(self.layout, *map(view, (first, second, table))))
        run = _fused_between if self.fuse else _whole_between
        return run(self, self._split(first), self._split(second), table)

    def within(self, features: Tensor, table: Tensor) -> Tensor:
        """[..., n, n]: the covariance of the observations `features` [..., n, F]."""
        if shortcuts_apply():
            from deepspat_cli.cpu import kernel

            return adopt(kernel.within(self.layout, view(features), view(table)))
        matrix = self.between(features, features, table)
        return tf.linalg.set_diag(matrix, tf.linalg.diag_part(matrix) + features[..., NOISE])

    def pull_back(self, features: Tensor, table: Tensor, *gradient: Tensor) -> Tensor:
        """[..., n, F]: the gradient in `features`, given the gradient in `within`'s result.

        That `gradient` is a symmetric matrix, or two vectors u and v for (u v' + v u') / 2.
        """
        if shortcuts_apply() and [part.shape.rank for part in gradient] == [2]:
            from deepspat_cli.cpu import kernel

            return constant(kernel.pull_back(self.layout, *map(view, (features, table, *gradient))))
        run = _fused_pull_back if self.fuse else _whole_pull_back
        return tf.stack(run(self, self._split(features), table, gradient), -1)

    def _split(self, features: Tensor) -> list[Tensor]:
        return tf.unstack(features, self.width, axis=-1)

    def _placed(self, product: int) -> Any:
        first = sum(map(len, self.products[:product]))
        return self.layout[first : first + len(self.products[product])].view(np.recarray)


@functools.cache
def _layout(products: Products) -> Array:
    layout: list[tuple[int, ...]] = []
    start, cell = 0, 0
    shape_start = sum(factor.size for product in products for factor in product)
    for product in products:
        ends = len(layout), len(layout) + len(product) - 1
        for form, size, shapes, responses, *_ in product:
            layout.append((form, start, start + size, shape_start, shapes, cell, responses, *ends))
            start, shape_start = start + size, shape_start + shapes
            cell += CELLS * responses**2 * (form == Form.TABULATED)
    return np.array(layout, dtype=FACTOR)


def _between(kernel: Kernel, first: list[Tensor], second: list[Tensor], table: Tensor) -> Tensor:
    a, b = [column[..., :, None] for column in first], [column[..., None, :] for column in second]
    products = (kernel._placed(number) for number in range(len(kernel.products)))
    return sum(math.prod(_value(factor, a, b, table) for factor in each) for each in products)


def _value(factor: Any, a: list[Tensor], b: list[Tensor], table: Tensor) -> Tensor:
    pairs = [(a[column], b[column]) for column in range(factor.start, factor.stop)]
    if factor.form == Form.SAME:
        (a_sd, b_sd), (a_label, b_label) = pairs
        return tf.where(a_label == b_label, a_sd * b_sd, constant(0.0))
    if factor.form == Form.DOT:
        return tf.add_n([x * y for x, y in pairs])
    squared = squared_distance(x - y for x, y in pairs)
    if factor.form == Form.EXPONENTIAL:
        return tf.exp(-tf.sqrt(squared))
    start = int(factor.first_cell)
    if factor.responses > 1:
        start += CELLS * tf.cast(a[RESPONSE] * float(factor.responses) + b[RESPONSE], tf.int64)
    shape = a[factor.shape_start : factor.shape_start + factor.shapes]
    return tables.look_up(table, squared, start, [column / 2 for column in shape])


def _pull_back(
    kernel: Kernel, columns: list[Tensor], table: Tensor, gradient: Sequence[Tensor]
) -> list[Tensor]:
    if len(gradient) == 2:
        u, v = gradient
        twice, diagonal = u[..., None] * v[..., None, :] + v[..., None] * u[..., None, :], u * v
    else:
        twice, diagonal = 2 * gradient[0], tf.linalg.diag_part(gradient[0])
    # By symmetry, the gradient through both arguments is twice that through the first.
    other = [tf.stop_gradient(column) for column in columns]
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(columns[:NOISE])
        covariance = _between(kernel, columns, other, table)
    in_columns = tape.gradient(covariance, columns, twice, unconnected_gradients="zero")
    in_columns[NOISE] = diagonal
    return in_columns


_fused_between, _fused_pull_back = fused(_between), fused(_pull_back)
_whole_between, _whole_pull_back = whole_on_a_gpu(_between), whole_on_a_gpu(_pull_back)
