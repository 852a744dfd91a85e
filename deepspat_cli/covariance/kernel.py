"""The stationary covariance between rows that are described by their features.

Every parameter reaches the covariance through the features: positions come divided by the range,
and standard deviations are in the loadings. So a solver needs the derivative in the features
alone, and serves space-time and multivariate data without knowing of them.

F is the number of features. A leading `...` stands for any batch of matrices.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from itertools import islice
from typing import NamedTuple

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
    worth_fusing,
)
from deepspat_cli.covariance import matern
from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.distance import squared_distance

FUSE_ABOVE = 1e7
"""The number of covariances from which compiling for a GPU repays its cost."""


class Correlation(Enum):
    """The family of the spatial correlation. The values are those of `scales` in run.json."""

    EXPONENTIAL = 0
    MATERN = 1
    TWO_SCALES = 2
    """The Matern and a long-range part."""

    @property
    def scales(self) -> int:
        return self.value

    @property
    def shapes(self) -> int:
        """Its number of parameters: a smoothness, and the share and ratio of a second range."""
        return (0, 1, 3)[self.value]


class Features(NamedTuple):
    """The columns of a matrix of features."""

    position: Sequence[Tensor]
    """D coordinates, in units of the range."""
    time: Sequence[Tensor]
    """None or one, in units of the time range."""
    loadings: Sequence[Tensor]
    """P numbers, whose dot product with another row's scales their covariance."""
    noise: Tensor
    """The variance of the row's own error."""
    site: Sequence[Tensor]
    """None, or the sd of its site's lasting effect and a number that only that site has."""
    shape: Sequence[Tensor]
    """The Matern's smoothness, and the share and the ratio of a second range, if it has them."""
    response: Tensor

    def pack(self) -> Tensor:
        """[..., F]"""
        return tf.stack(tf.nest.flatten(self), -1)


class Kernel(NamedTuple):
    """C(a, b) = (loadings_a . loadings_b) M(|position_a - position_b|) exp(-|time_a - time_b|).

    M is the exponential, or the Matern whose smoothness is the mean of the two rows'. With a
    site effect, two rows of one site add the product of their sds.
    """

    correlation: Correlation
    dims: int
    timed: bool = False
    responses: int = 1
    site_effect: bool = False
    vertical: bool = False
    """Whether the last of the `dims` is a depth or a height. A sphere has three without one."""
    fuse: bool = False
    """Compile with XLA, which is faster on a GPU but takes a second for each shape."""

    def sized(self, entries: float) -> Kernel:
        """The kernel that is quickest for a job of this many covariances in all."""
        return self._replace(fuse=bool(on_gpu() and worth_fusing(entries, FUSE_ABOVE)))

    @property
    def layout(self) -> tuple[int, int, int, int, int]:
        return self.dims, int(self.timed), self.responses, self.shapes, int(self.site_effect)

    @property
    def matern(self) -> bool:
        return self.correlation is not Correlation.EXPONENTIAL

    @property
    def shapes(self) -> int:
        return self.correlation.shapes

    @property
    def noise_column(self) -> int:
        return self.dims + self.timed + self.responses

    @property
    def width(self) -> int:
        return self.noise_column + 2 * self.site_effect + self.shapes + 2

    def split(self, features: Tensor) -> Features:
        columns = iter(tf.unstack(features, self.width, axis=-1))
        return Features(
            position=list(islice(columns, self.dims)),
            time=list(islice(columns, self.timed)),
            loadings=list(islice(columns, self.responses)),
            noise=next(columns),
            site=list(islice(columns, 2 * self.site_effect)),
            shape=list(islice(columns, self.shapes)),
            response=next(columns),
        )

    def points(self, features: Tensor) -> Array:
        """[..., E]: the features in which distance is measured, position and time."""
        return np.asarray(features)[..., : self.dims + self.timed]

    def padded(self, features: Tensor) -> Tensor:
        """`features` [N, F] and one blank row, which is independent of all and has variance one.

        Index N thus fills out a matrix without changing its determinant or any solution.
        """
        return tf.concat([features, constant(np.eye(self.width)[[self.noise_column]])], 0)

    def table(self, smoothness: Tensor, *nesting: Tensor) -> Tensor:
        """What the other methods need to know of the responses' `smoothness` [P]."""
        if not self.matern:
            return tf.zeros([1, 8], tf.float64)
        return matern.table(smoothness, self.dims, nesting)

    def height(self, smoothness: Tensor) -> Tensor:
        """The variance of a row whose loadings have length one."""
        return matern.height(smoothness, self.dims) if self.matern else tf.ones_like(smoothness)

    def between(self, first: Tensor, second: Tensor, table: Tensor) -> Tensor:
        """[..., n, m]: the noise-free covariance of `first` [..., n, F] and `second`."""
        if shortcuts_apply():
            from deepspat_cli.covariance import kernel_loops

            return adopt(kernel_loops.between(self.layout, *map(view, (first, second, table))))
        run = _fused_between if self.fuse else _between
        return run(self, self.split(first), self.split(second), table)

    def within(self, features: Tensor, table: Tensor) -> Tensor:
        """[..., n, n]: the covariance of the observations `features` [..., n, F]."""
        if shortcuts_apply():
            from deepspat_cli.covariance import kernel_loops

            return adopt(kernel_loops.within(self.layout, view(features), view(table)))
        matrix = self.between(features, features, table)
        return tf.linalg.set_diag(
            matrix, tf.linalg.diag_part(matrix) + features[..., self.noise_column]
        )

    def pull_back(self, features: Tensor, table: Tensor, *gradient: Tensor) -> Tensor:
        """[..., n, F]: the gradient in `features`, given the gradient in `within`'s result.

        That `gradient` is a symmetric matrix, or two vectors u and v for (u v' + v u') / 2.
        """
        if shortcuts_apply() and [part.shape.rank for part in gradient] == [2]:
            from deepspat_cli.covariance import kernel_loops

            return constant(
                kernel_loops.pull_back(self.layout, *map(view, (features, table, *gradient)))
            )
        run = _fused_pull_back if self.fuse else _pull_back
        return run(self, self.split(features), table, gradient).pack()


