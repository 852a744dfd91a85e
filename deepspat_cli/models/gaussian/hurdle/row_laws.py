"""A hurdle's law at many new rows, from the few numbers that each part keeps for a row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, cast

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.fitted import FittedGaussian
from deepspat_cli.models.gaussian.hurdle.parts import PRESENCE, targets_of
from deepspat_cli.models.gaussian.row_laws import RowLaws
from deepspat_cli.predictive.compound import Compound
from deepspat_cli.predictive.hurdle import Hurdle


class HurdleLaws(NamedTuple):
    """As `RowLaws`."""

    presence: RowLaws
    amount: RowLaws

    @classmethod
    def of(cls, presence: FittedGaussian, amount: FittedGaussian, rows: Dataset) -> HurdleLaws:
        return cls(presence.row_laws(targets_of(PRESENCE, rows)), amount.row_laws(rows))

    @classmethod
    def joined(cls, parts: Sequence[HurdleLaws]) -> HurdleLaws:
        return cls(*map(RowLaws.joined, zip(*parts, strict=True)))

    def take(self, rows: Array | slice) -> HurdleLaws:
        return HurdleLaws(self.presence.take(rows), self.amount.take(rows))

    def law(self) -> Hurdle:
        return Hurdle(cast(Compound, self.presence.law()), cast(Compound, self.amount.law()))

    def law_at(self, rows: Array | slice) -> Hurdle:
        return self.take(rows).law()
