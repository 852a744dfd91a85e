"""The latest fits of margins, so that planning a model and then fitting it costs one fit.

A plan has to fit the margins to count r-Pareto events, and the model is later handed an equal
copy of the data. A fit depends on its values alone, so it is looked up by their digest.
"""

from __future__ import annotations

import hashlib
from collections.abc import Hashable

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.margins.distributions import FLAT, Distribution, Prior, SiteFits

CAPACITY = 128
"""Every fold of a validation is planned before any is fitted. A fit is twelve numbers a site."""

_fits: dict[Hashable, SiteFits] = {}


def fit(
    distribution: Distribution, values: Array, floor: float = -np.inf, prior: Prior = FLAT
) -> SiteFits:
    """As `distribution.fit`. The result is shared, and must not be written to."""
    values = np.ascontiguousarray(values)  # or equal values could be summed in another order
    key = (distribution, floor, prior, values.shape, hashlib.sha256(values.tobytes()).digest())
    if key not in _fits:
        if len(_fits) >= CAPACITY:
            oldest = next(iter(_fits))
            del _fits[oldest]
        _fits[key] = distribution.fit(values, floor, prior)
    return _fits[key]


def forget() -> None:
    _fits.clear()
