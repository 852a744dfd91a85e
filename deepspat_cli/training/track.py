"""One line of a fit's work: its stages and its notes, in their order.

A fit has a trunk. Where several pieces of work do not depend on each other, each gets a branch, so
that they can run side by side and each can resume where it was.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from deepspat_cli.training.checkpoint import Checkpoint, Stage
from deepspat_cli.training.notes import TRUNK, Branch, Note, Position


@dataclass
class Track:
    branch: Branch
    stages: list[Stage] = field(default_factory=list)
    notes: dict[Position, Note] = field(default_factory=dict)
    """By where each starts."""
    stages_done: int = 0
    notes_begun: int = 0

    @property
    def position(self) -> Position:
        return Position(self.stages_done, self.notes_begun)

    @property
    def ahead(self) -> list[Stage]:
        """What an earlier run did from here on."""
        return self.stages[self.stages_done :]

    def forget_later_notes(self) -> None:
        """They are of a path that the fit has left."""
        self.notes = {at: note for at, note in self.notes.items() if note.end <= self.position}


def tracks_of(checkpoint: Checkpoint) -> dict[Branch, Track]:
    tracks = {TRUNK: Track(TRUNK)}
    for stage in checkpoint.stages:
        tracks.setdefault(stage.branch, Track(stage.branch)).stages.append(stage)
    for note in checkpoint.notes:
        tracks.setdefault(note.branch, Track(note.branch)).notes[note.start] = note
    return tracks


def in_order(tracks: Iterable[Track]) -> list[Stage]:
    """All their stages, as one thread would have run them."""
    placed = [
        ((*track.branch, number, math.inf), stage)
        for track in tracks
        for number, stage in enumerate(track.stages)
    ]
    return [stage for _, stage in sorted(placed, key=lambda entry: entry[0])]
