"""The covariates as a nonlinear trend sees them: on one scale, and with their tails drawn in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.standard import Standard

KNOTS = 65
REACH = 100.0
"""In sds beyond the fitted range, where two more knots let the value go on counting."""


class Ranks(NamedTuple):
    """A number becomes the mean of its standardised value and its standardised rank. By values
    alone a few far ones would set the scale, and by ranks alone they would not be far at all.

    A category becomes an indicator of each of its levels.
    """

    knots: Array  # [C, KNOTS + 2]
    scores: Array  # [C, KNOTS + 2]

    @classmethod
    def of(cls, data: Dataset) -> Ranks:
        columns, owner = data.covariates_by_level()
        knots = np.quantile(columns, np.linspace(0, 1, KNOTS), axis=0)
        ranks = np.sign(knots[:, None] - knots).mean(axis=1) * np.sqrt(3)
        standard = Standard.of(columns)
        knots = np.vstack(
            [knots[0] - REACH * standard.spread, knots, knots[-1] + REACH * standard.spread]
        )
        scores = (standard(knots) + np.pad(ranks, [(1, 1), (0, 0)], "edge")) / 2
        is_level = np.isin(data.encoding.covariates, data.encoding.factors)[owner]
        knots[:, is_level] = scores[:, is_level] = np.linspace(0, 1, len(knots))[:, None]
        return cls(knots.T, scores.T)

    def __call__(self, data: Dataset) -> Array:
        """[N, C]"""
        columns, _ = data.covariates_by_level()
        each = zip(columns.T, self.knots, self.scores, strict=True)
        return np.column_stack([np.interp(*column) for column in each])
