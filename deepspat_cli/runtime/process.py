"""Settings of the whole process. Only a program that is deepspat's own may change them: the
command, or a worker that it started. A program that imports the library keeps its own."""

import contextlib
import ctypes
import gc
from collections.abc import Iterator
from dataclasses import dataclass

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
"""glibc's numbers for the options of mallopt."""


@dataclass
class _Process:
    owned: bool = False


_process = _Process()


def take_over() -> None:
    """Tune this process for fitting."""
    _process.owned = True
    # Stop glibc from unmapping every large temporary, which the next step would fault back in.
    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(M_TRIM_THRESHOLD, 2**29)
        mallopt(M_MMAP_THRESHOLD, 2**25)
        mallopt(M_ARENA_MAX, 1)


@contextlib.contextmanager
def quick_exit() -> Iterator[None]:
    """For the whole of a command: its objects are not searched for garbage on the way out."""
    try:
        yield
    finally:
        gc.freeze()


def dask_setup(worker: object) -> None:
    """Dask calls this in a worker that is told to preload this module."""
    take_over()


@contextlib.contextmanager
def large_import() -> Iterator[None]:
    """Spare the garbage collector from walking a large import's objects, now and later."""
    if not _process.owned:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
