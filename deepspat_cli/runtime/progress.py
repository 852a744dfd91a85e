"""Progress travels as log records, so a caller sees it only by adding a handler."""

import logging
from typing import NamedTuple

log = logging.getLogger("deepspat")


class Progress(NamedTuple):
    task: str
    done: int
    total: int
    note: str


def report(task: str, done: int, total: int, note: str = "") -> None:
    progress = Progress(task, done, total, note)
    log.info("%s: %d of %d %s", *progress, extra={"progress": progress})
