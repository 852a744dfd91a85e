"""A process at some rows, and the space in which their neighbours are sought."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.backend import Tensor, constant, tf, view
from deepspat_cli.covariance.kernel import NOISE, Kernel
from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.geometry.neighbors import Index


class Field(NamedTuple):
    """The process at some rows, for given parameters."""

    kernel: Kernel
    features: Tensor
    """[N + 1, F]: the rows, and last the kernel's blank row."""
    table: Tensor

    @property
    def noise(self) -> Array:
        """[N]: the variance of each row's own error."""
        return self.features[:-1, NOISE].numpy()

    def sized(self, entries: float) -> Field:
        """With the kernel that is quickest for a job of this many covariances in all."""
        return self._replace(kernel=self.kernel.sized(entries))

    def with_more_noise(self, variance: Array) -> Field:
        """With `variance` [N] added to each row's own."""
        features = self.features.numpy()
        features[: len(variance), NOISE] += variance
        return self._replace(features=constant(features))

    def at_rows(self, rows: Array) -> Field:
        return self._replace(features=self.kernel.padded(tf.gather(self.features, rows)))

    def moved(self, change: Array) -> Field:
        """After a small `change` [N + 1, F] in the features, with the table that goes with it.

        That is so for one response, and a table that only the first factor has.
        """
        first, table = self.kernel.layout[0], self.table
        if (shapes := change[0, first["shape_start"] :][: first["shapes"]]).any():
            cubics = np.asarray(table).reshape(len(table), -1, 4)
            table = np.array(table)
            table[:, :4] += np.tensordot(shapes, cubics[:, 1:], ([0], [1]))
        return Field(self.kernel, constant(np.asarray(self.features) + change), constant(table))

    def arrays(self) -> tuple[Array, Array, Array]:
        """The layout, the features and the table, as the CPU's loops take them."""
        return self.kernel.layout, view(self.features), view(self.table)

    def points(self) -> Array:
        """[N, E]: where the rows are, in the space in which neighbours are sought."""
        return self.kernel.points(self.features)[:-1] * self.search_scales()

    def search_scales(self) -> Array:
        """[E]: factors on `Kernel.points`. Distance is dependence, but for a lasting effect.

        That shows only in blocks that hold a site's other times, or depths. So the next of those
        must be as near as the next site.
        """
        kernel, features = self.kernel, np.asarray(self.features)[:-1]
        points, axis = kernel.points(features), self._axis_of_levels
        scales = np.ones(points.shape[1])
        for factor, columns in zip(kernel.factors, kernel.layout, strict=True):
            if factor.labels_series:
                label = features[:, columns["stop"] - 1]
                series, _ = distinct(np.c_[label, points[:, axis]])
                steps = np.diff(series[:, 1])[np.diff(series[:, 0]) == 0]
                _, first = np.unique(label, return_index=True)
                scales[axis] = _shortening(points[first, :axis], steps, rank=1)
        return scales

    def points_across_levels(self, neighbors: int, level: Array) -> Array:
        """`points` for blocks of so many `neighbors`, which must show the change in time or depth.

        Where sites lie much closer than one time lies to the next, a row's nearest are all of its
        own time. The likelihood then says nothing of the range in time, which runs off. So the
        next time must be as near as half of the neighbours.

        level: [N], as `Observations.level`. A dip or a warp tilts the levels among the points.
        """
        points, axis = self.points(), self._axis_of_levels
        if level.min() < level.max():
            sites = points[level == np.bincount(level).argmax(), :axis]
            steps = np.diff(np.sort(pd.Series(points[:, axis]).groupby(level).median()))
            points[:, axis] *= _shortening(sites, steps, rank=neighbors // 2 + 1)
        return points

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """[..., n, m]: the noise-free covariance of features [..., n, F] and [..., m, F]."""
        return self.kernel.between(first, second, self.table)

    def within(self, index: Tensor) -> Tensor:
        """[..., n, n]: the covariance of the observations at the rows `index` [..., n]."""
        return self.kernel.within(tf.gather(self.features, index), self.table)

    def pull_back(self, index: Tensor, *gradient: Tensor) -> Tensor:
        """[..., n, F]: the gradient in those rows' features, given that in `within`'s result."""
        return self.kernel.pull_back(tf.gather(self.features, index), self.table, *gradient)

    @property
    def _axis_of_levels(self) -> int:
        """Among the points: that of time or, with no time, that of depth."""
        return self.kernel.dims + self.kernel.timed - 1


def _shortening(sites: Array, steps: Array, rank: int) -> float:
    """The factor on an axis that makes the median of the `steps` along it no longer than the way
    from a site to the `rank`th nearest."""
    sites, _ = distinct(sites)
    if len(sites) <= rank or not len(steps):
        return 1.0
    reach, step = np.median(Index(sites).distances(sites, rank + 1)), np.median(steps)
    return float(reach / step) if step > reach else 1.0
