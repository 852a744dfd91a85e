"""The example job script, with stand-ins for the fit and for Slurm."""

import signal
import subprocess

import pytest

from tests.cases import ROOT

FIT = """
trap 'echo signalled' USR1 TERM
sleep 0.1
echo started
until [ -s status ]; do sleep 0.02; done
exit "$(cat status)"
"""
"""It tells of each signal, and ends with the status that the test then gives it."""


@pytest.mark.parametrize(
    ("signals", "status", "requeued"),
    [
        ([signal.SIGUSR1], 75, True),
        ([signal.SIGTERM], 75, False),
        ([signal.SIGUSR1, signal.SIGTERM], 75, False),
        ([signal.SIGUSR1], 0, False),
        ([], 75, False),
        ([], 2, False),
    ],
    ids=["time limit", "scancel", "scancel while saving", "just finished", "killed", "bad spec"],
)
def test_only_the_time_limit_requeues(command, tmp_path, monkeypatch, signals, status, requeued):
    command("deepspat", FIT)
    command("scontrol", 'echo "scontrol $*"')
    monkeypatch.setenv("SLURM_JOB_ID", "17")
    script = ["bash", ROOT / "scripts/fit.sbatch", "spec.yaml", "run"]
    with subprocess.Popen(script, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as job:
        try:
            assert job.stdout.readline() == "started\n"
            for number in signals:
                job.send_signal(number)
                assert job.stdout.readline() == "signalled\n"
        finally:
            (tmp_path / "status").write_text(f"{status}\n")
        assert job.stdout.read() == ("scontrol requeue 17\n" if requeued else "")
    assert job.returncode == status
