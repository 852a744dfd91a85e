"""What the strips of a raster have to say, said once and not for each of them."""

from __future__ import annotations

import contextlib
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from deepspat_cli.data.cells import counted
from deepspat_cli.errors import log

FIGURES = re.compile(r"(?<!\S)-?\d\S*|s\b| \(like \S+ more\)")
"""Numbers and plurals. Warnings that differ only in these are of one kind."""
UNIT = "strips"
"""Of the only progress that is shown, as that within a strip would start afresh in each."""


class StripLog(logging.Filter):
    """Lets each remark through once, and holds the warnings until all the strips are done."""

    def __init__(self, raster: Path) -> None:
        super().__init__()
        self.strip = range(0)
        """The rows that are being worked on."""
        self._raster = raster
        self._remarks: set[str] = set()
        self._warnings: dict[str, dict[range, str]] = {}

    @contextlib.contextmanager
    def gathering(self) -> Iterator[StripLog]:
        log.addFilter(self)
        try:
            yield self
        finally:
            log.removeFilter(self)
            for of_a_kind in self._warnings.values():
                log.warning("%s", self._summary(of_a_kind))

    def add(self, warning: str, strip: range) -> None:
        self._warnings.setdefault(FIGURES.sub("", warning), {}).setdefault(strip, warning)

    def filter(self, record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            self.add(message, self.strip)
            return False
        if progress := getattr(record, "progress", None):
            return progress[-1] == UNIT
        is_new = message not in self._remarks
        self._remarks.add(message)
        return is_new

    def _summary(self, warnings: dict[range, str]) -> str:
        """The first. If it has figures, they are of its own strip, and it says so."""
        (strip, first), *others = warnings.items()
        if not re.search(r"(?<!\S)\d", first):
            return first
        more = f", and likewise in {counted(len(others), 'more strip')}" if others else ""
        return f"in rows {strip.start + 1} to {strip.stop} of {self._raster}{more}: {first}"
