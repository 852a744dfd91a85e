"""What is asked of a file, whatever its format, and how its names are matched to that."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path

import pandas as pd

from deepspat_cli.data.columns import free_name
from deepspat_cli.data.crs import east_first, is_longitude_latitude
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError
from deepspat_cli.io.cf import legal_name
from deepspat_cli.io.contents import Contents
from deepspat_cli.options import suggest

ROW_NAMES = "row_name"
"""What a first column is called if it has no name, as R writes it."""

Selector = Callable[[Contents], Array]
"""Gives a mask of the rows to keep."""


@dataclass(frozen=True)
class Request:
    """The columns that are wanted from a file. With none, it is read for what it has."""

    path: Path
    required: Sequence[str] = ()
    optional: Sequence[str] = ()
    pattern: str | None = None
    """Matches further columns, in the wide layout."""
    select: Mapping[str, Selector] = field(default_factory=dict)
    """By the column that each looks at. A format that can read a part of a file applies them."""
    is_training: bool = False
    """The training file must have `sheet` and each key of `select`. Another file need not."""
    labels: Collection[str] = ()
    """Columns that are names even if they look like numbers, so that 1.10 is not 1.1."""
    placing: Collection[str] = ()
    """Columns that tell the cells of an array apart, and so must span its dimensions."""
    coords: Sequence[str] = ()
    """What to call the coordinates of points or cells, where the file has no names for them."""
    prefers_geometry: bool = False
    """Whether points are placed by their geometry even if attributes have the names in `coords`."""
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    """These three are as the spec's `data` section has them."""
    obtainable: Sequence[str] = ()
    """Columns that are needed, but that rasters may give if this file lacks them."""
    strip: range | None = None
    """Of a raster, the only rows to read."""

    @property
    def wanted(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.obtainable, *self.optional, *self.select]))

    def plane(self, crs: str | None) -> tuple[str, str]:
        """The names for the eastward and northward coordinates of a geometry."""
        if len(self.coords) > 1:
            return east_first(self.coords)
        return ("lon", "lat") if crs and is_longitude_latitude(crs) else ("x", "y")

    def hits(self, names: Iterable[str]) -> int:
        """How many of the wanted columns are among `names`."""
        return len({fold(name) for name in names} & {fold(name) for name in self.wanted})

    def named(self, header: Sequence[str]) -> list[str]:
        """Distinct names for a file's columns: the spec's spelling for the wanted ones."""
        names = [name.strip() for name in header]
        for wanted in self.wanted:
            positions = self._positions(wanted, names)
            if len(positions) > 1:
                raise InputError(
                    f"{self.path}: columns {positions[0] + 1} and {positions[1] + 1} are both "
                    f"called '{wanted}'; rename one"
                )
            for index in positions:
                names[index] = wanted
        counts = Counter(names)
        for index, name in enumerate(names):
            if not name:
                names[index] = free_name(f"column_{index + 1}" if index else ROW_NAMES, names)
            elif counts[name] > 1 and names.index(name) < index:
                names[index] = free_name(name, names)
        return names

    def check(self, names: Sequence[str], hint: str = "") -> None:
        """Refuse a file that lacks a required column."""
        for name in (*self.required, *(self.select if self.is_training else ())):
            if name not in names:
                others = [other for other in names if other not in self.required] or names
                fault = f"{self.path} has no column '{name}'" + (f" ({hint})" if hint else "")
                raise InputError(f"{fault}; {suggest(name, others)}")

    def contents(self, frame: pd.DataFrame) -> Contents:
        """A table that a library has read whole, with its names matched and checked."""
        names = self.named([str(name) for name in frame.columns])
        self.check(names)
        return Contents(str(self.path), frame.set_axis(names, axis=1).reset_index(drop=True))

    def matching(self, names: Sequence[str]) -> list[str]:
        """The columns that the pattern picks, of those that have no other role."""
        if self.pattern is None:
            return []
        free = [name for name in names if name not in (*self.wanted, ROW_NAMES)]
        matches = [name for name in free if fnmatchcase(name, self.pattern)]
        matches = matches or [
            name for name in free if fnmatchcase(name.lower(), self.pattern.lower())
        ]
        if not matches:
            raise InputError(
                f"{self.path} has no column that matches '{self.pattern}'; make data.response a "
                f'pattern such as "z*" for some of {", ".join(free[:20])}'
            )
        return matches

    def ranked_tables(self, kind: str, hits: dict[str, int]) -> tuple[str, ...]:
        """The table to read and then the others, given how many wanted columns each has."""
        return tuple(dict.fromkeys([self._choose_table(kind, hits), *hits]))

    def _choose_table(self, kind: str, hits: dict[str, int]) -> str:
        sheet = self.sheet
        if not hits:
            raise InputError(f"{self.path} holds no {kind} with data; save the table in it again")
        if sheet in hits:
            return str(sheet)
        if sheet is not None and self.is_training:
            raise InputError(f"{self.path} has no {kind} '{sheet}'; {suggest(sheet, hits)}")
        best = [name for name, count in hits.items() if count == max(hits.values())]
        if len(best) > 1 and hits[best[0]]:
            raise InputError(
                f"{self.path}: more than one {kind} has the columns ({', '.join(best)}); "
                "name one in data.sheet, or save it by itself"
            )
        if len(best) > 1 and self.required:
            raise InputError(
                f"{self.path}: no {kind} has a column '{self.required[0]}' (there are "
                f"{', '.join(best)}); check data.coords and data.response"
            )
        return best[0]

    def _positions(self, wanted: str, names: Sequence[str]) -> list[int]:
        """Where `names` has `wanted` exactly or, failing that, in another case or spacing."""
        if wanted in names:
            return [index for index, name in enumerate(names) if name == wanted]
        return [
            index
            for index, name in enumerate(names)
            if fold(name) == fold(wanted) and name not in self.wanted
        ]


def fold(name: str) -> str:
    """What is left of a name without its case, its padding and what our own writers add to it."""
    visible = "".join(letter for letter in name if unicodedata.category(letter) != "Cf")
    words = unicodedata.normalize("NFKC", visible).lstrip("'").split()
    return legal_name(" ".join(words)).casefold()
