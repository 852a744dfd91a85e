"""How long each phase of a command takes."""

import contextlib
import time
from collections.abc import Iterator


class Timer:
    def __init__(self) -> None:
        self._began = time.perf_counter()
        self._phases: dict[str, float] = {}

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._phases[name] = time.perf_counter() - began

    def seconds(self) -> dict[str, float]:
        """Of each phase, and in `total` since the timer was made."""
        seconds = self._phases | {"total": time.perf_counter() - self._began}
        return {name: round(value, 3) for name, value in seconds.items()}
