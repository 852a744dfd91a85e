"""How far each covariate moves the trend, which weighs it in the area of applicability."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.candidate import Candidate

ROWS = 300


def of_each_covariate(candidates: Sequence[Candidate], weights: Array) -> Array:
    """The root mean square change in the blend's trend when rows swap that covariate."""
    data = candidates[0].observations.data
    order = np.random.default_rng(0).permutation(len(data))[:ROWS]
    rows, others = data.take(order), data.take(np.roll(order, 1)).covariate_terms()

    def trend(rows: Dataset) -> Array:
        estimates = [candidate.estimate for candidate in candidates]
        return weights @ [
            each.process.everywhere(rows).design @ each.trend.beta for each in estimates
        ]

    names, before = data.encoding.covariates, trend(rows)
    after = [trend(rows.with_covariate(name, np.column_stack(others[name]))) for name in names]
    return np.sqrt(np.mean((after - before) ** 2, axis=1))
