"""The journal of a fit's stages, from which an interrupted fit goes on.

A fit is a deterministic program that calls the trainer several times. Under the same ALGORITHM it
resumes by running again from the top: finished stages return their stored result at once, as does
the costly work between them that has a note, and the unfinished one continues from its optimiser's
state. Under another, its stages start from the stored parameters, which are kept by name.
"""

from __future__ import annotations

import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.training.notes import STORED, TRUNK, Branch, Note
from deepspat_cli.training.optimizers import State
from deepspat_cli.training.parameters import Parameters

ALGORITHM = 5
"""The version of the fitting algorithm. Raise it in any release that changes the stages or the
notes of a model, their objectives or the optimisers. It needs no migration."""
ORDER_FREE = 5
"""From this algorithm on, a fit screens and sorts its rows, and gives small data more neighbours.
One that an earlier algorithm began goes on as it was, or its stages would not be the same."""
HISTORY_COLUMNS = ["step", "objective", "gradient_norm", "seconds"]


class Status(StrEnum):
    RUNNING = "running"
    CONVERGED = "converged"
    UNCONVERGED = "unconverged"
    """It ran out of steps."""
    STALLED = "stalled"
    """Every way downhill leads to a loss that is not finite."""


@dataclass(frozen=True)
class Stage:
    name: str
    status: Status
    history: Array
    """[steps + 1, HISTORY_COLUMNS]"""
    state: State
    """The optimiser's, over the raw entries that are free to move."""
    parameters: Mapping[str, Array] = field(default_factory=dict)
    """The raw values of all the stage's parameters, by name."""
    strengths: Mapping[str, float] = field(default_factory=dict)
    """The prior's strength so far for each penalty group, which is infinite where it is off."""
    obstructed: bool = False
    """As the last `Step` was."""
    branch: Branch = TRUNK

    @property
    def steps(self) -> int:
        return len(self.history) - 1

    @property
    def losses(self) -> Array:
        return self.history[:, HISTORY_COLUMNS.index("objective")]


@dataclass(frozen=True)
class Checkpoint:
    stages: Sequence[Stage] = ()
    inherited: Sequence[Stage] = ()
    """The stages of another algorithm, from which this fit takes its starting points."""
    algorithm: int = ALGORITHM
    begun_by: int = ALGORITHM
    """The algorithm of the fit's first stage."""
    notes: Sequence[Note] = ()

    def for_this_algorithm(self) -> Checkpoint:
        if self.algorithm == ALGORITHM:
            return self
        begun_by = min(self.begun_by, self.algorithm)
        return Checkpoint(inherited=[*self.inherited, *self.stages], begun_by=begun_by)

    def to_bytes(self) -> bytes:
        """An .npz archive of plain arrays, with JSON under `contents` that names them."""
        arrays: dict[str, Array] = {}
        described = []
        for number, stage in enumerate([*self.inherited, *self.stages]):
            of_stage = {"history": stage.history, **stage.state._asdict()}
            of_stage |= {f"parameter.{k}": raw for k, raw in enumerate(stage.parameters.values())}
            arrays |= {f"{number}.{key}": values for key, values in of_stage.items()}
            described.append(
                {
                    "name": stage.name,
                    "status": stage.status,
                    "parameters": list(stage.parameters),
                    "strengths": dict(stage.strengths),
                    "obstructed": stage.obstructed,
                    "branch": stage.branch,
                }
            )
        contents = {
            "algorithm": self.algorithm,
            "begun_by": self.begun_by,
            "inherited": len(self.inherited),
            "stages": described,
            "notes": [note.described(arrays) for note in self.notes],
        }
        archive = io.BytesIO()
        np.savez(archive, allow_pickle=False, contents=json.dumps(contents), **arrays)
        return archive.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> Checkpoint:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            contents = json.loads(
                str(arrays["contents"]),
                object_hook=lambda entry: arrays[entry[STORED]] if STORED in entry else entry,
            )
            stages = [
                Stage(
                    described["name"],
                    Status(described["status"]),
                    arrays[f"{number}.history"],
                    stored_state(arrays, number),
                    {
                        name: arrays[f"{number}.parameter.{k}"]
                        for k, name in enumerate(described["parameters"])
                    },
                    described["strengths"],
                    described["obstructed"],
                    tuple(described.get("branch", TRUNK)),
                )
                for number, described in enumerate(contents["stages"])
            ]
        inherited, algorithm = contents["inherited"], contents["algorithm"]
        begun_by = contents.get("begun_by", algorithm)
        notes = [Note.of(described) for described in contents.get("notes", [])]
        return cls(stages[inherited:], stages[:inherited], algorithm, begun_by, notes)


def stored_state(arrays: Mapping[str, Array], number: int) -> State:
    """The optimiser's state in stage `number` of an archive."""
    return State(
        point=arrays[f"{number}.point"],
        value=float(arrays[f"{number}.value"]),
        gradient=arrays[f"{number}.gradient"],
        memory=arrays[f"{number}.memory"],
    )


class WarmStart:
    """Starting points from the stages of another algorithm.

    A stage starts where the stored stage of its name had got to. One with a new name takes the
    latest values of those parameters that no stage has yet been given, and for the rest goes on
    from where the fit is.
    """

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = list(stages)
        self._by_name = {stage.name: stage for stage in stages}
        self._unused: dict[str, Array] = {}
        for stage in stages:
            self._unused.update(stage.parameters)

    def start(self, name: str, parameters: Parameters, cold: Array, free: Array) -> Array:
        """The raw vector `cold`, with whatever is stored for its `free` entries."""
        warm, namesake = cold.copy(), self._by_name.get(name)
        if namesake and not namesake.parameters:  # format 1 has the free entries, and no names
            if len(namesake.state.point) == free.sum():
                warm[free] = namesake.state.point
            return warm
        stored = dict(namesake.parameters if namesake else self._unused)
        for parameter, values in stored.items():
            entries = parameters.names == parameter
            if entries.sum() == len(values) and free[entries].all():
                warm[entries] = values
                self._unused.pop(parameter, None)
        return warm
