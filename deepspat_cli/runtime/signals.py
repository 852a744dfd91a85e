"""Stopping on a signal, at once and with the chance to save a checkpoint."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

from deepspat_cli.errors import Interrupted

NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGHUP")
"""Windows has only the first two."""

_received = threading.Event()


@contextlib.contextmanager
def stoppable(advice: str) -> Iterator[None]:
    """Turn the first signal into `Interrupted`. Later ones wait for it to be dealt with."""

    def stop(number: int, frame: FrameType | None) -> None:
        if not _received.is_set():
            _received.set()
            raise KeyboardInterrupt

    numbers = [getattr(signal, name) for name in NAMES if _is_heeded(name)]
    before = [signal.signal(number, stop) for number in numbers]
    try:
        yield
    except BaseException:
        if _received.is_set():  # a library may have turned the interrupt into another error
            raise Interrupted(f"stopped by a signal; {advice}") from None
        raise
    finally:
        _received.clear()
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


def _is_heeded(name: str) -> bool:
    if not hasattr(signal, name):
        return False
    under_nohup = name == "SIGHUP" and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return not under_nohup


def check() -> None:
    """Stop now if a library swallowed the interrupt."""
    if _received.is_set():
        raise KeyboardInterrupt
