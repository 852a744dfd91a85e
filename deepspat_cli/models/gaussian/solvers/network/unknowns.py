"""What takes a window from its `Complete` precision to that of its observed cells.

A cell that is missing, or has an error of its own, adds an unknown to that cell, and the common
series adds one to each time. For their columns E and their prior precision Lambda, let
K = E' Q E + Lambda. The precision of the observed cells is then Q - Q E K^-1 E' Q.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.solvers.network.batched import inverted, summed_by
from deepspat_cli.models.gaussian.solvers.network.complete import Complete
from deepspat_cli.models.gaussian.solvers.network.structure import COMMON, Passing
from deepspat_cli.models.gaussian.solvers.network.windows import Batch

JITTER = 1e-9
"""Of the common series, which may hardly change within a window."""


class Unknowns:
    """The M of each window of a `batch`."""

    def __init__(self, passing: Passing, batch: Batch, complete: Complete) -> None:
        self._passing, self._batch, self._complete = passing, batch, complete
        count, length = batch.times.shape
        self._scale = scale = passing.scale[batch.times]
        self._in_time = passing.correlations(COMMON, batch.times[0]) + JITTER * np.eye(length)
        common = passing.common_variance * self._in_time
        self._of_common = np.linalg.inv(common)

        self._prior = np.zeros((*batch.time.shape, batch.time.shape[1]))
        of_cells = batch.precision * np.take_along_axis(scale, batch.time, 1) ** 2
        np.einsum("wmm->wm", self._prior)[:] = np.where(batch.is_real, of_cells, 1.0)
        self._prior[:, :length, :length] = scale[:, :, None] * self._of_common * scale[:, None]

        among = np.take(complete.blocks, batch.pairs) * batch.are_real
        self.covariance, self.log_determinant = inverted(among + self._prior)
        """K^-1 [W, M, M], and all that they and the scales add to the log-determinant, but for
        the log variances of the cells' own errors."""
        self.log_determinant += count * np.linalg.slogdet(common).logabsdet
        self.log_determinant += 2 * np.sum((batch.exact - 1) * np.log(scale))

    def pull_back(self, gradient: Array, total: Passing) -> Array:
        """The gradient in `Complete.blocks` of `log_determinant`, plus that through a further
        `gradient` in K. The rest of theirs is added to `total`."""
        batch, passing, scale = self._batch, self._passing, self._scale
        (count, length), times = batch.times.shape, batch.times[0]
        gradient = (gradient + self.covariance) * batch.are_real

        in_prior = gradient[:, :length, :length]
        in_inverse = np.sum(scale[:, :, None] * in_prior * scale[:, None], axis=0)
        in_common = count * self._of_common - self._of_common @ in_inverse @ self._of_common
        total.common_variance[...] += np.sum(in_common * self._in_time)
        in_time = passing.common_variance * in_common
        total.clocks[COMMON, times] += passing.back_to_clock(COMMON, times, in_time)

        of_unknowns = np.einsum("wmn,wmn->wm", gradient, self._prior)
        when = np.take_along_axis(batch.times, batch.time, 1)
        np.add.at(total.scale, when, 2 * of_unknowns / passing.scale[when])
        np.add.at(total.scale, batch.times, 2 * (batch.exact - 1) / scale)
        size = len(self._complete.blocks)
        return summed_by(np.reshape(gradient, [-1]), batch.pairs.ravel(), size)
