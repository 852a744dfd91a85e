"""One writer for a folder, on any file system, and with no lock left behind by a killed job.

Cluster file systems often lack flock, or keep it to one node. So a lock is a file that is
created exclusively. An abandoned lock is never removed to take it over, which could race: the
newcomer creates the next number instead, and the highest number holds the folder.

flufl.lock would not do: it needs hard links and clocks that agree, and it keeps a killed job's
lock until its lifetime ends, so that `--resume` would be refused.
"""

from __future__ import annotations

import contextlib
import json
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from deepspat_cli.errors import InputError
from deepspat_cli.runtime import heartbeat

PREFIX = ".lock."
HEARTBEAT = 2.0
"""Seconds between the signs of life by which other machines know that the holder still runs."""
MISSED_BEATS = 8
"""A holder on another machine is dead after this many, which outlasts a stall of the disk."""
START_TOLERANCE = 2.0
"""Seconds by which a process's start may seem to move, as the clock is adjusted."""


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    older = _locks(folder)
    if older and _is_held(older[-1]):
        raise _busy(folder)
    lock = folder / f"{PREFIX}{_number(older[-1]) + 1 if older else 1}"
    try:
        file = lock.open("x")
    except FileExistsError:
        raise _busy(folder) from None
    try:
        with file:
            json.dump([socket.gethostname(), os.getpid(), psutil.Process().create_time()], file)
        if set(_locks(folder)) - {lock, *older}:
            raise _busy(folder)
        for abandoned in older:
            abandoned.unlink(missing_ok=True)
        with heartbeat.beating(lock, HEARTBEAT):
            yield
    finally:
        lock.unlink(missing_ok=True)


def _busy(folder: Path) -> InputError:
    return InputError(f"another job is writing {folder}; wait for it, or choose another --out")


def _number(lock: Path) -> int:
    return int(lock.name.removeprefix(PREFIX))


def _locks(folder: Path) -> list[Path]:
    numbered = [path for path in folder.glob(f"{PREFIX}*") if path.suffix[1:].isdecimal()]
    return sorted(numbered, key=_number)


def _is_held(lock: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        host, pid, started = json.loads(lock.read_text())
        if host == socket.gethostname():
            return _is_running(pid, started)
    first = _last_beat(lock)
    for _ in range(MISSED_BEATS):
        time.sleep(HEARTBEAT)
        if (latest := _last_beat(lock)) != first or latest is None:
            return latest is not None
    return False


def _is_running(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        is_the_same = abs(process.create_time() - started) < START_TOLERANCE
        return is_the_same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _last_beat(lock: Path) -> int | None:
    try:
        with lock.open() as file:  # opening makes NFS ask the server, not its cache
            return os.fstat(file.fileno()).st_mtime_ns
    except FileNotFoundError:
        return None
