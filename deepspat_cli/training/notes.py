"""Results of a fit's work between its stages, which a resumed fit need not compute again.

A result is a nest of lists and dicts, whose leaves are arrays, numbers, texts or None.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array

STORED = "stored array"
"""The key of a dict that stands for an array in JSON."""

Branch = tuple[int, ...]
"""Names a `Track`: the trunk's `Position` at the fork, and its own number there."""
TRUNK: Branch = ()


class Position(NamedTuple):
    """How far a fit has come."""

    stages: int = 0
    notes: int = 0


class Note(NamedTuple):
    name: str
    start: Position
    end: Position
    """The work may have had stages, and notes of its own."""
    result: Any
    branch: Branch = TRUNK

    def described(self, arrays: dict[str, Array]) -> list[Any]:
        """For JSON. Its arrays are added to `arrays`."""

        def stored(values: Array) -> dict[str, str]:
            arrays[key := f"note.{len(arrays)}"] = values
            return {STORED: key}

        return [self.name, self.start, self.end, _mapped(self.result, stored), *self.branch]

    @classmethod
    def of(cls, described: list[Any]) -> Note:
        """From JSON in which the arrays have been put back."""
        name, start, end, result, *branch = described
        return cls(name, Position(*start), Position(*end), result, tuple(branch))


def plain(result: Any) -> Any:
    """A copy, as it would come back from a checkpoint: tuples are lists."""
    return _mapped(result, np.array)


def _mapped(nest: Any, of_array: Callable[[Array], Any]) -> Any:
    if isinstance(nest, np.ndarray):
        return of_array(nest)
    if isinstance(nest, dict):
        return {key: _mapped(value, of_array) for key, value in nest.items()}
    if isinstance(nest, list | tuple):
        return [_mapped(value, of_array) for value in nest]
    return nest.item() if isinstance(nest, np.generic) else nest
