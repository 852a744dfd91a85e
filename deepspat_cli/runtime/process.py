"""Settings of the whole process. Only a program that is deepspat's own may change them: the
command, or a worker that it started. A program that imports the library keeps its own."""

import contextlib
import ctypes
import gc
import threading
from collections.abc import Iterator

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
"""glibc's numbers for the options of mallopt."""

_taken_over = threading.Event()
_one_job = threading.Event()


def take_over(for_one_job: bool = False) -> None:
    """Tune this process for fitting."""
    _taken_over.set()
    if for_one_job:
        _one_job.set()
    # Stop glibc from unmapping every large temporary, which the next step would fault back in.
    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        mallopt(M_TRIM_THRESHOLD, 2**29)
        mallopt(M_MMAP_THRESHOLD, 2**25)
        mallopt(M_ARENA_MAX, 1)


def has_one_job() -> bool:
    """Whether the device that it takes first is the only one that it will need."""
    return _one_job.is_set()


def dask_setup(worker: object) -> None:
    """Dask calls this in a worker that is told to preload this module."""
    take_over()


@contextlib.contextmanager
def large_import() -> Iterator[None]:
    """Spare the garbage collector from walking a large import's objects, now and later."""
    if not _taken_over.is_set():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
