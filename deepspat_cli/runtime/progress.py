"""Progress travels as log records, so a caller sees it only by adding a handler."""

import logging

log = logging.getLogger("deepspat")


def report(task: str, done: int, total: int, note: str = "") -> None:
    progress = (task, done, total, note)
    log.info("%s: %d of %d %s", *progress, extra={"progress": progress})
