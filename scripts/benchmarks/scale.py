"""Time and memory on simulated data. Usage: [PART]..."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml
from measuring import DEEPSPAT, ROOT, STUDIES, chosen, fitted, print_table, process
from scipy.linalg import lapack

import deepspat_cli
from deepspat_cli.backend import Compute, blas_threads, computing
from deepspat_cli.models.gaussian.inference.reml import RestrictedLikelihood
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.solvers import SOLVERS

PLAIN = {"covariance": "exponential", "anisotropy": False, "variance": "constant"}
STACK = yaml.safe_load((STUDIES / "warped_field_exact.yaml").read_text())["warp"]


def simulated(path, response="z", replicate=None, **sections):
    """The path of a spec whose data have been drawn from it."""
    data = {"path": f"{path.name}.parquet", "coords": ["x", "y"], "response": response}
    spec = path.with_suffix(".yaml")
    spec.write_text(yaml.safe_dump({"data": data | {"replicate": replicate}, **sections}))
    return spec, process(*DEEPSPAT, "simulate", spec, "--out", path.with_suffix(".parquet"))


def evaluation(spec, *overrides):
    """A function that evaluates the objective and its gradient once."""
    job = deepspat_cli.check(spec, overrides)
    model = job.spec.model
    features = FeatureMap(Process.of(model, job.spec.warp, job.training), model.configured)
    rows = features.process.observed(job.training)
    raw, inputs = features.parameters.pack(), features.process.inputs(rows)
    factorise = SOLVERS.classes[model.solver](model, seed=0).factoriser(
        rows, features.field(raw, inputs)
    )
    likelihood = RestrictedLikelihood(features, rows, factorise)
    return lambda: likelihood.evaluate(raw)


def medians(functions, rounds):
    """Taken in turns, so that all meet the same noise. The first round is not counted."""
    times = np.empty((rounds + 1, len(functions)))
    for row in times:
        for number, function in enumerate(functions):
            began = time.perf_counter()
            function()
            row[number] = time.perf_counter() - began
    return np.median(times[1:], axis=0)


def costs(**named):
    return [{"what": name, "seconds": c.seconds, "GiB": c.gib} for name, c in named.items()]


def exact(folder):
    spec, _ = simulated(folder / "small", warp=STACK, model=PLAIN, simulate={"sites": 1500})
    matrix = np.asfortranarray(np.eye(1500) + 0.5)

    def bare():
        with blas_threads(len(matrix)):
            lapack.dpotri(lapack.dpotrf(matrix)[0], overwrite_c=True)

    with computing(Compute()):
        times = medians([bare, evaluation(spec), evaluation(spec, "model.covariance=matern")], 30)
    names = ["potrf and potri", "exponential evaluation", "Matern evaluation"]
    run, cost = fitted(spec, folder / "run")
    grid = process(*DEEPSPAT, "predict", run.path, "--grid", "1000,1000", "--out", folder / "g.nc")
    rows = [
        {"what": n, "seconds": t, "ratio": t / times[0]} for n, t in zip(names, times, strict=True)
    ]
    return rows + costs(fit=cost, predict_1000_by_1000=grid)


def million(folder):
    truth, specs = {"range": 0.05, "nugget": 0.05}, []
    for count in (100_000, 1_000_000):
        keys = {
            "warp": {"space": []},
            "model": PLAIN,
            "simulate": {"sites": count, "parameters": truth},
        }
        spec, drawing = simulated(folder / f"n{count}", **keys)
        specs.append(spec)
    with computing(Compute()):
        small, large = medians([evaluation(spec) for spec in specs], 3)
    _, cost = fitted(spec, folder / "run", "validation={fraction: 0.02}")
    return [
        {"what": "evaluation, 100,000", "seconds": small},
        {"what": "evaluation, 1,000,000", "seconds": large, "ratio": large / small},
        *costs(simulate=drawing, fit_and_predict=cost),
    ]


def multivariate(folder):
    truth = {"range": 0.03, "partial_correlation.a.b": 0.7, "partial_correlation.a.c": -0.4}
    keys = {"warp": STACK, "model": {"variance": "constant"}, "validation": {"fraction": 0.02}}
    spec, _ = simulated(
        folder / "three", list("abc"), simulate={"sites": 30_000, "parameters": truth}, **keys
    )
    return costs(three_responses_at_30_000_sites=fitted(spec, folder / "run")[1])


def extremes(folder):
    rows = []
    for replicates, model in (
        (192, {"type": "max_stable", "method": "randomized_pairwise", "pair_fraction": 0.01}),
        (200, {"type": "r_pareto", "margins": "none", "threshold": 1}),
    ):
        design = {"sites": 1419, "replicates": replicates, "parameters": {"range": 0.3}}
        spec, drawing = simulated(
            folder / model["type"], "z", "t", warp=STACK, model=model, simulate=design
        )
        run, cost = fitted(spec, folder / "run")
        found = costs(
            simulate=drawing, fit=cost, summarize=process(*DEEPSPAT, "summarize", run.path)
        )
        rows += [{"model": model["type"]} | row for row in found]
    return rows


def start_up(folder):
    seconds = statistics.median(process(*DEEPSPAT, "--help").seconds for _ in range(9))
    dry = process(*DEEPSPAT, "fit", ROOT / "configs/demo.yaml", "--dry-run")
    return [{"what": "--help", "seconds": seconds}, *costs(dry_run=dry)]


PARTS = {part.__name__: part for part in (start_up, exact, million, multivariate, extremes)}

if __name__ == "__main__":
    for part in chosen(PARTS, sys.argv[1:]):
        with tempfile.TemporaryDirectory() as scratch:
            print_table(PARTS[part](Path(scratch)))
