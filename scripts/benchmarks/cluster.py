"""Threads, workers and memory in large nearest-neighbour fits. Usage: [PART]...

`threads` and `workers` need two idle cores.
"""

import json
import multiprocessing
import re
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from measuring import DEEPSPAT, chosen, print_table, process
from scale import PLAIN, STACK
from scipy import fft, ndimage

from deepspat_cli import Cluster, Run, check
from deepspat_cli.backend import Compute, computing
from deepspat_cli.models.gaussian.inference.spread import likelihoods
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.solvers import NearestNeighbours, vecchia
from deepspat_cli.runtime.shards import Workers

SIDE, RANGE, NUGGET = 4096, 0.05, 0.05
FLAT = {"space": []}


def draw(path, rows):
    """An exponential field at random sites, read off a fine grid that one FFT gives."""
    rng = np.random.default_rng(0)
    cycles = np.hypot(fft.fftfreq(SIDE, 1 / SIDE)[:, None], fft.rfftfreq(SIDE, 1 / SIDE))
    amplitude = (1 + (2 * np.pi * RANGE * cycles) ** 2) ** -0.75
    field = fft.irfft2(amplitude * fft.rfft2(rng.normal(size=(SIDE, SIDE))))
    sites = rng.random((2, rows))
    values = ndimage.map_coordinates(field / field.std(), sites * (SIDE - 1), order=1)
    values += rng.normal(0, NUGGET**0.5, rows)
    pd.DataFrame({"x": sites[0], "y": sites[1], "z": values}).to_parquet(path)


def simulated(folder, rows, warp=FLAT, **sections):
    """A spec with its data. Another process draws them, as a child inherits this one's peak."""
    path = folder / f"{rows}.parquet"
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(draw, (path, rows))
    data = {"path": path.name, "coords": ["x", "y"], "response": "z"}
    spec = path.with_suffix(".yaml")
    spec.write_text(yaml.safe_dump({"data": data, "warp": warp, "model": PLAIN, **sections}))
    return spec


def timed(spec, out, threads, *options):
    """The seconds and the memory of a fit, and the seconds of its parts."""
    command = [*DEEPSPAT, "fit", spec, "--out", out, "--force", *options]
    cost = process("env", f"DEEPSPAT_THREADS={threads}", *command)
    history = pd.read_parquet(out / "history.parquet")  # `Run` would open NetCDF in two threads
    last = history["seconds"][history["stage"] == "fit"]
    return {
        "steps on all rows": last.max() - last.min(),
        "fit phase": json.loads((out / "run.json").read_text())["seconds"]["fit"],
        "whole process": cost.seconds,
        "steps": len(last) - 1,
        "GiB": cost.gib,
    }


def throughput(spec, rounds, *options):
    """Of one fit on two cores, over that of two one-thread fits side by side."""
    out, separate, joint = spec.parent, [], []
    for _ in range(rounds):
        with ThreadPoolExecutor(2) as pool:
            separate += pool.map(partial(timed, spec, threads=1), [out / "a", out / "b"])
        joint.append(timed(spec, out / "a", 2, *options))
    table = pd.DataFrame({"side by side": pd.DataFrame(separate).median()})
    table["on two cores"] = pd.DataFrame(joint).median()
    table["throughput"] = (table["side by side"] / (2 * table["on two cores"])).iloc[:3]
    return table.reset_index(names="seconds of")


def threads(folder):
    return throughput(simulated(folder, 100_000), 3)


def workers(folder):
    return throughput(simulated(folder, 1_000_000), 1, "--cluster", "local", "--workers", 2)


def ten_million(folder):
    """They are fitted, besides the 2% that are held out and predicted."""
    spec, run = simulated(folder, 10_204_082, validation={"fraction": 0.02}), folder / "run"
    fit = timed(spec, run, 1)
    grid = process(*DEEPSPAT, "predict", run, "--grid", "500,500", "--out", folder / "grid.nc")
    print_table(Run(run).scores())
    return [
        {"what": "fit", "rows": Run(run).record["rows"]["fitted"], **fit},
        {"what": "predict", "rows": 500**2, "whole process": grid.seconds, "GiB": grid.gib},
    ]


def shard(folder):
    """A worker's peak memory, and the CPU time of its second evaluation.

    It keeps no solutions between the two passes, as is so of most rows of a large shard.
    """
    return [
        {"warp": name, "rows": rows, **on_one_worker(simulated(folder, rows, warp))}
        for name, warp in (("none", FLAT), ("the paper's", STACK))
        for rows in (250_000, 1_000_000)
    ]


def on_one_worker(spec):
    job = check(spec)
    model, setting = job.spec.model, partial(computing, Compute())
    with setting(), Cluster(workers=1).client(1) as client:
        client.run(setattr, vecchia, "KEPT_BYTES", 0)
        features = FeatureMap(Process.of(model, job.spec.warp, job.data), model.configured)
        observations, raw = features.process.observed(job.data), features.parameters.pack()
        solver, workers = NearestNeighbours(model, 0), Workers(client, 1, setting)
        likelihood = likelihoods(features, solver, observations, raw, workers)(0.0)
        likelihood.evaluate(raw)
        (began,) = client.run(time.process_time).values()
        likelihood.evaluate(raw + 0.01)
        (ended,) = client.run(time.process_time).values()
        (status,) = client.run(Path("/proc/self/status").read_text).values()
    peak = int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
    return {"seconds": ended - began, "GiB": peak / 2**20}


PARTS = {part.__name__: part for part in (threads, workers, ten_million, shard)}

if __name__ == "__main__":
    for part in chosen(PARTS, sys.argv[1:]):
        with tempfile.TemporaryDirectory() as scratch:
            print_table(PARTS[part](Path(scratch)))
