"""A hurdle's left_out.parquet: the rows that the presence left out, judged as whole values.

The amount has left out positive rows only, and only a sample if they are many. At the other rows
it is kriged, without any positive values that should be left out with them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset, distinct, groups
from deepspat_cli.models.gaussian import baselines
from deepspat_cli.models.gaussian.baselines import LeftOutRows
from deepspat_cli.models.gaussian.fitted import FittedGaussian
from deepspat_cli.models.gaussian.hurdle import scoring
from deepspat_cli.models.gaussian.selection.holdouts import FOLDS
from deepspat_cli.predictive import scores
from deepspat_cli.predictive.compound import Compound
from deepspat_cli.predictive.hurdle import Hurdle
from deepspat_cli.predictive.law import Law

Piece = tuple[Array, Compound]
"""The numbers of some of the left-out rows, and the amount's law at them."""


def table(data: Dataset, presence: FittedGaussian, amount: FittedGaussian) -> pd.DataFrame | None:
    """data: the whole response, from whose rows those of the two parts were taken in order."""
    assert presence.baselines and amount.baselines
    of_presence, of_amount = presence.baselines.left_out_rows(), amount.baselines.left_out_rows()
    if of_presence is None or of_amount is None:
        return None
    amounts, rows = _Amounts(data, of_presence, of_amount), data.take(of_presence.positions)
    observed = scores.Observed.of(rows.values)
    rng = np.random.default_rng(presence.leader.solver.seed)
    trend = scoring.Means(of_presence.trend, amounts.trend(amount))

    def joined(chance: Law, pieces: list[Piece]) -> Hurdle:
        order = np.argsort(np.concatenate([numbers for numbers, _ in pieces]))
        laws = [law for _, law in pieces]
        return Hurdle(cast(Compound, chance), Compound.joined(laws).take(order))

    pieces = amounts.pieces(amount, of_amount.law)
    law = joined(of_presence.law, pieces)
    columns = {"observed": observed.values, "mean": law.moments().mean, "presence": law.chance}
    columns |= scoring.judged(law, scores.terms(law, observed), observed, trend, rng)
    if effort := data.encoding.effort:
        columns[effort.key] = rows.efforts[:, None]
    if of_presence.stationary or of_amount.stationary:
        if of_amount.stationary:
            pieces = amounts.pieces(amount.stationary(), of_amount.stationary)
        flat = joined(of_presence.stationary or of_presence.law, pieces)
        columns |= baselines.of_stationary(flat, observed)
    return of_presence.table(columns)


class _Amounts:
    """At the B rows that the presence left out."""

    def __init__(self, data: Dataset, of_presence: LeftOutRows, of_amount: LeftOutRows) -> None:
        self._data, self._rows, self._of_amount = data, of_presence.positions, of_amount
        self._positive = np.flatnonzero(data.values[:, 0] > 0)
        number = np.full(len(data), -1)
        if of_amount.way == of_presence.way:
            number[self._positive[of_amount.positions]] = np.arange(len(of_amount.positions))
        self._number = number[self._rows]
        """[B]: of each among the amount's own left-out rows, or -1."""
        keys = [data.places] if of_presence.way == "sites" else [data.coords, *data.occasions]
        unit = distinct(np.column_stack(keys))[1]
        fold = np.random.default_rng(0).permutation(unit.max() + 1)[unit] % FOLDS
        self._fold = np.where(np.isin(unit, unit[self._positive]), fold, -1)
        """[N]: -1 where no positive value goes with the row."""

    def pieces(self, model: FittedGaussian, left_out: Law) -> list[Piece]:
        """left_out: the `model`'s law at its own left-out rows."""
        own, others = np.flatnonzero(self._number >= 0), np.flatnonzero(self._number < 0)
        pieces = [(own, cast(Compound, left_out).take(self._number[own]))]
        fold_of_known = self._fold[self._positive[model.leader.observations.data.positions]]
        for fold, members in groups(self._fold[self._rows[others]]).items():
            kept, candidates = np.flatnonzero(fold_of_known != fold), model.candidates
            if 0 < len(kept) < len(fold_of_known):
                candidates = [candidate.knowing_only(kept) for candidate in candidates]
            without = FittedGaussian(model.data_model, candidates, model.blend, {})
            law = without.law(self._targets(others[members]))
            pieces.append((others[members], cast(Compound, law)))
        return pieces

    def trend(self, model: FittedGaussian) -> Array:
        """[B]: the mean amount with no field."""
        means = model.trend_alone(self._targets(slice(None)))
        return np.where(self._number < 0, means, self._of_amount.trend[self._number])

    def _targets(self, numbers: Array | slice) -> Dataset:
        return replace(self._data.take(self._rows[numbers]), position=None)
