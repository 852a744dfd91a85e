"""A fitted process as the sum of its components, as a report shows it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset


class Effect(NamedTuple):
    """What one panel shows: a component, one of its cycles, or a coefficient that varies."""

    component: str
    """By its name in the spec."""
    title: str
    mean: Callable[[Dataset], Array]
    """[N, P]: its posterior mean at some rows, in the data's units."""
    in_time: bool = False
    """Of a coefficient: whether it changes through time, and not over space."""
    period: float | None = None


class Decomposition(ABC):
    """All is on the scale on which the components add: that of any transform or link."""

    @abstractmethod
    def variances(self) -> pd.DataFrame:
        """`component, variance, share` over the data's rows, after any `response` of several."""

    @abstractmethod
    def effects(self) -> list[Effect]: ...

    @abstractmethod
    def time_scales(self, times: Array) -> Array | None:
        """[N]: the factor on the field and the errors at each time, if they have one."""
