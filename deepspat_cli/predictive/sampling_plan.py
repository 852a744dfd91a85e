"""Where to observe next, so that the mean predictive sd falls most.

An observation lessens the errors as it would if they were normal, whatever value it turns out to
have. That is exact for untransformed normal data.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import chunks
from deepspat_cli.data.dataset import Array


class Errors(NamedTuple):
    """Of the predictions at n rows, for each response."""

    covariance: Array  # [P, n, n]
    noise: Array
    """[P, n]: the variance that an observation adds."""

    @property
    def variance(self) -> Array:
        """[P, n]"""
        return self.covariance.diagonal(axis1=1, axis2=2).clip(0)

    def after_observing(self, row: int) -> Errors:
        pull = self._pulls(slice(row, row + 1))
        return self._replace(covariance=self.covariance - pull.transpose(0, 2, 1) @ pull)

    def mean_sds_after(self, rows: slice, targets: slice) -> Array:
        """[P, rows]: over the `targets`, were each of the `rows` observed alone."""
        left = self.variance[:, None, targets] - self._pulls(rows)[..., targets] ** 2
        return np.sqrt(left.clip(0)).mean(axis=-1)

    def _pulls(self, rows: slice) -> Array:
        """[P, rows, n]: the covariances with an observation, over its sd."""
        sd = np.sqrt(self.variance + self.noise)[:, rows, None]
        return self.covariance[:, rows] / sd.clip(np.finfo(float).tiny ** 0.5)


class Choice(NamedTuple):
    target: int
    mean_sd: Array
    """[P]: what is left after it."""


def choices(errors: Errors, is_open: Array) -> Iterator[Choice]:
    """One at a time. Responses count alike, each by the share of its mean sd that is left.

    errors: of the targets, and then of any sites that are planned already.
    is_open: for each target, whether it may be chosen.
    """
    count, is_open = len(is_open), is_open.copy()
    targets = slice(count)
    first = np.sqrt(errors.variance[:, targets]).mean(axis=1, keepdims=True).clip(1e-300)
    for planned in range(count, errors.noise.shape[1]):
        errors = errors.after_observing(planned)
    while is_open.any():
        sds = np.hstack([errors.mean_sds_after(part, targets) for part in chunks(count, count)])
        best = int(np.where(is_open, np.mean(sds / first, axis=0), np.inf).argmin())
        yield Choice(best, sds[:, best])
        errors, is_open[best] = errors.after_observing(best), False
