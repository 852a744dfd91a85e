"""Runs declustering: a storm that lasts for days is one event, that of its highest risk."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array


def peaks(steps: Array, risks: Array, run_length: int) -> Array:
    """The index of each cluster's peak. Exceedances within `run_length` steps are one cluster."""
    starts = np.flatnonzero(np.diff(steps) > run_length) + 1
    clusters = np.split(np.arange(len(steps)), starts)
    return np.array([cluster[risks[cluster].argmax()] for cluster in clusters])


def extremal_index(positions: Array) -> float:
    """One over the mean size of a cluster, by the intervals estimator (Ferro and Segers, 2003).

    positions: of the exceedances, counting only the times that were observed.
    """
    gaps = np.diff(positions).astype(float)
    if gaps.max() <= 2:
        return min(1.0, 2 * gaps.mean() ** 2 / np.mean(gaps**2))
    return min(1.0, 2 * np.mean(gaps - 1) ** 2 / np.mean((gaps - 1) * (gaps - 2)))


def chosen_run_length(positions: Array, least_clusters: int) -> int:
    """The longest gap within a cluster, if there are as many as the extremal index implies."""
    clusters = round(extremal_index(positions) * len(positions))
    longest_first = np.sort(np.diff(positions))[::-1]
    if max(clusters, least_clusters) >= len(positions):
        return 0
    return int(min(longest_first[clusters - 1], longest_first[least_clusters - 2] - 1))
