"""The one trainer: it minimises any objective, with a prior and a convergence test."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat

from deepspat_cli import backend
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import ComputationError
from deepspat_cli.options import Options
from deepspat_cli.runtime.shards import Workers
from deepspat_cli.training import optimizers
from deepspat_cli.training.checkpoint import Checkpoint, Stage, Status
from deepspat_cli.training.journal import JournalKeeper
from deepspat_cli.training.optimizers import Objective, State, Step
from deepspat_cli.training.parameters import Group, Parameters, Strengths

WINDOWS = {"lbfgs": 4, "adam": 20, "sgd": 20}
"""The number of steps over which the convergence test looks for a change in the loss."""
NEXT_TO_NOTHING = 20
"""Half a window is enough if the loss changed this many times less than the tolerance."""
FAR_FROM_THE_OPTIMUM = 25.0
"""The gain of a step, in log-likelihood."""
STALE = 4
"""A curvature that is not taken afresh is allowed to foresee this many times too little gain."""
LEARNING_RATES = {"adam": 0.05, "sgd": 0.001}

Curvature = Array | Callable[[Array], Array]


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


@dataclass(frozen=True)
class _Penalised:
    """An objective plus its prior, as a function of the raw entries that are free to move."""

    objective: Objective
    parameters: Parameters
    start: Array
    free: Array
    precision: Array
    """Of the free entries."""

    def __call__(self, point: Array) -> tuple[float, Array]:
        value, gradient = self.objective(self.whole(point))
        return value + self.penalty(point), gradient[self.free] + self.precision * point

    def whole(self, point: Array) -> Array:
        raw = self.start.copy()
        raw[self.free] = point
        return raw

    def named(self, point: Array) -> dict[str, Array]:
        return self.parameters.unpack(self.whole(point))

    def penalty(self, point: Array) -> float:
        return float(self.precision @ point**2 / 2)

    def preconditioner(self, curvature: Array) -> Array:
        """The inverse Hessian, damped so that directions without information take unit steps."""
        of_free = curvature[np.ix_(self.free, self.free)]
        return np.linalg.inv(of_free + np.diag(self.precision + 1.0))


class Trainer(JournalKeeper):
    """Runs the stages of one fit in order."""

    def __init__(
        self,
        options: Training | None = None,
        checkpoint: Checkpoint | None = None,
        on_step: Callable[[Trainer, Stage], None] = lambda trainer, stage: None,
        workers: Workers | None = None,
    ) -> None:
        """workers: those over which a model may spread its objective."""
        super().__init__(checkpoint or Checkpoint(), is_serial=bool(workers))
        self.options, self.workers = options or Training(), workers
        self._on_step, self._prefix = on_step, ""
        self._reporting = threading.Lock()

    @contextlib.contextmanager
    def prefixing(self, prefix: str) -> Iterator[None]:
        """In the block the names of stages begin so, which tells a model's fits apart."""
        before, self._prefix = self._prefix, self._prefix + prefix
        try:
            yield
        finally:
            self._prefix = before

    def minimize(
        self,
        name: str,
        objective: Objective,
        parameters: Parameters,
        start: Array,
        *,
        strengths: Strengths | None = None,
        free: Array | None = None,
        curvature: Curvature | None = None,
        search: bool = False,
        max_steps: int | None = None,
        looseness: float = 1.0,
        foresight: float = 0.0,
    ) -> Optimum:
        """Minimise `objective`, which is on the scale of a negative log-likelihood, plus the prior.

        strengths: the prior's strength for each group. An infinite one holds the group at zero.
        free: a mask of the raw entries that may move.
        curvature: an approximation of the objective's Hessian, to precondition L-BFGS. If it is a
            function of the raw vector, every step takes it afresh, which is Fisher scoring.
        search: this stage only prepares another, so it takes L-BFGS whatever the spec says.
        looseness: a factor on the tolerance.
        foresight: another such factor, for the gain that the `curvature` says is left. A stage that
            ends by it spends no steps on seeing that the loss has stopped falling.
        """
        precision = parameters.precision(strengths or {})
        start = np.where(np.isinf(precision), 0.0, start)
        free = np.isfinite(precision) & (True if free is None else free)
        problem = _Penalised(objective, parameters, start, free, precision[free])

        method = "lbfgs" if search else self.options.optimizer
        least_gain = self.options.tolerance * foresight * free.sum()
        take_step = self._optimizer(method, problem, curvature, least_gain)
        tolerance = self.options.tolerance * looseness * free.sum()
        window, most_steps = WINDOWS[method], self.options.max_steps
        if callable(curvature) and method == "lbfgs":  # such steps leave little behind them
            window, tolerance = window // 2, tolerance / 2
        if max_steps is not None:
            most_steps = min(most_steps, max_steps)

        track, stage = self._track, self._begin(self._prefix + name, problem, strengths or {})
        while stage.status == Status.RUNNING:
            level = _is_level(stage.losses, window, tolerance) and not stage.obstructed
            if level or not free.any():
                stage = _ended(stage, Status.CONVERGED)
            elif stage.steps >= most_steps:
                stage = _ended(stage, Status.UNCONVERGED)
            else:
                stage = _advanced(stage, take_step, problem)
            track.stages[track.stages_done] = stage
            with self._reporting:
                self._on_step(self, stage)
            backend.stop_if_abandoned()
        track.stages_done += 1

        penalty = problem.penalty(stage.state.point)
        return Optimum(
            raw=problem.whole(stage.state.point),
            loss=stage.state.value - penalty,
            penalty=penalty,
            converged=stage.status == Status.CONVERGED,
        )

    def _begin(self, name: str, problem: _Penalised, strengths: Strengths) -> Stage:
        """The next stage: as the journal has it, or else at its start."""
        stored = self._stored(name, int(problem.free.sum()))
        # Also where the journal has the stage, so that later ones get what they did before.
        warm = self._warm.start(name, problem.parameters, problem.start, problem.free)
        if stored:
            return stored

        clock = time.perf_counter()
        state = State.at(problem, warm[problem.free])
        if not state.finite:
            state = State.at(problem, problem.start[problem.free])
        if not state.finite:
            raise ComputationError(
                f"the objective is not finite at the start of stage '{name}'; "
                "try other values in model.init and model.fixed"
            )
        history, named = _record(0, state, clock), problem.named(state.point)
        stage = Stage(name, Status.RUNNING, history, state, named, dict(strengths))
        return self._entered(stage)

    def _optimizer(
        self, method: str, problem: _Penalised, curvature: Curvature | None, least_gain: float
    ) -> Callable[[Stage], Step]:
        if method == "lbfgs":
            if callable(curvature):
                return lambda stage: _scoring_step(problem, stage.state, curvature, least_gain)
            preconditioner = None if curvature is None else problem.preconditioner(curvature)
            least_gain /= STALE
            return lambda stage: optimizers.lbfgs(problem, stage.state, preconditioner, least_gain)
        rates = self._rates(problem.parameters.groups[problem.free])
        if method == "adam":
            return lambda stage: optimizers.adam(problem, stage.state, rates, stage.steps + 1)
        return lambda stage: optimizers.gradient_descent(problem, stage.state, rates)

    def _rates(self, groups: Array) -> Array:
        given, default = self.options.learning_rate, LEARNING_RATES[self.options.optimizer]
        if isinstance(given, dict):
            return np.array([given.get(group, default) for group in groups])
        return np.full(len(groups), given or default)


