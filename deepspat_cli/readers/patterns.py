"""The files that a pattern such as pr_*.nc stands for."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

WILDCARDS = frozenset("*?[")
EXCEL_LOCK = "~$"
"""Begins the name of the file that Excel keeps beside a workbook while it is open."""


def is_pattern(path: Path) -> bool:
    """A file that exists is itself, whatever characters its name has."""
    return not os.path.lexists(path) and not WILDCARDS.isdisjoint(str(_split(path)[1]))


def expanded(paths: Iterable[Path]) -> list[Path]:
    """Each file once, and a pattern's in the order of their names.

    A pattern that matches nothing stays as it is, since a run outlives its data.
    """
    files: dict[str, Path] = {}
    for path in paths:
        for file in _matches(path) or [path]:
            files.setdefault(os.path.realpath(file), file)
    return list(files.values())


def _matches(path: Path) -> list[Path]:
    if not is_pattern(path):
        return []
    folder, pattern = _split(path)
    # Path.glob would take hidden files too, such as the ._pr_2019.nc that macOS leaves.
    names = glob.glob(str(pattern), root_dir=folder, recursive=True)  # noqa: PTH207
    matches = sorted(folder / name for name in names if not Path(name).name.startswith(EXCEL_LOCK))
    return [path for path in matches if not path.is_dir()] or matches


def _split(path: Path) -> tuple[Path, Path]:
    """The deepest folder that exists, in whose name nothing is a wildcard, and the rest."""
    folder = next(filter(os.path.isdir, path.parents), Path(path.anchor))
    return folder, path.relative_to(folder)
