"""How a job's header asks Slurm or PBS for a GPU. One is enough, as a worker uses only one."""

import os
import re
from collections.abc import Iterable

DIRECTIVES = {"slurm": "--gres=gpu:1", "pbs": "ngpus=1"}
ALREADY_ASKED = {
    "slurm": re.compile(r"--(gres|tres-per-task)[= ]+\S*\b(gpu|mps|shard)\b|\s(--gpus|-G)"),
    "pbs": re.compile(r"\bn?gpus="),
}
SBATCH_VARIABLES = ("SBATCH_GPUS", "SBATCH_GPUS_PER_NODE", "SBATCH_GPUS_PER_TASK")


def with_a_gpu(kind: str, header: str, skipped: Iterable[str]) -> str:
    """The `header` with a request, unless the user has made one or has `skipped` its directive."""
    directive = DIRECTIVES[kind]
    if ALREADY_ASKED[kind].search(header) or any(part in directive for part in skipped):
        return header
    if kind == "pbs":
        joined, count = re.subn(r"\bselect=[^\s,+]+", rf"\g<0>:{directive}", header)
        return joined if count else f"{header}\n#PBS -l {directive}"
    if any(map(os.environ.get, SBATCH_VARIABLES)):
        return header
    # A second --gres would replace the user's first.
    joined, count = re.subn(r"--gres[= ]+", f"{directive},", header)
    return joined if count else f"{header}\n#SBATCH {directive}"
