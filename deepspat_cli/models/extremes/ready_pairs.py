"""Data in the pairs layout, which hold a measure of dependence for each pair and no replicates."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Dataset, distinct
from deepspat_cli.errors import InputError
from deepspat_cli.models.extremes.pairs import Empirical, Pairs
from deepspat_cli.models.extremes.processes import LimitProcess

LEAST_COEFFICIENT = 0.9
GREATEST_COEFFICIENT = 4.0
"""Estimates stray outside [1, 2]. Beyond these bounds the column holds something else."""


def ready_pairs(data: Dataset, process: LimitProcess) -> Empirical:
    assert data.partner is not None
    given = data.values[:, 0]
    coefficients = process.as_measure(given)
    absurd = (coefficients < LEAST_COEFFICIENT) | (coefficients > GREATEST_COEFFICIENT)
    if absurd.any():
        low, high = sorted(process.as_measure(np.array([1.0, 2.0])))
        raise InputError(
            f"'{data.encoding.responses[0]}' has the value {given[absurd][0]:g}, but an "
            f"{process.measure} lies between {low:g} and {high:g}; check it and model.type"
        )
    _, site = distinct(np.vstack([data.coords, data.partner]))
    first, second = np.split(site.astype(np.int32), 2)
    return Empirical(Pairs(first, second), coefficients)
