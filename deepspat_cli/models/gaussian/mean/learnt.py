"""What `model.trend` has learnt of the covariates before the field is fitted."""

from __future__ import annotations

from typing import NamedTuple

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.mean.forest import Forest
from deepspat_cli.models.gaussian.mean.surface import Surface


class Freedom(NamedTuple):
    """How many parameters the learning of each shape amounts to. Only the fit needs them."""

    of_line: float = 0.0
    of_surface: float = 0.0


class LearntTrend(NamedTuple):
    """With nothing, the trend is a line whose coefficients are not shrunk."""

    shares: Array | None = None
    """Of the line's variance, for each of its columns."""
    surface: Surface | None = None
    forest: Forest | None = None
    freedom: Freedom = Freedom()


NOTHING = LearntTrend()
