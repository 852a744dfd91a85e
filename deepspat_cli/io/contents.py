"""What comes back from a file, whatever its format, and the refusals that formats share."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from deepspat_cli.data.grid import Georeference, Grid
from deepspat_cli.errors import InputError
from deepspat_cli.runtime import resources

MAX_CELLS = 100_000_000
"""On any machine. A small file can declare an array of any size."""
BYTES_PER_CELL = 100
"""The memory allowed for a row: about a dozen doubles, for its columns and their copies."""


@dataclass(frozen=True)
class Contents:
    """A file's rows, before any column is given its meaning."""

    name: str
    """What messages call the file, or its sheet."""
    frame: pd.DataFrame
    place: Callable[[int], str] = lambda row: f"row {row + 1}"
    """Where the user finds the row with this label in the frame's index."""
    decimal: str | None = None
    """The decimal mark that the file's text shows, taken as a whole."""
    units: dict[str, str] = field(default_factory=dict)
    calendars: dict[str, str] = field(default_factory=dict)
    """The calendar of each column that the file itself declares to hold dates."""
    classes: dict[str, dict[int, str]] = field(default_factory=dict)
    """The label of each code, for the bands of a raster that have labels."""
    grid: Grid | None = None
    reference: Georeference | None = None
    tables: tuple[str, ...] = ()
    """The file's sheets, data frames or layers. The first is the one that was read."""


def check_size(cells: int, what: str, cure: str, bytes_each: int = BYTES_PER_CELL) -> None:
    """Refuse to make more rows than the limit, or than memory holds."""
    limit = min(MAX_CELLS, resources.memory() // bytes_each)
    if cells > limit:
        raise InputError(f"{what} has {cells:,} cells, and the limit here is {limit:,}; {cure}")


def most_unpacked() -> int:
    """The bytes that a file may unpack to, leaving room for the copies that parsing makes."""
    return resources.memory() // 4


@contextlib.contextmanager
def refusing_damage(path: Path, kind: str) -> Iterator[None]:
    """Around a library's parser, which may raise anything at all on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as fault:
        raise damaged(path, kind, str(fault)[:200] or type(fault).__name__) from fault


def damaged(path: Path, kind: str, reason: object) -> InputError:
    return InputError(
        f"cannot read {path} as {kind} ({reason}); if it is truncated or damaged, copy it again"
    )
