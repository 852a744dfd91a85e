"""Results on standard output; progress, warnings and errors on standard error.

Everything is printed as `Text`, so that nothing in a user's file can act as markup.
"""

from __future__ import annotations

import contextlib
import logging
import re
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from rich.console import Console
from rich.text import Text

from deepspat_cli.errors import log

if TYPE_CHECKING:
    import pandas as pd
    from rich.progress import Progress

CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
LINE_SECONDS = 10.0
"""In a batch log, the time between two lines of progress."""
VERBOSE_TABLES = ("Parameters", "Run", "Chosen from the data")


class Terminal(logging.Handler):
    """Of one command. Log records are lines; those with `progress` are a bar, or a rare line."""

    def __init__(self) -> None:
        super().__init__()
        self._stderr = Console(stderr=True)
        self._bar: Progress | None = None
        self._last_line = time.monotonic()
        self._warnings: set[str] = set()

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        level = log.level
        log.addHandler(self)
        log.setLevel(logging.INFO)
        try:
            yield
        finally:
            log.removeHandler(self)
            log.setLevel(level)
            self.end_progress()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            self._warnings.add(message)
            self._complain(_text("warning: ", "yellow"), message)
        elif not (progress := getattr(record, "progress", None)):
            self._stderr.print(_text(message), soft_wrap=True)
        elif sys.stderr.isatty():
            self._draw_bar(*progress)
        elif time.monotonic() - self._last_line > LINE_SECONDS:
            self._last_line = time.monotonic()
            self._stderr.print(_text(message), soft_wrap=True)

    def error(self, message: object) -> None:
        self._complain(_text("error: ", "bold red"), message)

    def say(self, content: object) -> None:
        self.end_progress()
        Console(soft_wrap=True).print(_text(content))

    def show(self, tables: dict[str, pd.DataFrame], verbose: bool = False) -> None:
        """By title."""
        self.end_progress()
        for title, frame in tables.items():
            if frame.empty or (title in VERBOSE_TABLES and not verbose):
                continue
            (self._show_verdict if title == "Verdict" else _show_table)(title, frame)

    def end_progress(self) -> None:
        if self._bar:
            self._bar.stop()

    def _complain(self, label: Text, message: object) -> None:
        self._stderr.print(Text.assemble(label, _text(message)), soft_wrap=True)

    def _show_verdict(self, title: str, findings: pd.DataFrame) -> None:
        """As sentences. Those that this command has just given as warnings are only counted."""
        console = Console(soft_wrap=not sys.stdout.isatty())
        console.print(_text(title, "bold"))
        told = findings["text"].isin(self._warnings)
        for finding in findings[~told].itertuples():
            label = _text("warning: ", "yellow") if finding.doubtful else ""
            console.print(Text.assemble("- ", label, _text(finding.text)))
        if told.any():
            count = "1 check" if told.sum() == 1 else f"{told.sum()} checks"
            console.print(
                _text(f"- {count} failed; see the warnings above, or the report.", "yellow")
            )
        console.print()

    def _draw_bar(self, task: str, done: int, total: int, note: str) -> None:
        from rich.progress import BarColumn, Progress, SpinnerColumn, TimeElapsedColumn

        if self._bar is None:
            columns = (SpinnerColumn(), "{task.description}", BarColumn(), "{task.fields[note]}")
            self._bar = Progress(
                *columns, TimeElapsedColumn(), console=self._stderr, transient=True
            )
            self._bar.add_task(task, note="")
            self._bar.start()
        self._bar.update(
            self._bar.task_ids[0],
            description=task,
            completed=min(done, total * 0.999),  # a full bar would stop the clock
            total=total,
            note=f"{done} {note}",
        )


def _text(content: object, style: str = "") -> Text:
    return Text(CONTROL.sub("\ufffd", str(content)), style)


def _show_table(title: str, frame: pd.DataFrame) -> None:
    """It is never cut short to fit the terminal."""
    from rich import box
    from rich.table import Table

    from deepspat_cli.data.cells import cell

    table = Table(title=_text(title, "bold"), title_justify="left", box=box.SIMPLE_HEAD)
    for name, column in frame.items():
        table.add_column(_text(name), justify="right" if column.dtype.kind in "iuf" else "left")
    for row in frame.itertuples(index=False):
        table.add_row(*(_text(cell(value)) for value in row))
    Console(width=10_000).print(table)
