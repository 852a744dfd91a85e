"""Loops that Numba compiles for the CPU, where they are many times faster than TensorFlow.

Each is a shortcut with a TensorFlow twin, which is what runs on a GPU. The exception is the sweeps
through a sparse factor, which go row by row and stay on the host. Only modules that are imported
when a loop is needed may import this one.
"""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

from numba import njit

from deepspat_cli.backend import Function, Item, Result, threads
from deepspat_cli.sources import checksum

SMALL_JOB = 100_000
"""The number of matrix entries below which one thread is quicker than several."""
SLICES_PER_THREAD = 16
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))

_compile: Any = njit


def loop(function: Function) -> Function:
    """Compile `function` on first use, and keep the result on disk if there is a place for it."""
    # Numba notices a change to this function's file, but not to the constants and the parts that it
    # imports, which are compiled into it. It names the files of its cache after the function.
    function.__qualname__ += f"_{checksum(function.__module__):08x}"
    try:
        return _compile(function, cache=True, **OPTIONS)
    except RuntimeError:
        return _compile(function, **OPTIONS)


def inner(function: Function) -> Function:
    """A part of a `loop`. It allocates nothing, and so need not count references to its arrays."""
    bare = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _compile(function, **bare, **OPTIONS)


@inner
def decay(x: float) -> float:
    """exp(-x) to within 1e-13 of itself, or 1e-27: unlike the library's, this one vectorises."""
    small, value = (64.0 if x > 64.0 else x) / -256, 0.0
    for coefficient in TAYLOR:
        value = value * small + coefficient
    for _ in range(8):
        value *= value
    return value


def in_parallel(work: Callable[[slice], None], count: int, entries_each: int) -> None:
    """Call `work` on slices that cover `count` items. No result may depend on where they meet.

    Each thread takes the next slice when it is free, so that a slow core holds up no other.
    """
    most = 1 if threads() == 1 else SLICES_PER_THREAD * threads()
    pieces = min(most, count, count * entries_each // SMALL_JOB + 1)
    waiting = deque(
        slice(*ends) for ends in pairwise(count * k // pieces for k in range(pieces + 1))
    )

    def take_turns() -> None:
        while (part := _next_of(waiting)) is not None:
            work(part)

    others = [_pool(threads()).submit(take_turns) for _ in range(min(threads(), pieces) - 1)]
    take_turns()
    for other in others:
        other.result()


def each_in_parallel(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The `work` on each of the `items`, of which every one is worth a thread."""
    results: dict[int, Result] = {}

    def on_some(numbers: slice) -> None:
        for number in range(numbers.start, numbers.stop):
            results[number] = work(items[number])

    in_parallel(on_some, len(items), SMALL_JOB)
    return [results[number] for number in range(len(items))]


def _next_of(waiting: deque[slice]) -> slice | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@functools.cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size)
