"""Progress travels as log records, so a caller sees it only by adding a handler."""

from deepspat_cli.errors import log


def report(task: str, done: int, total: int, note: str = "") -> None:
    progress = (task, done, total, note)
    log.info("%s: %d of %d %s", *progress, extra={"progress": progress})
