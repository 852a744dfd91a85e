"""The fitted dependence beside the data's own, in bands of distance."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.extremes.dependence import DependenceModel
from deepspat_cli.models.extremes.madogram import Madogram
from deepspat_cli.models.extremes.pairs import Pairs

EDGES = (0, 0.05, 0.2, 0.4, 0.6, 0.8, 1)
"""As quantiles of the distances. Near pairs matter most, and so have the narrowest band."""
MOST_PAIRS = 5000
"""In a band. Pairs share their replicates, so more add no precision."""


def bands(
    sites: Array,
    madogram: Madogram,
    blocks: Array,
    model: DependenceModel,
    variogram: Semivariogram,
) -> pd.DataFrame:
    """Extremal coefficients. The standard error is over the `blocks` [T] of the replicates."""
    pairs, rows = Pairs.among(len(sites)), []
    distances = np.linalg.norm(sites[pairs.first] - sites[pairs.second], axis=1)
    for low, high in pairwise(np.unique(np.quantile(distances, EDGES, method="nearest"))):
        band = pairs.take((distances <= high) & ((distances > low) | (low == distances.min())))
        count = band.size
        band = band.random_share(min(1.0, MOST_PAIRS / count), seed=0)
        pooled = madogram.pooled(band, blocks)
        fitted = np.sum(pooled.weights * band.coefficients(model, variogram))
        rows.append((low, high, count, pooled.coefficient, pooled.std_error, fitted))
    return pd.DataFrame(rows, columns=["from", "to", "pairs", "empirical", "std_error", "fitted"])
