"""What a fit with its validation would ask of a GPU, counted on the CPU. Usage: [SAMPLE]...

An operation is a launch, a call of a graph or a copy to the device. A copy to the host is a wait.
"""

import logging
import sys

from measuring import ROOT, chosen, print_table, scratch_folder

sys.path.insert(0, str(ROOT))

import deepspat_cli
from tests.runtime.launches import counting
from tests.runtime.pretend_gpu import pretend_gpu

SAMPLES = {
    "demo": ("demo", []),
    "half of the demo": ("demo", ["validation.fraction=0.625"]),
    "covariates": ("carbon", []),
    "counts": ("birds", []),
    "network": ("daily", []),
    "max_stable": ("storms", []),
    "exceedances": ("downpours", []),
}


def counted(name, folder):
    config, overrides = SAMPLES[name]
    spec, overrides = ROOT / f"configs/{config}.yaml", ["compute.device=gpu", *overrides]
    with pretend_gpu(), counting() as counts:
        run = deepspat_cli.fit(spec, folder / "run", overrides=overrides, force=True)
    return {"sample": name, "steps": run.record["steps"], **vars(counts)}


if __name__ == "__main__":
    logging.getLogger("deepspat").setLevel(logging.ERROR)
    with scratch_folder() as folder:
        print_table([counted(name, folder) for name in chosen(SAMPLES, sys.argv[1:])])
