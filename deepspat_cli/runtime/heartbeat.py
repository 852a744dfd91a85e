"""A sign of life for other machines: a file that is touched for as long as this process lives.

A thread would not do, as it stands still while LAPACK holds the GIL. So a small process runs this
file as a script, with nothing but the standard library.
"""

import contextlib
import os
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen


@contextlib.contextmanager
def beating(path: Path, seconds: float) -> Iterator[None]:
    """Touch `path` every so many `seconds`, until the block ends or this process is killed."""
    bare_python = [sys.executable, "-I", "-S"]
    command = [*bare_python, __file__, str(path), str(seconds), str(os.getpid())]
    # It shares none of the job's streams, lest a reader of those wait for it after a kill.
    with Popen(command, stdin=DEVNULL, stdout=PIPE, stderr=DEVNULL) as heart:
        try:
            assert heart.stdout
            if not heart.stdout.readline():
                raise OSError(f"{sys.executable} could not start the heartbeat of {path}")
            yield
        finally:
            heart.kill()


def _beat(path: str, seconds: float, parent: int) -> None:
    # These reach every process of a job, whose fit still has its checkpoint to write.
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGHUP"):
        if hasattr(signal, name):  # Windows has only the first two
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    print("beating", flush=True)
    while os.getppid() == parent:  # an orphan is given another parent
        with contextlib.suppress(OSError):
            os.utime(path)
        time.sleep(seconds)


if __name__ == "__main__":
    _beat(path=sys.argv[1], seconds=float(sys.argv[2]), parent=int(sys.argv[3]))
