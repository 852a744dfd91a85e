"""What goes into a process at some rows, and what comes out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.covariance.kernel import Kernel
from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.geometry.neighbors import Index


class Inputs(NamedTuple):
    """All that the features of N rows depend on, besides the parameters."""

    sites: Tensor  # [D, S], normalised; a site is repeated for each response if they are aligned
    site_response: Tensor  # [S]
    site: Tensor  # [N]
    times: Tensor  # [1, distinct times], normalised
    time: Tensor  # [N]
    response: Tensor  # [N]
    place: Tensor  # [N], a number that only rows of one response at one place on the map share
    variance_covariates: Tensor  # [N, terms]
    error_variance: Tensor  # [N]

    def jittered(self, variance: float) -> Inputs:
        return self._replace(error_variance=self.error_variance + variance)

    def signature(self, sites: int | None) -> Inputs:
        """What a graph takes that serves any number of rows, at this many `sites` or at any."""
        shapes = Inputs(
            sites=[self.sites.shape[0], sites],
            site_response=[sites],
            site=[None],
            times=[1, None],
            time=[None],
            response=[None],
            place=[None],
            variance_covariates=[None, self.variance_covariates.shape[1]],
            error_variance=[None],
        )
        pairs = zip(shapes, self, strict=True)
        return Inputs(*(tf.TensorSpec(shape, tensor.dtype) for shape, tensor in pairs))


class Field(NamedTuple):
    """The process at some rows, for given parameters."""

    kernel: Kernel
    features: Tensor
    """[N + 1, F]: the rows, and last the kernel's blank row."""
    table: Tensor

    def sized(self, entries: float) -> Field:
        """With the kernel that is quickest for a job of this many covariances in all."""
        return self._replace(kernel=self.kernel.sized(entries))

    def with_more_noise(self, variance: Array) -> Field:
        """With `variance` [N] added to each row's own."""
        features = self.features.numpy()
        features[: len(variance), self.kernel.noise_column] += variance
        return self._replace(features=constant(features))

    def points(self) -> Array:
        """[N, E]: where the rows are, in the space in which neighbours are sought."""
        return self.kernel.points(self.features)[:-1] * self.search_scales()

    def points_across_levels(self, neighbors: int, level: Array) -> Array:
        """`points` for blocks of so many `neighbors`, which must show the change in time or depth.

        Where sites lie much closer than one time lies to the next, a row's nearest are all of its
        own time. The likelihood then says nothing of the range in time, which runs off. So that
        axis is shortened until the next time is as near as half of the neighbours.

        level: [N], as `Observations.level`. A dip or a warp tilts the levels among the points.
        """
        points, rank = self.points(), neighbors // 2 + 1
        if level.min() == level.max():
            return points
        sites, _ = distinct(points[level == np.bincount(level).argmax(), :-1])
        if len(sites) > rank:
            reach = np.median(Index(sites).distances(sites, rank + 1))
            step = np.median(np.diff(np.sort(pd.Series(points[:, -1]).groupby(level).median())))
            points[:, -1] *= reach / step if step > reach else 1.0
        return points

    def search_scales(self) -> Array:
        """[E]: factors on `Kernel.points`. Without a site effect distance is dependence as it is.

        A site effect shows only in blocks that hold a site's other times, or depths. So that axis
        is shortened until a step along it is no longer than the way to the next site.
        """
        points = self.kernel.points(self.features)[:-1]
        scales = np.ones(points.shape[1])
        if not self.kernel.site_effect:
            return scales
        _, label = self.kernel.split(self.features[:-1]).site
        series, order = distinct(np.c_[label, points[:, -1]])
        steps = np.diff(series[:, 1])[np.diff(series[:, 0]) == 0]
        _, first = np.unique(series[order, 0], return_index=True)
        sites, _ = distinct(points[first, :-1])
        if len(steps) and len(sites) > 1:
            spacing = np.median(Index(sites).distances(sites, rank=2))
            scales[-1] = min(1.0, spacing / np.median(steps))
        return scales

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """[..., n, m]: the noise-free covariance of features [..., n, F] and [..., m, F]."""
        return self.kernel.between(first, second, self.table)

    def within(self, index: Tensor) -> Tensor:
        """[..., n, n]: the covariance of the observations at the rows `index` [..., n]."""
        return self.kernel.within(tf.gather(self.features, index), self.table)

    def pull_back(self, index: Tensor, *gradient: Tensor) -> Tensor:
        """[..., n, F]: the gradient in those rows' features, given that in `within`'s result."""
        return self.kernel.pull_back(tf.gather(self.features, index), self.table, *gradient)
