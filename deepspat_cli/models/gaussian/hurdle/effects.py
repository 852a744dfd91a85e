"""How chance x amount changes with each covariate.

Each part's curve is weighted, row by row, by the other part's mean. Both then are the curve of the
product, and each has the limits that its own coefficients give it. Their errors are independent,
so on the log scale they add in squares.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.base import Columns
from deepspat_cli.models.gaussian.covariates import effects
from deepspat_cli.models.gaussian.fitted import FittedGaussian

TINY = 1e-300


def table(data: Dataset, presence: FittedGaussian, amount: FittedGaussian) -> pd.DataFrame:
    """effects.parquet, for one unit of any exposure."""
    rows, parts = effects.sample_of(data.sorted()), (presence, amount)
    outlooks = [[candidate.outlook(rows) for candidate in part.candidates] for part in parts]

    def columns_at(changed: Dataset) -> Columns:
        curves = [
            [
                effects.Curve(part.data_model, *pair, rows, changed)
                for pair in zip(part.candidates, its_outlooks, strict=True)
            ]
            for part, its_outlooks in zip(parts, outlooks, strict=True)
        ]
        means = [
            np.tensordot(part.usual_weights, [curve.of_rows for curve in its_curves], 1)
            for part, its_curves in zip(parts, curves, strict=True)
        ]
        first, second = (
            effects.blended([replace(c, factor=other) for c in its_curves], part.usual_weights)
            for part, its_curves, other in zip(parts, curves, means[::-1], strict=True)
        )
        mean = first["mean"].clip(TINY)

        def ratio(limit: str) -> Array:
            logs = (np.log(each[limit].clip(TINY) / mean) for each in (first, second))
            return np.exp(np.hypot(*logs))

        return {"mean": mean, "lower": mean / ratio("lower"), "upper": mean * ratio("upper")}

    return effects.tabulated(data, rows, columns_at).drop(columns="response")
