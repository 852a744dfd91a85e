"""Roughly the Fisher information in a network, from each part alone and a window with no gaps.

For a covariance Sigma it is tr(Sigma^-1 dSigma Sigma^-1 dSigma') / 2, which is a sum of squares
once dSigma is whitened. It only guides the steps of a fit.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.solvers.network import windows
from deepspat_cli.models.gaussian.solvers.network.structure import COMMON, Passing, Structure
from deepspat_cli.models.gaussian.solvers.network.table import StationTable


def information(table: StationTable, at: Structure, moved: Sequence[Structure]) -> Array:
    """[k, k], in the k moves that lead from one structure to each of those `moved`."""
    times = np.array(max(windows.FOR_THE_LIKELIHOOD.windows(table), key=len))
    passing, (in_time, errors) = at.passing, at.passing.in_time(times)
    mu, modes = eigh(in_time, errors)
    lambdas, axes = eigh(passing.field, np.diag(passing.errors))
    precisions = 1 / (1 + np.outer(mu, lambdas).clip(0))  # [L, S], of each mode along each axis
    # A row with an error of its own counts by the share that is left of its precision.
    rows = np.sum(1 / (1 + table.further_variance / passing.errors) ** 0.5)
    count = rows / precisions.size

    def of_what_passes(other: Passing) -> Array:
        field, own = (
            modes.T @ b @ modes for b in np.subtract(other.in_time(times), (in_time, errors))
        )
        by_time = lambdas[:, None, None] * field + own
        field = axes.T @ (other.field - passing.field) @ axes
        by_space = mu[:, None, None] * field + axes.T * (other.errors - passing.errors) @ axes
        np.einsum("jss->js", by_space)[:] += np.einsum("sjj->js", by_time)
        np.einsum("sjj->sj", by_time)[:] = 0.0
        roots = np.sqrt(precisions)
        by_time *= roots.T[:, :, None] * roots.T[:, None]
        by_space *= roots[:, :, None] * roots[:, None]
        return np.sqrt(count) * np.r_[by_time.ravel(), by_space.ravel()]

    def common(each: Passing) -> Array:
        return each.common_variance * each.correlations(COMMON, times)

    of_the_sum = modes * (precisions @ axes.sum(axis=0) ** 2) @ modes.T
    of_common = _whitener(common(passing), of_the_sum) * (len(table.times) / len(times)) ** 0.25
    of_maps = []
    for kind, series in zip(at.staying.kinds, at.staying.series.T, strict=True):
        of_a_level = axes * (modes.sum(axis=0) ** 2 @ precisions) @ axes.T
        seen = count * np.mean(series**2) * of_a_level
        of_maps.append((kind, _whitener(at.staying.covariances[kind], seen)))

    def whitened(other: Structure) -> Array:
        parts = [of_common @ (common(other.passing) - common(passing)) @ of_common.T]
        changes = other.staying.covariances - at.staying.covariances
        parts += [whitener @ changes[kind] @ whitener.T for kind, whitener in of_maps]
        return np.concatenate([of_what_passes(other.passing), *map(np.ravel, parts)])

    changes = np.array([whitened(other) for other in moved]).reshape(len(moved), -1)
    return changes @ changes.T / 2


def _whitener(covariance: Array, precision: Array) -> Array:
    """Of values with this `covariance` that are seen with errors of this `precision`."""
    return np.linalg.inv(np.linalg.cholesky(covariance + np.linalg.inv(precision)))