def _scoring_step(
    problem: _Penalised, state: State, curvature: Callable[[Array], Array], least_gain: float
) -> Step:
    """Along a curved ridge the memory of L-BFGS would mislead. Near the optimum it makes up for
    the difference between the expected information and the Hessian."""
    moves, changes = state.memory
    if len(moves) and moves[-1] @ changes[-1] / 2 > FAR_FROM_THE_OPTIMUM:
        state = state.without_memory()
    preconditioner = problem.preconditioner(curvature(problem.whole(state.point)))
    return optimizers.lbfgs(problem, state, preconditioner, least_gain)


def _advanced(stage: Stage, take_step: Callable[[Stage], Step], problem: _Penalised) -> Stage:
    clock = time.perf_counter()
    step = take_step(stage)
    if step.reached is None:
        return _ended(stage, Status.STALLED if step.obstructed else Status.CONVERGED)
    return replace(
        stage,
        history=np.vstack([stage.history, _record(stage.steps + 1, step.reached, clock)]),
        state=step.reached,
        parameters=problem.named(step.reached.point),
        obstructed=step.obstructed,
    )


def _ended(stage: Stage, status: Status) -> Stage:
    return replace(stage, status=status, state=stage.state.without_memory())


def _is_level(losses: Array, window: int, tolerance: float) -> bool:
    """Whether the last steps changed the loss by little, or half as many by next to nothing."""
    return any(
        len(losses) > steps and np.ptp(losses[-steps - 1 :]) < change
        for steps, change in ((window, tolerance), (window // 2, tolerance / NEXT_TO_NOTHING))
    )


def _record(step: int, state: State, since: float) -> Array:
    norm = np.linalg.norm(state.gradient)
    return np.array([[step, state.value, norm, time.perf_counter() - since]])
