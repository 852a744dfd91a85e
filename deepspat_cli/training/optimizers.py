"""Optimisers as pure steps from one state to the next, so that any state can be a checkpoint."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array

Objective = Callable[[Array], tuple[float, Array]]
"""A raw vector to a loss and its gradient. A loss that is not finite means "step back"."""

LONGEST_MOVE = 2.0
"""No raw entry moves further than this in one step of L-BFGS."""
MEMORY = 60
TRIALS = 14


class State(NamedTuple):
    point: Array
    value: float
    gradient: Array
    memory: Array
    """[2, k, size]: L-BFGS's last k moves and changes of gradient, or Adam's two moments."""

    @classmethod
    def at(cls, objective: Objective, point: Array, memory: Array | None = None) -> State:
        memory = np.zeros((2, 0, len(point))) if memory is None else memory
        return cls(point, *objective(point), memory)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


def lbfgs(objective: Objective, state: State, metric: Array | None) -> State | None:
    """One step of L-BFGS from the inverse Hessian `metric`. None where no step lowers the loss."""
    reached = _line_search(objective, state, _direction(state, metric))
    if reached is None:
        if not state.memory.size:
            return None
        return lbfgs(objective, state._replace(memory=state.memory[:, :0]), metric)
    pair = np.stack([reached.point - state.point, reached.gradient - state.gradient])
    if pair[0] @ pair[1] <= 1e-10 * np.prod(np.linalg.norm(pair, axis=1)):
        return reached
    return reached._replace(memory=np.hstack([state.memory, pair[:, None]])[:, -MEMORY:])


def adam(objective: Objective, state: State, rates: Array, step: int) -> State | None:
    """Step number `step`, from 1, of Adam (Kingma and Ba, 2015)."""
    decay = np.array([[0.9], [0.999]])
    moments = decay * state.memory.sum(axis=1) + (1 - decay) * [state.gradient, state.gradient**2]
    mean, square = moments / (1 - decay**step)
    move = -rates * mean / (np.sqrt(square) + 1e-8)
    return _finite_move(objective, state._replace(memory=moments[:, None]), move)


def gradient_descent(objective: Objective, state: State, rates: Array) -> State | None:
    return _finite_move(objective, state, -rates * state.gradient)


def _finite_move(objective: Objective, state: State, move: Array) -> State | None:
    for halvings in range(TRIALS):
        reached = State.at(objective, state.point + move / 2**halvings, state.memory)
        if reached.finite:
            return reached
    return None


def _direction(state: State, metric: Array | None) -> Array:
    """The two-loop recursion (Nocedal and Wright, 2006, algorithm 7.4)."""
    pairs = list(zip(*state.memory, strict=True))
    direction, shares = -state.gradient, []
    for move, change in reversed(pairs):
        shares.append(move @ direction / (move @ change))
        direction = direction - shares[-1] * change
    base = np.eye(len(direction)) if metric is None else metric
    direction = base @ direction
    if pairs:
        move, change = pairs[-1]
        direction *= move @ change / (change @ base @ change)
    elif metric is None:
        direction /= max(float(np.linalg.norm(direction)), 1e-300)
    for (move, change), share in zip(pairs, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (move @ change)) * move
    return direction


def _line_search(objective: Objective, state: State, direction: Array) -> State | None:
    """A step with sufficient decrease, lengthened while the loss still falls as steeply.

    It asks for no more than that, because rescaling by minima and maxima puts kinks in the loss.
    """
    slope = state.gradient @ direction
    if not slope < -1e-13 * max(1.0, abs(state.value)):
        return None
    longest = LONGEST_MOVE / np.abs(direction).max()
    length, best, shortened = min(1.0, longest), None, False
    for _ in range(TRIALS):
        trial = State.at(objective, state.point + length * direction, state.memory)
        rise = trial.value - state.value
        if (
            trial.finite
            and rise <= 1e-4 * length * slope
            and (not best or trial.value < best.value)
        ):
            best = trial
            if shortened or length >= longest or trial.gradient @ direction >= 0.9 * slope:
                break
            length = min(4 * length, longest)
        elif best:
            break
        else:
            parabola = -slope * length / (2 * (rise - slope * length)) if trial.finite else 0.3
            length, shortened = length * float(np.clip(parabola, 0.1, 0.5)), True
    return best
