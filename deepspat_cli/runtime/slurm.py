"""What deepspat needs of Slurm's commands, beyond what dask-jobqueue does with them."""

import os
import subprocess

SUBMIT = "env -u SLURM_MEM_PER_CPU -u SLURM_MEM_PER_NODE sbatch"
"""A job inherits the environment, and Slurm sets only one of these in it. The other would be left
over from the command's own job, and the worker would take it for its limit."""
ENDED = {"CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "TIMEOUT"}
PATIENCE = 20
"""Seconds for squeue to answer."""


def ended_jobs() -> dict[str, str]:
    """The state of each of the user's jobs that has lately ended, if Slurm answers."""
    command = ["squeue", "--noheader", "--all", "--states=all", "--format=%i %T"]
    command.append(f"--user={os.getuid()}")
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    except (OSError, subprocess.TimeoutExpired):
        return {}
    lines = (line.partition(" ") for line in answer.stdout.splitlines())
    return {job: state for job, _, state in lines if state in ENDED}
