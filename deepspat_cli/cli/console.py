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

if TYPE_CHECKING:
    import pandas as pd
    from rich.progress import Progress as Bars

CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
LINE_SECONDS = 10.0
"""In a batch log, the time between two lines of progress."""
VERDICT = "Verdict"

_warnings: set[str] = set()
"""Those that the running command has printed."""


def text(content: object, style: str = "") -> Text:
    return Text(CONTROL.sub("\ufffd", str(content)), style)


def say(content: object) -> None:
    Console(soft_wrap=True).print(text(content))


def complain(kind: str, message: object, console: Console | None = None) -> None:
    label = text(f"{kind}: ", "bold red" if kind == "error" else "yellow")
    (console or Console(stderr=True)).print(Text.assemble(label, text(message)), soft_wrap=True)


def show(title: str, frame: pd.DataFrame | None) -> None:
    """A table that is never cut short to fit the terminal."""
    from rich import box
    from rich.table import Table

    from deepspat_cli.data.cells import cell

    if frame is None or frame.empty:
        return
    if title == VERDICT:
        _show_verdict(frame)
        return
    table = Table(title=text(title, "bold"), title_justify="left", box=box.SIMPLE_HEAD)
    for name, column in frame.items():
        table.add_column(text(name), justify="right" if column.dtype.kind in "iuf" else "left")
    for row in frame.itertuples(index=False):
        table.add_row(*(text(cell(value)) for value in row))
    Console(width=10_000).print(table)


def _show_verdict(findings: pd.DataFrame) -> None:
    """As sentences. Those that this command has just given as warnings are only counted."""
    console = Console(soft_wrap=not sys.stdout.isatty())
    console.print(text(VERDICT, "bold"))
    told = findings["text"].isin(_warnings)
    for finding in findings[~told].itertuples():
        label = text("warning: ", "yellow") if finding.doubtful else ""
        console.print(Text.assemble("- ", label, text(finding.text)))
    if told.any():
        count = "1 check" if told.sum() == 1 else f"{told.sum()} checks"
        console.print(text(f"- {count} failed; see the warnings above, or the report.", "yellow"))
    console.print()


class _Reporter(logging.Handler):
    """Log records as lines, and those with `progress` as a bar, or a line now and then."""

    def __init__(self) -> None:
        super().__init__()
        self._console = Console(stderr=True)
        self._bars: Bars | None = None
        self._last_line = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if progress := getattr(record, "progress", None):
            if sys.stderr.isatty():
                self._draw(*progress)
            elif time.monotonic() - self._last_line > LINE_SECONDS:
                self._last_line = time.monotonic()
                self._console.print(text(record.getMessage()), soft_wrap=True)
        elif record.levelno >= logging.WARNING:
            _warnings.add(record.getMessage())
            complain("warning", record.getMessage(), self._console)
        else:
            self._console.print(text(record.getMessage()), soft_wrap=True)

    def close(self) -> None:
        if self._bars:
            self._bars.stop()
        super().close()

    def _draw(self, task: str, done: int, total: int, note: str) -> None:
        from rich.progress import BarColumn, Progress, SpinnerColumn, TimeElapsedColumn

        if self._bars is None:
            columns = (SpinnerColumn(), "{task.description}", BarColumn(), "{task.fields[note]}")
            self._bars = Progress(
                *columns, TimeElapsedColumn(), console=self._console, transient=True
            )
            self._bars.add_task(task, note="")
            self._bars.start()
        self._bars.update(
            self._bars.task_ids[0],
            description=task,
            completed=min(done, total * 0.999),  # a full bar would stop the clock
            total=total,
            note=f"{done} {note}",
        )


def end_progress() -> None:
    """Take the bar down, before results are printed."""
    for handler in logging.getLogger("deepspat").handlers:
        if isinstance(handler, _Reporter):
            handler.close()


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    log, reporter = logging.getLogger("deepspat"), _Reporter()
    level = log.level
    _warnings.clear()
    log.addHandler(reporter)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(reporter)
        log.setLevel(level)
        reporter.close()
