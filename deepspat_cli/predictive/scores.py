"""The proper scores of Gneiting and Raftery (2007). Lower is better, except for the coverage."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array
from deepspat_cli.predictive.law import INTERVAL, Law


def scores(law: Law, observed: Array, responses: Sequence[str]) -> pd.DataFrame:
    """A row for each response: its mean scores over the values of `observed` [N, P] that exist."""
    error = observed - law.moments().mean
    lower, upper = map(law.quantile, INTERVAL)
    miss = np.abs(observed - observed.clip(lower, upper))
    terms = {
        "rmspe": error**2,
        "mae": np.abs(error),
        "crps": law.crps(observed),
        "log_score": -law.log_density(observed),
        "interval_score": upper - lower + miss / INTERVAL[0],
        "coverage_95": miss == 0,
    }
    seen = np.isfinite(observed)
    table = pd.DataFrame({"response": responses, "n": seen.sum(axis=0)})
    for name, term in terms.items():
        table[name] = np.where(seen, term, 0).sum(axis=0) / table["n"]
    table["rmspe"] **= 0.5
    return table
