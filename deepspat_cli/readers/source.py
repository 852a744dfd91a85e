"""What is asked of a file, and what comes back, whatever its format."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd

from deepspat_cli.data.columns import free_name
from deepspat_cli.data.dataset import Array
from deepspat_cli.data.grid import Grid
from deepspat_cli.errors import InputError
from deepspat_cli.io.cf import legal_name
from deepspat_cli.options import suggest
from deepspat_cli.readers.options import Data, Selection
from deepspat_cli.runtime import resources

MAX_CELLS = 100_000_000
BYTES_PER_CELL = 100
ROW_NAMES = "row_name"
"""What a first column is called if it has no name, as R writes it."""


@dataclass(frozen=True)
class Request:
    """The columns that are wanted from a file. With none, it is read for what it has."""

    path: Path
    options: Data
    required: Sequence[str] = ()
    optional: Sequence[str] = ()
    pattern: str | None = None
    """Matches further columns, in the wide layout."""
    select: Selection = field(default_factory=dict)
    """The training file must have each key. In another, those that it has are applied."""

    @property
    def is_training(self) -> bool:
        return self.path == self.options.path

    @property
    def wanted(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.optional, *self.select]))

    def hits(self, names: Iterable[str]) -> int:
        """How many of the wanted columns are among `names`."""
        return len({fold(name) for name in names} & {fold(name) for name in self.wanted})

    def named(self, header: Sequence[str]) -> list[str]:
        """Distinct names for a file's columns: the spec's spelling for the wanted ones."""
        names = [name.strip() for name in header]
        for wanted in self.wanted:
            found = [i for i, name in enumerate(names) if name == wanted] or [
                i
                for i, name in enumerate(names)
                if fold(name) == fold(wanted) and name not in self.wanted
            ]
            if len(found) > 1:
                raise InputError(
                    f"{self.path}: columns {found[0] + 1} and {found[1] + 1} are both called "
                    f"'{wanted}'; rename one"
                )
            for index in found:
                names[index] = wanted
        counts = Counter(names)
        for index, name in enumerate(names):
            if not name:
                names[index] = free_name(f"column_{index + 1}" if index else ROW_NAMES, names)
            elif counts[name] > 1 and names.index(name) < index:
                names[index] = free_name(name, names)
        return names

    def check(self, names: Sequence[str]) -> None:
        """Refuse a file that lacks a required column."""
        for name in (*self.required, *(self.select if self.is_training else ())):
            if name not in names:
                others = [other for other in names if other not in self.required] or names
                raise InputError(f"{self.path} has no column '{name}'; {suggest(name, others)}")

    def matching(self, names: Sequence[str]) -> list[str]:
        """The columns that the pattern picks, of those that have no other role."""
        if self.pattern is None:
            return []
        free = [name for name in names if name not in (*self.wanted, ROW_NAMES)]
        found = [name for name in free if fnmatchcase(name, self.pattern)]
        found = found or [name for name in free if fnmatchcase(name.lower(), self.pattern.lower())]
        if not found:
            raise InputError(
                f"{self.path} has no column that matches '{self.pattern}'; make data.response a "
                f'pattern such as "z*" for some of {", ".join(free[:20])}'
            )
        return found


@dataclass(frozen=True)
class Source:
    """A file's rows, before any column is given its meaning."""

    name: str
    frame: pd.DataFrame
    options: Data
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    """Where the user finds the row with this label in the frame's index."""
    decimal: str | None = None
    """The decimal mark that the file's text shows, taken as a whole."""
    units: dict[str, str] = field(default_factory=dict)
    calendars: dict[str, str] = field(default_factory=dict)
    """The calendar of each column that the file itself declares to hold dates."""
    grid: Grid | None = None

    def only(self, rows: Array) -> Source:
        """The rows that a mask picks, which keep their places."""
        return self if rows.all() else replace(self, frame=self.frame[rows], grid=None)

    def refuse(self, column: str, rows: Array, problem: str) -> None:
        """If the mask `rows` picks any, raise an error that quotes the first before `problem`."""
        if not rows.any():
            return
        row, others = int(np.argmax(rows)), int(rows.sum()) - 1
        cell = str(self.frame[column].iloc[row])[:60]
        more = f" (like {others:,} more)" if others else ""
        raise InputError(
            f"{self.name}, {self.place(self.frame.index[row])}, column '{column}': "
            f"{cell!r}{more} {problem}"
        )


def fold(name: str) -> str:
    """What is left of a name without its case, its padding and what our own writers add to it."""
    visible = "".join(letter for letter in name if unicodedata.category(letter) != "Cf")
    words = unicodedata.normalize("NFKC", visible).lstrip("'").split()
    return legal_name(" ".join(words)).casefold()


def choose_table(request: Request, kind: str, hits: dict[str, int]) -> str:
    """Which of a file's sheets or data frames to read, given the wanted columns that each has."""
    sheet = request.options.sheet
    if not hits:
        raise InputError(f"{request.path} holds no {kind} with data; save the table in it again")
    if sheet in hits:
        return str(sheet)
    if sheet is not None and request.is_training:
        raise InputError(f"{request.path} has no {kind} '{sheet}'; {suggest(sheet, hits)}")
    best = [name for name, count in hits.items() if count == max(hits.values())]
    if len(best) > 1 and hits[best[0]]:
        raise InputError(
            f"{request.path}: more than one {kind} has the columns ({', '.join(best)}); "
            "name one in data.sheet, or save it by itself"
        )
    return best[0]


def check_size(cells: int, what: str, cure: str) -> None:
    """Refuse to make more rows than the limit, or than memory holds."""
    limit = min(MAX_CELLS, resources.memory() // BYTES_PER_CELL)
    if cells > limit:
        raise InputError(f"{what} has {cells:,} cells, and the limit here is {limit:,}; {cure}")
