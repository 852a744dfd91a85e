"""The law of the observations given the Gaussian process: all in which two such laws differ.

`normal.py` and `laplace/family.py` are the two. Everything else in a fit and in a prediction is
common to them.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.base import Columns, Finding
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.finished import Finished
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.regression import LineAlone
from deepspat_cli.models.gaussian.selection.judge import Judge
from deepspat_cli.models.gaussian.selection.referee import Referee
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.models.gaussian.solvers.solver import Solver
from deepspat_cli.models.questions import Wanted
from deepspat_cli.predictive import scores
from deepspat_cli.predictive.law import Law
from deepspat_cli.runtime import resources
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Warp

SMALL_FIT = 2**29
"""Bytes of a solver. With more, one candidate keeps many threads busy."""
SHARE_OF_MEMORY = 1 / 12
"""There may be six candidates, and half of the memory is left for all else."""


class Task(NamedTuple):
    """A fit that is to be made."""

    full: FeatureMap
    """With all that the spec allows."""
    solver: Solver
    observations: Observations
    warp: Warp
    trainer: Trainer

    @property
    def is_small(self) -> bool:
        """Whether several of its candidates are best fitted at once."""
        memory = self.solver.memory(self.solver.options, self.observations)
        return memory < min(SMALL_FIT, SHARE_OF_MEMORY * resources.memory())


class Search(NamedTuple):
    proposals: dict[Kind, Proposal]
    referee: Referee
    finish: Callable[[Kind, Proposal, bool], Finished]
    """Fits a proposal to all the rows. Only one that leads needs standard errors."""


class ObservationModel(Judge):
    @abstractmethod
    def search(self, task: Task) -> Search: ...

    @abstractmethod
    def given(self, candidate: Candidate, data: Dataset) -> Candidate:
        """On `data`, which begin with its own, as a fit that held its parameters would be."""

    @abstractmethod
    def check_further(self, leader: Candidate, data: Dataset) -> None:
        """Refuse further `data` that a fitted model rules out."""

    @abstractmethod
    def rough(self, candidate: Candidate) -> Candidate:
        """Ready to predict cheaply, where it has the observations and the trend of another."""

    @abstractmethod
    def trend_alone(self, leader: Candidate) -> LineAlone: ...

    @abstractmethod
    def parameters(self, leader: Candidate) -> pd.DataFrame: ...

    @abstractmethod
    def findings(self, leader: Candidate, details: dict[str, Any]) -> list[Finding]: ...

    def semivariances(self, leader: Candidate, response: int) -> pd.DataFrame | None:
        return None

    def wanted(self, law: Law, wanted: Wanted, responses: Sequence[str]) -> Columns:
        return wanted.columns(law, responses)

    def judged(
        self,
        law: Law,
        terms: Columns,
        observed: scores.Observed,
        trend: Array,
        rng: np.random.Generator,
    ) -> Columns:
        """[N, P] each, given `scores.terms`. An error is the prediction less the observation."""
        return {
            "pit": scores.pit(law, observed, rng),
            "error": observed.errors(law.moments().mean),
            "crps": terms["crps"],
            "covered": terms["coverage_95"],
            "error_of_trend": observed.errors(trend),
        }

    def further_scores(self, leader: Candidate, held_out: Dataset, mean: Array) -> dict[str, Any]:
        """Columns of the table of scores."""
        return {}
