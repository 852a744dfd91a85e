"""`deepspat doctor`: what this machine offers, and whether every model works on it."""

from __future__ import annotations

import contextlib
import time
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli import backend
from deepspat_cli.backend import Compute, computing, tf
from deepspat_cli.data.cells import facts
from deepspat_cli.data.dataset import Dataset, Encoding, TimeAxis
from deepspat_cli.models.base import MODELS, Truth
from deepspat_cli.runtime import progress, resources
from deepspat_cli.training.trainer import Trainer, Training
from deepspat_cli.warp.options import Warp
from deepspat_cli.workflows.fit import versions

WARP = {"space": [{"type": "awu", "r": 5, "grad": 10}, {"type": "rbf"}], "shrinkage": 2.0}
PLAIN = {"covariance": "exponential", "variance": "constant"}


class Case(NamedTuple):
    keys: dict[str, Any]
    """Of the spec's `model`."""
    warp: dict[str, Any] = WARP
    copies: Literal["replicates", "times", "one"] = "replicates"
    """Of the field."""


CASES = {
    "gaussian, default": Case({}, warp={}, copies="one"),
    "gaussian, exact": Case({"solver": "exact", "variance": "constant"}),
    "gaussian, nngp": Case({"solver": "nngp", "variance": "constant", "neighbors": 10}),
    "gaussian, frk": Case({"solver": "frk", "basis": 36}),
    "gaussian, network": Case(
        PLAIN | {"solver": "network", "components": ["lasting", "field"]}, copies="times"
    ),
    "poisson": Case(PLAIN | {"family": "poisson"}, copies="one"),
    "max_stable": Case({"type": "max_stable", "margins": "none"}),
    "r_pareto": Case({"type": "r_pareto", "margins": "none", "threshold": 1.0}),
    "exceedances": Case(
        {"type": "exceedances", "margins": "none", "dependence": "inverted_brown_resnick"}
        | {"threshold_quantile": 0.5}
    ),
}
SITES, REPLICATES, STEPS = 40, 20, 5
TOLERANCE = 1e-5
"""By which the objectives that the two paths reach may differ, relatively."""
FINDING_LENGTH = 300
"""The characters of an error's message that a table has room for."""


class Checkup(NamedTuple):
    machine: pd.DataFrame
    fits: pd.DataFrame

    @property
    def passed(self) -> bool:
        return bool((self.fits["result"] == "ok").all())


def doctor() -> Checkup:
    """Fit a small simulated case of each model by the CPU's path and by the GPU's, and compare.

    Where there is no GPU, the CPU runs both.
    """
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
    for name, case in CASES.items():
        progress.report("doctor", len(rows), len(CASES), "models")
        try:
            rows.append({"model": name} | _compared(case, bool(gpus)))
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


def _compared(case: Case, has_gpu: bool) -> dict[str, Any]:
    with computing(Compute(device="cpu")):
        data = _simulated(case)
        by_cpu = _fitted(case, data)
    with contextlib.ExitStack() as stack:
        stack.enter_context(computing(Compute(device="gpu" if has_gpu else "cpu")))
        stack.enter_context(backend.always_fusing() if has_gpu else backend.by_the_gpus_path())
        by_gpu = _fitted(case, data)
    result = "ok" if by_cpu["gain"] > 0 else "the objective did not fall"
    if not np.isclose(by_gpu["objective"], by_cpu["objective"], rtol=TOLERANCE):
        result = "the GPU's path differs from the CPU's"
    paths = {"cpu": by_cpu, "gpu" if has_gpu else "gpu path": by_gpu}
    columns = {f"{path} {name}": value for path in paths for name, value in paths[path].items()}
    return columns | {"result": result}


def _simulated(case: Case) -> Dataset:
    rng, copies = np.random.default_rng(0), 1 if case.copies == "one" else REPLICATES
    sites = Dataset.at(Encoding(coords=["x", "y"], responses=["z"]), rng.random((SITES, 2)))
    keys = PLAIN if case.copies == "times" else case.keys
    known = MODELS.build(keys).assume(sites, Warp.model_validate(WARP), Truth({}, 0.5), rng)
    values = known.simulate(sites, copies, rng, conditional=False)["z"].reshape(-1, 1)
    rows = replace(sites.take(np.tile(np.arange(SITES), copies)), values=values)
    copy = np.arange(len(rows)) // SITES
    if case.copies == "times":  # uneven, or rounding would decide between equal neighbours
        times = np.cumsum(rng.uniform(1, 1.3, copies))[copy]
        timed = rows.encoding.model_copy(update={"time": TimeAxis(column="t")})
        return replace(rows, encoding=timed, time=times)
    if case.copies == "replicates":
        labels = {"replicate": "draw", "replicates": [str(number) for number in range(copies)]}
        return replace(rows, encoding=rows.encoding.model_copy(update=labels), replicate=copy)
    return rows


def _fitted(case: Case, data: Dataset) -> dict[str, float]:
    began, trainer = time.perf_counter(), Trainer(Training(max_steps=STEPS))
    model = MODELS.build(case.keys)
    plan = model.plan(data, Warp.model_validate(case.warp))
    fitted = plan.model.fit(data, plan.warp, trainer, seed=0)
    fitted.predict(data.take(slice(10)))
    gain = sum(stage.losses[0] - stage.losses[-1] for stage in trainer.journal)
    seconds = time.perf_counter() - began
    return {"objective": fitted.details["objective"], "gain": gain, "seconds": seconds}
