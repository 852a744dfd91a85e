"""The risk functional r, which says how extreme an event is. Each is a norm over some sites."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array

SMOOTH_MAX = 20.0
"""Score matching needs a derivative, so it takes the norm of this order for the maximum."""
TINY = 1e-300
"""Stands for the largest value of an event that observed none of the risk's sites."""


@dataclass(frozen=True)
class Risk:
    order: float
    """Of the norm: 1 for the sum, and infinite for the maximum."""
    place: Array | None = None
    """[D]: only the site nearest to this counts. None if all do."""

    def smooth(self) -> Risk:
        return replace(self, order=min(self.order, SMOOTH_MAX))

    def counted(self, sites: Array) -> Array:
        """The index of those of `sites` [S, D] that the norm is taken over."""
        if self.place is None:
            return np.arange(len(sites))
        return np.array([nearest(sites, self.place)])

    def of(self, z: Array, sites: Array) -> Array:
        """[T]: the risk of each row of `z` [T, S], over the sites that it observed."""
        return self.norm(z[:, self.counted(sites)])

    def norm(self, z: Array) -> Array:
        """[T], of the counted columns. The largest is taken out first, lest a power overflow."""
        z = np.nan_to_num(z)
        largest = z.max(axis=1).clip(min=TINY)
        return largest * np.linalg.norm(z / largest[:, None], self.order, axis=1)

    def differentiable(self, z: Tensor, sites: Array) -> Tensor:
        """`of` in TensorFlow, for a smooth risk, with zero for a missing value."""
        z = z * np.isin(np.arange(len(sites)), self.counted(sites)).astype(float)
        largest = tf.stop_gradient(tf.reduce_max(z, 1))
        return largest * tf.reduce_sum((z / largest[:, None]) ** self.order, 1) ** (1 / self.order)


def nearest(sites: Array, place: Array) -> int:
    return int(np.linalg.norm(sites - place, axis=1).argmin())
