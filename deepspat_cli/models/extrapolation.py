"""Covariates far beyond the values that a model was fitted on."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.predictive.transform import Span

REACH = 0.2
"""How far beyond its fitted range a covariate may lie, as a share of that range."""


class CovariateRanges:
    def __init__(self, fitted: Dataset) -> None:
        self._ranges = {
            name: Span(float(values.min()), float(values.max()))
            for name, values in fitted.numeric_covariates().items()
        }

    def outside(self, rows: Dataset) -> Array:
        """[N]: whether any covariate of a row is far beyond its range."""
        outside = np.zeros(len(rows), dtype=bool)
        for name, values in rows.numeric_covariates().items():
            outside |= self._is_far(name, values)
        return outside

    def doubts(self, rows: Dataset) -> Iterator[str]:
        """One for each covariate that is far beyond its range at some of `rows`."""
        for name, values in rows.numeric_covariates().items():
            if not len(far := values[self._is_far(name, values)]):
                continue
            low, high = self._ranges[name]
            farthest = far[np.abs(far - (low + high) / 2).argmax()]
            yield (
                f"'{name}' was fitted on {low:.6g} to {high:.6g}, and lies far beyond that at "
                f"{len(far):,} of {len(rows):,} targets, as far as {farthest:.6g}. The data say "
                "nothing of its effect there, so do not rely on those results or on any sum of "
                "them. Check its unit, or leave those targets out."
            )

    def _is_far(self, name: str, values: Array) -> Array:
        low, high = self._ranges[name]
        margin = REACH * (high - low)
        return (values < low - margin) | (values > high + margin)
