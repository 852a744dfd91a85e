"""What another machine sees of a lock, whose holder is a real process."""

import signal
import subprocess
import sys
import time
from unittest.mock import Mock

import psutil
import pytest

from deepspat_cli import InputError
from deepspat_cli.runs import lock
from deepspat_cli.runtime import heartbeat, signals

HEARTBEAT = 0.1
HOLDER = f"""
import ctypes, pathlib, sys
from deepspat_cli.runs import lock

lock.HEARTBEAT = {HEARTBEAT}
with lock.locked(pathlib.Path(sys.argv[1])):
    print(flush=True)
    ctypes.PyDLL(None).sleep(60)
"""
"""A call through PyDLL keeps the GIL, as SciPy's LAPACK does."""


@pytest.fixture
def holder(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", HEARTBEAT)
    monkeypatch.setattr("socket.gethostname", lambda: "another-node")
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], stdout=subprocess.PIPE) as job:
        job.stdout.readline()
        yield psutil.Process(job.pid)
        job.kill()


def assert_held(folder):
    with pytest.raises(InputError, match="another job"), lock.locked(folder):
        pass


def test_a_job_that_holds_the_gil_keeps_its_folder_until_it_is_killed(tmp_path, holder):
    assert_held(tmp_path)
    holder.kill()
    time.sleep(2 * HEARTBEAT)
    with lock.locked(tmp_path):
        assert [path.name for path in tmp_path.iterdir()] == [".lock.2"]


def test_the_heart_outlasts_the_signals_that_ask_for_a_checkpoint(tmp_path, holder):
    """Slurm sends them to every process of a job."""
    (heart,) = holder.children()
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT, signal.SIGHUP):
        heart.send_signal(number)
    time.sleep(2 * HEARTBEAT)
    assert_held(tmp_path)


def test_the_signals_that_windows_lacks_are_done_without(tmp_path, monkeypatch, capsys):
    monkeypatch.delattr(signal, "SIGUSR1")
    monkeypatch.delattr(signal, "SIGHUP")
    monkeypatch.setattr(signal, "signal", Mock())
    with signals.stoppable(""):
        heartbeat._beat(str(tmp_path), HEARTBEAT, parent=-1)
    assert capsys.readouterr().out == "beating\n"


def test_a_released_lock_leaves_no_process(tmp_path):
    before = set(psutil.Process().children())
    with lock.locked(tmp_path):
        (heart,) = set(psutil.Process().children()) - before
    assert not heart.is_running()
