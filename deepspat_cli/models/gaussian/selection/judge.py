"""What a contest needs of the law of the observations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.selection.holdouts import Holdout
from deepspat_cli.predictive.law import Law, Moments
from deepspat_cli.predictive.scores import Observed
from deepspat_cli.predictive.transform import Transform
from deepspat_cli.training.parameters import Values


class Outlook(NamedTuple):
    """What one candidate says of the Gaussian process at some rows, on the standard scale."""

    plug_in: Moments
    """With the parameters taken as known."""
    wider: Moments
    """With their error."""
    transforms: Sequence[Transform]
    process: Process
    values: Values


class Judge(ABC):
    @abstractmethod
    def law(self, outlooks: Sequence[Outlook], weights: Array, effort: Array) -> Law:
        """Of the observations, under a blend with the `weights` [K, N], the leader first."""

    @abstractmethod
    def losses(self, law_with: Callable[[Array], Law], tried: Array, observed: Observed) -> Array:
        """[T, B]: of each row, under the law with each of the weights `tried` [T, K].

        They are in shares of a proper score, so that all laws can have one ridge.
        """

    @abstractmethod
    def compared(self, loss: float, other: float) -> str:
        """For run.json: one mean loss beside another."""

    @abstractmethod
    def handicap(self, holdout: Holdout, rows: int) -> float:
        """The loss by which a warped model must beat a stationary one. A Newton step takes the
        rows' pull out of its weights, but not out of the choice of which weights to have."""

    @abstractmethod
    def calibration(self, law_with: Callable[[float], Law], observed: Observed) -> float:
        """The factor on the predictive variance, given the law with any such factor."""
