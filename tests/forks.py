"""Processes of a test's own, without the seconds that importing TensorFlow takes.

They are forked from a server that has done nothing but import tests/preloaded.py. A test of
start-up itself, or of what is read from the environment on import, needs `subprocess` instead.
"""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import tempfile
from multiprocessing import forkserver
from multiprocessing.connection import Connection
from pathlib import Path
from unittest.mock import patch

ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
"""The server's, whatever the test that first needs it has changed. It ignores our `sys.path`."""


def _start_server():
    """Unless it is running."""
    forkserver.set_forkserver_preload(["tests.preloaded"])
    with patch.dict(os.environ, ENVIRONMENT, clear=True):
        forkserver.ensure_running()


@contextlib.contextmanager
def forking_workers():
    """Have local Dask clusters fork their workers, and those that replace them."""
    import dask
    import distributed  # noqa: F401  (or the end of the block would remove its defaults)

    _start_server()
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        yield


def start(code, *arguments, stdout=1, stderr=2):
    """As `python -B -c code arguments...`, in this folder and environment, on two descriptors."""
    _start_server()
    streams = [Connection(os.dup(each)) for each in (stdout, stderr)]  # which can be sent
    given = (code, list(map(str, arguments)), dict(os.environ), streams)
    process = multiprocessing.get_context("forkserver").Process(target=_main, args=given)
    with streams[0], streams[1]:
        process.start()
    return process


def run(code, *arguments):
    """As `start`, but wait for the end, and give what `subprocess.run` would."""
    with tempfile.NamedTemporaryFile() as stdout, tempfile.NamedTemporaryFile() as stderr:
        process = start(code, *arguments, stdout=stdout.fileno(), stderr=stderr.fileno())
        try:
            process.join()
        finally:
            process.kill()
        texts = [Path(file.name).read_text() for file in (stdout, stderr)]
    return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _main(code, arguments, environment, streams):
    for descriptor, stream in enumerate(streams, 1):
        os.dup2(stream.fileno(), descriptor)
    encoding = environment.get("PYTHONIOENCODING")
    sys.stdout, sys.stderr = (os.fdopen(n, "w", 1, encoding, closefd=False) for n in (1, 2))
    os.environ.clear()
    os.environ.update(environment)
    sys.argv, sys.dont_write_bytecode = ["-c", *arguments], True
    sys.path.insert(0, "")
    exec(code, {"__name__": "__main__"})
