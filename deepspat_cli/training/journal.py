"""What a fit has done so far, and how a resumed fit finds its place in that."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli import backend
from deepspat_cli.backend import Item, Result
from deepspat_cli.errors import log
from deepspat_cli.training.checkpoint import HISTORY_COLUMNS, Checkpoint, Stage, Status, WarmStart
from deepspat_cli.training.notes import TRUNK, Note, plain
from deepspat_cli.training.track import Track, in_order, tracks_of


class JournalKeeper:
    """The part of a `Trainer` that remembers."""

    def __init__(self, checkpoint: Checkpoint, is_serial: bool) -> None:
        """is_serial: no work may run side by side, as workers serve one objective at a time."""
        checkpoint = checkpoint.for_this_algorithm()
        self.begun_by, self._warm = checkpoint.begun_by, WarmStart(checkpoint.inherited)
        self._tracks, self._of_thread = tracks_of(checkpoint), threading.local()
        self._is_serial = is_serial

    @property
    def journal(self) -> list[Stage]:
        return in_order(list(self._tracks.values()))

    @property
    def is_replaying(self) -> bool:
        """Whether the next stage is finished already, and so needs nothing prepared for it."""
        stored = self._track.ahead
        return bool(stored) and stored[0].status != Status.RUNNING

    def noted(self, name: str, work: Callable[[], Any]) -> Any:
        """The result of some `work`, in its `plain` form, from the checkpoint if that has it."""
        track = self._track
        start = track.position
        if (note := track.notes.get(start)) and note.name != name:
            for onward in self._onward_tracks():
                onward.forget_later_notes()
        elif note and not self._warm.stages:  # a warm start must see every stage go by
            track.stages_done, track.notes_begun = note.end
            return plain(note.result)
        track.notes_begun += 1
        result = plain(work())
        track.notes[start] = Note(name, start, track.position, result, track.branch)
        return plain(result)

    def side_by_side(
        self, work: Callable[[Item], Result], items: Sequence[Item], at_once: bool = True
    ) -> list[Result]:
        """The `work` on each of some `items`, which may have stages and notes of its own.

        at_once: False for work so large that one item uses all the threads, or much of the memory.
        """
        if (trunk := self._track).branch != TRUNK:
            return [work(item) for item in items]
        branches = [(*trunk.position, number) for number in range(len(items))]
        tracks = [self._tracks.setdefault(branch, Track(branch)) for branch in branches]
        trunk.notes_begun += 1

        def on_its_track(number: int) -> Result:
            self._of_thread.track = tracks[number]
            try:
                return work(items[number])
            finally:
                self._of_thread.track = trunk

        if at_once and not (self._is_serial or self._warm.stages):  # those are handed out in order
            return backend.side_by_side(on_its_track, range(len(items)))
        return [on_its_track(number) for number in range(len(items))]

    def checkpoint(self) -> Checkpoint:
        """The notes are taken first, so that none tells of a stage that is missing."""
        tracks = list(self._tracks.values())
        notes = [note for track in tracks for note in list(track.notes.values())]
        return Checkpoint(in_order(tracks), self._warm.stages, begun_by=self.begun_by, notes=notes)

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

    @property
    def _track(self) -> Track:
        return getattr(self._of_thread, "track", self._tracks[TRUNK])

    def _stored(self, name: str, size: int) -> Stage | None:
        """The next stage, if an earlier run began it under this `name` and with so many entries."""
        if not (ahead := self._track.ahead):
            return None
        if (ahead[0].name, len(ahead[0].state.point)) == (name, size):
            return ahead[0]
        # Other threads or another device round otherwise, which can tip a close choice.
        log.warning("the fit has left its checkpoint's path, and starts warm from '%s'", name)
        self._warm = WarmStart([*self._warm.stages, *self._given_up()])
        return None

    def _entered(self, stage: Stage) -> Stage:
        """A new `stage`, as the last of this thread's."""
        track = self._track
        track.stages.append(replace(stage, branch=track.branch))
        return track.stages[-1]

    def _given_up(self) -> list[Stage]:
        """Takes out of the journal the stages that rest on this thread's next one."""
        unreached = []
        for track in self._onward_tracks():
            unreached += track.ahead
            del track.stages[track.stages_done :]
        return unreached

    def _onward_tracks(self) -> list[Track]:
        """This thread's, and those whose further work rests on it."""
        trunk = self._tracks[TRUNK]
        later = [track for track in self._tracks.values() if track.branch >= trunk.position]
        return [self._track, trunk, *later]
