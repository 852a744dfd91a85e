"""Scores of normal predictive distributions. Lower is better, except for the coverage."""

import numpy as np
from scipy.special import ndtr, ndtri

from deepspat_cli.data.dataset import Array

Z_95 = float(ndtri(0.975))


def scores(observed: Array, mean: Array, sd: Array) -> dict[str, float]:
    """The proper scores of Gneiting and Raftery (2007), over the rows that were observed."""
    seen = np.isfinite(observed)
    error, sd = (observed - mean)[seen], np.maximum(sd[seen], 1e-150)
    z = error / sd
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    each = {
        "rmspe": error**2,
        "mae": np.abs(error),
        "crps": sd * (z * (2 * ndtr(z) - 1) + 2 * density - 1 / np.sqrt(np.pi)),
        "log_score": np.log(2 * np.pi * sd**2) / 2 + z**2 / 2,
        "interval_score": sd * (2 * Z_95 + 2 / 0.05 * np.maximum(np.abs(z) - Z_95, 0)),
        "coverage_95": np.abs(z) <= Z_95,
    }
    means = {name: float(terms.mean()) if len(error) else np.nan for name, terms in each.items()}
    return {"n": len(error), **means, "rmspe": means["rmspe"] ** 0.5}
