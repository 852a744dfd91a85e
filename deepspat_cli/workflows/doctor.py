"""`deepspat doctor`: what this machine offers, and whether every model works on it."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli import backend
from deepspat_cli.backend import Compute, computing, tf
from deepspat_cli.data.cells import facts
from deepspat_cli.data.dataset import Dataset, Encoding
from deepspat_cli.models.base import MODELS, Model, Truth
from deepspat_cli.runtime import progress, resources
from deepspat_cli.training.trainer import Trainer, Training
from deepspat_cli.warp.options import Warp
from deepspat_cli.workflows.fit import versions

CASES: dict[str, dict[str, Any]] = {
    "gaussian, exact": {"solver": "exact", "variance": "constant"},
    "gaussian, nngp": {"solver": "nngp", "variance": "constant", "neighbors": 10},
    "gaussian, frk": {"solver": "frk", "basis": 36},
    "max_stable": {"type": "max_stable", "margins": "none"},
    "r_pareto": {"type": "r_pareto", "margins": "none", "threshold": 1.0},
}
WARP = {"space": [{"type": "awu", "r": 5, "grad": 10}, {"type": "rbf"}], "shrinkage": 2.0}
SITES, REPLICATES, STEPS = 40, 20, 5
TOLERANCE = 1e-5
"""By which the objectives that the CPU and the GPU reach may differ, relatively."""
FINDING_LENGTH = 300
"""The characters of an error's message that a table has room for."""


class Checkup(NamedTuple):
    machine: pd.DataFrame
    fits: pd.DataFrame

    @property
    def passed(self) -> bool:
        return bool((self.fits["result"] == "ok").all())


def doctor() -> Checkup:
    """Fit a small simulated case of each model on the CPU and, if there is one, on the GPU."""
    gpus, gpu_fault = _gpu_names(), backend.gpu_fault()
    with computing(Compute(device="gpu" if gpus else "cpu")) as device:
        xla_fault = _xla_fault()
        machine = versions() | {
            "tensorflow": tf.version.VERSION,
            "GPUs": "unusable" if gpu_fault else ", ".join(gpus) or "none found",
            "device": device,
            "XLA": "fails" if xla_fault else "compiles",
            "threads": backend.threads(),
            "memory, GiB": resources.memory() / 2**30,
            "device memory, GiB": backend.device_memory() / 2**30,
        }
    rows: list[dict[str, Any]] = []
    for name, keys in CASES.items():
        progress.report("doctor", len(rows), len(CASES), "models")
        try:
            rows.append({"model": name} | _compared(MODELS.build(keys), bool(gpus)))
        except Exception as fault:  # a broken driver can raise anything, and it is the finding
            rows.append({"model": name, "result": _finding(fault)})
    faults = {"any, on the GPU": gpu_fault, "any large one, with XLA": xla_fault}
    rows += [{"model": models, "result": fault} for models, fault in faults.items() if fault]
    return Checkup(facts(machine), pd.DataFrame(rows))


def _gpu_names() -> list[str]:
    details = map(tf.config.experimental.get_device_details, tf.config.list_physical_devices("GPU"))
    return [str(each.get("device_name")) for each in details]


def _xla_fault() -> str | None:
    """Large fits compile on any device. For an exponential, a GPU needs libdevice and ptxas."""
    try:
        backend.fused(lambda x: tf.exp(x))(backend.constant([0.0, 1.0])).numpy()
    except Exception as fault:
        return _finding(fault)
    return None


def _finding(fault: Exception) -> str:
    """On one line. TensorFlow gives the cause last, after a trace of the graph."""
    message = " ".join(str(fault).split())
    if len(message) > FINDING_LENGTH:
        message = f"...{message[-FINDING_LENGTH:]}"
    return f"{type(fault).__name__}: {message}"


def _compared(model: Model, has_gpu: bool) -> dict[str, Any]:
    with computing(Compute(device="cpu")):
        data = _simulated(model)
    found: dict[str, Any] = _fitted(model, data, "cpu")
    result = "ok" if found["cpu gain"] > 0 else "the objective did not fall"
    if has_gpu:
        with backend.always_fusing():
            found |= _fitted(model, data, "gpu")
        if not np.isclose(found["gpu objective"], found["cpu objective"], rtol=TOLERANCE):
            result = "the GPU differs from the CPU"
    return found | {"result": result}


def _simulated(model: Model) -> Dataset:
    rng = np.random.default_rng(0)
    labels = [str(number) for number in range(REPLICATES)]
    encoding = Encoding(coords=["x", "y"], responses=["z"], replicate="draw", replicates=labels)
    sites = Dataset.at(encoding, rng.random((SITES, 2)))
    known = model.assume(sites, Warp.model_validate(WARP), Truth({}, 0.5), rng)
    values = known.simulate(sites, REPLICATES, rng, conditional=False)["z"]
    rows = sites.take(np.tile(np.arange(SITES), REPLICATES))
    return replace(rows, values=values.reshape(-1, 1), replicate=np.arange(len(rows)) // SITES)


def _fitted(model: Model, data: Dataset, device: Literal["cpu", "gpu"]) -> dict[str, float]:
    began, trainer = time.perf_counter(), Trainer(Training(max_steps=STEPS))
    with computing(Compute(device=device)):
        plan = model.plan(data, Warp.model_validate(WARP))
        fitted = plan.model.fit(data, plan.warp, trainer, seed=0)
        fitted.predict(data.take(slice(10)))
    gain = sum(stage.losses[0] - stage.losses[-1] for stage in trainer.journal)
    found = {"objective": fitted.details["objective"], "gain": gain}
    return {
        f"{device} {k}": v for k, v in (found | {"seconds": time.perf_counter() - began}).items()
    }