def _between(kernel: Kernel, first: Features, second: Features, table: Tensor) -> Tensor:
    a = tf.nest.map_structure(lambda column: column[..., :, None], first)
    b = tf.nest.map_structure(lambda column: column[..., None, :], second)
    covariance = _of_the_field(kernel, a, b, table)
    if not kernel.site_effect:
        return covariance
    (a_sd, a_label), (b_sd, b_label) = a.site, b.site
    return covariance + tf.where(a_label == b_label, a_sd * b_sd, constant(0.0))


def _of_the_field(kernel: Kernel, a: Features, b: Features, table: Tensor) -> Tensor:
    squared = squared_distance(x - y for x, y in zip(a.position, b.position, strict=True))
    lags = [tf.abs(s - t) for s, t in zip(a.time, b.time, strict=True)]
    scale = tf.add_n([x * y for x, y in zip(a.loadings, b.loadings, strict=True)])
    if not kernel.matern:
        return scale * tf.exp(-sum(lags, start=tf.sqrt(squared)))
    run = 0
    if kernel.responses > 1:
        run = tf.cast(a.response, tf.int64) * kernel.responses + tf.cast(b.response, tf.int64)
    correlation = matern.look_up(table, squared, run, [column / 2 for column in a.shape])
    return scale * (correlation * tf.exp(-lags[0]) if lags else correlation)


def _pull_back(
    kernel: Kernel, features: Features, table: Tensor, gradient: Sequence[Tensor]
) -> Features:
    if len(gradient) == 2:
        u, v = gradient
        twice, diagonal = u[..., None] * v[..., None, :] + v[..., None] * u[..., None, :], u * v
    else:
        twice, diagonal = 2 * gradient[0], tf.linalg.diag_part(gradient[0])
    # By symmetry, the gradient through both arguments is twice that through the first.
    other = tf.nest.map_structure(tf.stop_gradient, features)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(
            [features.position, features.time, features.loadings, features.site, features.shape]
        )
        covariance = _between(kernel, features, other, table)
    found = tape.gradient(covariance, features, twice, unconnected_gradients="zero")
    return found._replace(noise=diagonal)


_fused_between, _fused_pull_back = fused(_between), fused(_pull_back)
