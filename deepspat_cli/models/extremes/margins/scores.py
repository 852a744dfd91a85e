"""How well fitted margins predict values that they have not seen."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.margins.margins import Laws, Margins

LEVELS = (np.arange(50) + 0.5) / 50


def quantile_score(margins: Margins, laws: Laws, values: Array) -> float | None:
    """Twice the mean pinball loss over the levels that the distribution covers.

    For maxima that is the CRPS. None if no row has a known law.
    """
    known = np.isfinite(laws.parameters.shape)
    if not known.any():
        return None
    total = 0.0
    for level in LEVELS:
        survival = level * laws.rate
        errors = values - margins.quantile(laws, survival[None])[0]
        total += 2 * np.mean((errors * ((errors > 0) - survival))[known])
    return total / len(LEVELS)
