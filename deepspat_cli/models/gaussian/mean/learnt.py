"""What `model.trend` has learnt of the covariates before the field is fitted."""

from __future__ import annotations

from typing import NamedTuple

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.mean.forest import Forest
from deepspat_cli.models.gaussian.mean.surface import Surface


class LearntTrend(NamedTuple):
    """With nothing, the trend is a line whose coefficients are not shrunk."""

    shares: Array | None = None
    """Of the line's variance, for each of its columns."""
    surface: Surface | None = None
    forest: Forest | None = None
    freedom: float = 0.0
    """How many parameters the choice of the surface's scales amounts to."""


NOTHING = LearntTrend()
