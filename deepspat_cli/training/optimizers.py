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
"""Pairs that L-BFGS keeps. An evaluation costs far more than they do, so it keeps many."""
TRIALS = 14
"""Lengths that one step may try. The last is at least 8,000 times shorter than the first."""
SUFFICIENT_DECREASE, STILL_STEEP = 1e-4, 0.9
"""The usual constants of Wolfe's two conditions (Nocedal and Wright, 2006, section 3.1)."""
ROUNDING = 1e-13
"""A change in the loss below this share of it is rounding error."""
ADAM_DECAYS = np.array([[0.9], [0.999]])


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

    def without_memory(self) -> State:
        return self._replace(memory=self.memory[:, :0])


class Step(NamedTuple):
    reached: State | None
    """None where no step was found."""
    obstructed: bool = False
    """Whether it was cut short by a loss that is not finite, and not by one that rises. A loss
    that hardly changes then is no sign of a minimum."""


def lbfgs(
    objective: Objective, state: State, preconditioner: Array | None, least_gain: float = 0.0
) -> Step:
    """One step of L-BFGS, whose first guess at the inverse Hessian is `preconditioner`.

    There is none if the quadratic that it takes the loss for has less than `least_gain` to offer.
    """
    direction = _direction(state, preconditioner)
    if preconditioner is not None and 0 < -state.gradient @ direction / 2 < least_gain:
        return Step(None)
    step = _line_search(objective, state, direction)
    if step.reached is None:
        if not state.memory.size:
            return step
        return lbfgs(objective, state.without_memory(), preconditioner)
    move, change = step.reached.point - state.point, step.reached.gradient - state.gradient
    if move @ change <= 1e-10 * np.linalg.norm(move) * np.linalg.norm(change):
        return step  # without positive curvature the pair would spoil the inverse Hessian
    memory = np.hstack([state.memory, np.stack([move, change])[:, None]])
    return step._replace(reached=step.reached._replace(memory=memory[:, -MEMORY:]))


def adam(objective: Objective, state: State, rates: Array, number: int) -> Step:
    """Step `number`, from 1, of Adam (Kingma and Ba, 2015)."""
    latest = [state.gradient, state.gradient**2]
    moments = ADAM_DECAYS * state.memory.sum(axis=1) + (1 - ADAM_DECAYS) * latest
    mean, square = moments / (1 - ADAM_DECAYS**number)
    move = -rates * mean / (np.sqrt(square) + 1e-8)
    return _finite_move(objective, state._replace(memory=moments[:, None]), move)


def gradient_descent(objective: Objective, state: State, rates: Array) -> Step:
    return _finite_move(objective, state, -rates * state.gradient)


def _finite_move(objective: Objective, state: State, move: Array) -> Step:
    for halvings in range(TRIALS):
        reached = State.at(objective, state.point + move / 2**halvings, state.memory)
        if reached.finite:
            return Step(reached, obstructed=halvings > 0)
    return Step(None, obstructed=True)


def _direction(state: State, preconditioner: Array | None) -> Array:
    """The two-loop recursion (Nocedal and Wright, 2006, algorithm 7.4)."""
    pairs = list(zip(*state.memory, strict=True))
    direction, shares = -state.gradient, []
    for move, change in reversed(pairs):
        shares.append(move @ direction / (move @ change))
        direction = direction - shares[-1] * change
    base = np.eye(len(direction)) if preconditioner is None else preconditioner
    direction = base @ direction
    if pairs:
        move, change = pairs[-1]
        direction *= move @ change / (change @ base @ change)
    elif preconditioner is None:
        direction /= max(float(np.linalg.norm(direction)), 1e-300)
    for (move, change), share in zip(pairs, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (move @ change)) * move
    return direction


def _line_search(objective: Objective, state: State, direction: Array) -> Step:
    """A step with sufficient decrease, lengthened while the loss still falls as steeply.

    It asks for no more than that, because rescaling by minima and maxima puts kinks in the loss.
    """
    slope = state.gradient @ direction
    if not slope < -ROUNDING * max(1.0, abs(state.value)):
        return Step(None, obstructed=not np.isfinite(slope))
    longest = LONGEST_MOVE / np.abs(direction).max()
    length, shortened, obstructed = min(1.0, longest), False, False
    best: State | None = None
    for _ in range(TRIALS):
        trial = State.at(objective, state.point + length * direction, state.memory)
        rise = trial.value - state.value
        sufficient = trial.finite and rise <= SUFFICIENT_DECREASE * length * slope
        if sufficient and (best is None or trial.value < best.value):
            best = trial
            if shortened or length >= longest or trial.gradient @ direction >= STILL_STEEP * slope:
                break
            length = min(4 * length, longest)
        elif best:
            break
        else:
            parabola = -slope * length / (2 * (rise - slope * length)) if trial.finite else 0.3
            length *= float(np.clip(parabola, 0.1, 0.5))
            shortened, obstructed = True, not trial.finite
    return Step(best, obstructed)
