"""Compact groups of sites."""

import numpy as np

from deepspat_cli.data.dataset import Array


def tiles(sites: Array, count: int) -> Array:
    """[S]: `count` boxes with near-equal numbers of sites, by cutting the longest side in turn."""
    labels = np.zeros(len(sites), dtype=int)
    if count > 1:
        longest, half = np.ptp(sites, axis=0).argmax(), count // 2
        order = np.argsort(sites[:, longest], kind="stable")
        low, high = np.split(order, [len(sites) * half // count])
        labels[low] = tiles(sites[low], half)
        labels[high] = half + tiles(sites[high], count - half)
    return labels
