"""The journal of a fit's stages, from which an interrupted fit goes on.

A fit is a deterministic program that calls the trainer several times. To resume, the program
runs again from the top: finished stages return their stored result at once, and the unfinished
one continues from its optimiser's state. So no model has checkpoint code of its own.
"""

from __future__ import annotations

import io
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.training.optimizers import State

HISTORY_COLUMNS = ["step", "objective", "gradient_norm", "seconds"]


class Stage(NamedTuple):
    name: str
    status: str
    """running, converged or unconverged"""
    history: Array
    """[steps + 1, HISTORY_COLUMNS]"""
    state: State


def dump(stages: list[Stage]) -> bytes:
    """The journal as an .npz archive of plain arrays."""
    arrays = {
        f"{number}.{key}": np.asarray(value)
        for number, stage in enumerate(stages)
        for key, value in (stage._asdict() | stage.state._asdict()).items()
        if key != "state"
    }
    archive = io.BytesIO()
    np.savez(archive, allow_pickle=False, stages=len(stages), **arrays)
    return archive.getvalue()


def load(content: bytes) -> list[Stage]:
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:

        def stage(number: int) -> Stage:
            name, status, history, point, value, gradient, memory = (
                arrays[f"{number}.{key}"] for key in (*Stage._fields[:-1], *State._fields)
            )
            state = State(point, float(value), gradient, memory)
            return Stage(str(name), str(status), history, state)

        return [stage(number) for number in range(int(arrays["stages"]))]
