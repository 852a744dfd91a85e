"""The one trainer: it minimises any objective, with a prior, a convergence test and a journal."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat

from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import ComputationError, InputError
from deepspat_cli.options import Options
from deepspat_cli.training import optimizers
from deepspat_cli.training.checkpoint import HISTORY_COLUMNS, Stage
from deepspat_cli.training.optimizers import Objective, State
from deepspat_cli.training.parameters import Group, Parameters, Strengths

WINDOWS = {"lbfgs": 4, "adam": 20, "sgd": 20}
"""The number of steps over which the convergence test looks for a change in the loss."""
LEARNING_RATES = {"adam": 0.05, "sgd": 0.001}


class Training(Options):
    """How the objective is minimised."""

    optimizer: Literal["lbfgs", "adam", "sgd"] = "lbfgs"
    max_steps: int = Field(200, ge=0, le=1_000_000)
    """The most steps in each stage of a fit."""
    tolerance: PositiveFloat = 1e-3
    """Converged when the last few steps change the loss by less than this for each parameter."""
    learning_rate: PositiveFloat | dict[Group, PositiveFloat] | None = None
    """For adam and sgd: one number, or one for each of covariance, warp and variance."""
    checkpoint_seconds: float = Field(60.0, ge=0)
    """The time between checkpoints."""


class Optimum(NamedTuple):
    raw: Array
    loss: float
    """The objective without the penalty."""
    penalty: float
    converged: bool


class Trainer:
    """Runs the stages of one fit in order, and keeps their journal."""

    def __init__(
        self,
        options: Training | None = None,
        journal: Sequence[Stage] = (),
        on_step: Callable[[Trainer, Stage], None] = lambda trainer, stage: None,
    ) -> None:
        self.options = options or Training()
        self.journal = list(journal)
        self._on_step = on_step
        self._stages_begun = 0

    def minimize(
        self,
        name: str,
        objective: Objective,
        parameters: Parameters,
        start: Array,
        *,
        strengths: Strengths | None = None,
        free: Array | None = None,
        curvature: Array | None = None,
        search: bool = False,
        max_steps: int | None = None,
        looseness: float = 1.0,
    ) -> Optimum:
        """Minimise `objective`, which is on the scale of a negative log-likelihood, plus the prior.

        strengths: the prior's strength for each pool. An infinite one holds the pool at zero.
        free: a mask of the raw entries that may move.
        curvature: an approximation of the objective's Hessian, to precondition L-BFGS.
        search: this stage only prepares another, so it takes L-BFGS whatever the spec says.
        looseness: a factor on the tolerance.
        """
        precision = parameters.precision(strengths or {})
        start = np.where(np.isinf(precision), 0.0, start)
        free = np.isfinite(precision) & (True if free is None else free)
        precision = precision[free]

        def whole(part: Array) -> Array:
            vector = start.copy()
            vector[free] = part
            return vector

        def penalised(point: Array) -> tuple[float, Array]:
            value, gradient = objective(whole(point))
            return value + precision @ point**2 / 2, gradient[free] + precision * point

        method = "lbfgs" if search else self.options.optimizer
        metric = None if curvature is None else _metric(curvature[np.ix_(free, free)], precision)

        def advance(state: State, step: int) -> State | None:
            if method == "lbfgs":
                return optimizers.lbfgs(penalised, state, metric)
            rates = self._rates(parameters.groups[free])
            if method == "adam":
                return optimizers.adam(penalised, state, rates, step)
            return optimizers.gradient_descent(penalised, state, rates)

        steps = self.options.max_steps
        stage = self._run(
            name,
            lambda: State.at(penalised, start[free]),
            advance,
            steps if max_steps is None else min(steps, max_steps),
            method,
            self.options.tolerance * looseness * free.sum(),
        )
        point, value, *_ = stage.state
        penalty = float(precision @ point**2 / 2)
        converged = stage.status == "converged"
        return Optimum(whole(point), value - penalty, penalty, converged)

    def history(self) -> pd.DataFrame:
        """Every step so far, with steps and seconds counted across the stages."""
        table = pd.DataFrame(
            np.vstack([stage.history for stage in self.journal]), columns=HISTORY_COLUMNS
        )
        return table.assign(
            step=np.arange(len(table)),
            seconds=table["seconds"].cumsum(),
            stage=[stage.name for stage in self.journal for _ in stage.history],
        )

    def _run(
        self,
        name: str,
        begin: Callable[[], State],
        advance: Callable[[State, int], State | None],
        max_steps: int,
        method: str,
        tolerance: float,
    ) -> Stage:
        number, clock = self._stages_begun, time.perf_counter()
        # Where L-BFGS finds no step it is at a minimum; the others have met only NaN.
        window, searches_lines = WINDOWS[method], method == "lbfgs"
        if number == len(self.journal):
            state = begin()
            if not state.finite:
                raise ComputationError(
                    f"the objective is not finite at the start of stage '{name}'; "
                    "try other values in model.init and model.fixed"
                )
            self.journal.append(Stage(name, "running", _record(0, state, clock), state))
        stage = self.journal[number]
        if stage.name != name:
            raise InputError("the checkpoint does not match this fit; start afresh with --force")
        self._stages_begun += 1
        while stage.status == "running":
            step, clock = len(stage.history), time.perf_counter()
            if not stage.state.point.size or _is_level(stage.history[:, 1], window, tolerance):
                stage = _finished(stage, "converged")
            elif step > max_steps:
                stage = _finished(stage, "unconverged")
            elif (reached := advance(stage.state, step)) is None:
                stage = _finished(stage, "converged" if searches_lines else "unconverged")
            else:
                history = np.vstack([stage.history, _record(step, reached, clock)])
                stage = stage._replace(history=history, state=reached)
            self.journal[number] = stage
            self._on_step(self, stage)
        return stage

    def _rates(self, groups: Array) -> Array:
        given, default = self.options.learning_rate, LEARNING_RATES[self.options.optimizer]
        if isinstance(given, dict):
            return np.array([given.get(group, default) for group in groups])
        return np.full(len(groups), given or default)


def _metric(curvature: Array, precision: Array) -> Array:
    """The inverse Hessian, damped so that directions the data do not inform take unit steps."""
    return np.linalg.inv(curvature + np.diag(precision + 1.0))


def _is_level(losses: Array, window: int, tolerance: float) -> bool:
    """Whether the last steps changed the loss by little, or half as many by next to nothing."""
    return any(
        len(losses) > steps and np.ptp(losses[-steps - 1 :]) < change
        for steps, change in ((window, tolerance), (window // 2, tolerance / 20))
    )


def _record(step: int, state: State, since: float) -> Array:
    norm = np.linalg.norm(state.gradient)
    return np.array([[step, state.value, norm, time.perf_counter() - since]])


def _finished(stage: Stage, status: str) -> Stage:
    return stage._replace(status=status, state=stage.state._replace(memory=np.empty((2, 0, 0))))
