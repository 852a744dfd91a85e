"""The columns that judge a hurdle's prediction of the whole response."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.base import Columns
from deepspat_cli.models.gaussian.laplace.family import FamilyData
from deepspat_cli.predictive import family_scores
from deepspat_cli.predictive.family_scores import Outcomes
from deepspat_cli.predictive.hurdle import Hurdle
from deepspat_cli.predictive.scores import Observed


class Means(NamedTuple):
    """[N] each."""

    chance: Array
    amount: Array

    @property
    def product(self) -> Array:
        """[N, 1]"""
        return (self.chance * self.amount)[:, None]


def judged(
    law: Hurdle, terms: Columns, observed: Observed, trend: Means, rng: np.random.Generator
) -> Columns:
    """As `ObservationModel.judged`. The `trend` is that of each part with no field."""
    columns = FamilyData().judged(law, terms, observed, trend.product, rng)
    own = Means(law.chance[:, 0], law.amount.moments().mean[:, 0])
    for name, means in (("deviance", own), ("deviance_of_trend", trend)):
        columns[name] = _deviances(law, observed.values[:, 0], means)[:, None]
    return columns


def further_scores(values: Array, columns: Columns) -> dict[str, float]:
    """The mean deviance, and the scores of the presence alone."""
    is_positive = (values[:, 0] > 0).astype(float)
    rows = Outcomes(is_positive, columns["presence"][:, 0], np.ones(len(values)))
    scores = {"brier": family_scores.brier(rows), "auc": family_scores.auc(rows)}
    return {"deviance": float(columns["deviance"].mean())} | scores


def _deviances(law: Hurdle, values: Array, means: Means) -> Array:
    """[N]: that of the presence, plus that of the amount where there is one."""
    presence, amount, is_positive = law.presence, law.amount, values > 0
    rows = Outcomes(is_positive.astype(float), means.chance, presence.effort)
    deviances = family_scores.deviances(presence.family, presence.values, rows)
    rows = Outcomes(*(each[is_positive] for each in (values, means.amount, amount.effort)))
    deviances[is_positive] += family_scores.deviances(amount.family, amount.values, rows)
    return deviances
