"""Small cases, and slow obvious versions of the mathematics to check against."""

import contextlib
import json
import logging
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from deepspat_cli import MODELS, load_spec
from deepspat_cli.data.dataset import Dataset, Encoding, TimeAxis
from deepspat_cli.geometry.projection import to_model_coords
from deepspat_cli.models.base import Truth
from deepspat_cli.readers import geography
from deepspat_cli.runtime import tls
from deepspat_cli.runtime.cluster import Cluster
from deepspat_cli.training.trainer import Trainer, Training
from deepspat_cli.warp.options import Warp

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "deepspat_cli"]
PLAIN = {"anisotropy": False, "variance": "constant"}
FLAT = {"space": [], "time": [], "align": []}
BULGE = {"type": "rbf", "weights": [0, 0, 0, 0, 1.5, 0, 0, 0, -0.5]}
QUICK = {
    "field": ["data.select={x: {max: -0.25}}", "model.variance=constant"],
    "drift": ["data.select={day: {max: 4}}", "model.variance=constant", "warp.time=[{type: awu}]"],
    "pair": ["data.select={x: {max: 0}}", "model.variance=constant"],
    "maxima": [],
    "events": [],
}
CONFIGS = dict(
    zip(QUICK, ["demo", "space_time", "two_responses", "max_stable", "r_pareto"], strict=True)
)


def overrides_for(sample):
    warp = ["warp.space=[{type: rbf}]", "warp.shrinkage=2", "training.max_steps=30"]
    return [*warp, *QUICK[sample]]


def spec_for(sample, *overrides):
    """The shipped config for one of the samples, cut down to fit in a second or two."""
    path = ROOT / "configs" / f"{CONFIGS[sample]}.yaml"
    return load_spec(path, [*overrides_for(sample), *overrides])


def deepspat(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


@contextlib.contextmanager
def interrupted_at(opening):
    """Press Ctrl-C when a line of the log begins so."""

    class Interrupt(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith(opening):
                raise KeyboardInterrupt

    logging.getLogger("deepspat").addHandler(handler := Interrupt())
    try:
        yield
    finally:
        logging.getLogger("deepspat").removeHandler(handler)


def peer_values(name):
    """Small simulated inputs, with what other packages make of them: see make_peer_values.py."""
    return json.loads((ROOT / "tests" / "fixtures" / "peers" / f"{name}.json").read_text())


def rows(coords, values=None, covariates=None, responses=1, **columns):
    coords = np.asarray(coords, dtype=float)
    if values is not None:
        columns["values"] = np.reshape(values, (len(coords), -1)).astype(float)
        responses = columns["values"].shape[1]
    if covariates is not None:
        columns["covariates"] = np.reshape(covariates, (len(coords), -1))
    codes = columns.get("replicate")
    encoding = Encoding(
        coords=list("xyh")[: coords.shape[1]],
        responses=["z"] if responses == 1 else list("abcde")[:responses],
        covariates=[] if covariates is None else ["elev"],
        variance_covariates=["v"] if "variance_covariates" in columns else [],
        time=TimeAxis(column="t") if "time" in columns else None,
        replicate=None if codes is None else "draw",
        replicates=[] if codes is None else [str(code) for code in range(max(codes) + 1)],
    )
    return Dataset.at(encoding, coords, **columns)


def on_the_globe(data, degrees):
    """`data` at these longitudes and latitudes [N, 2], with any third coordinate that it has."""
    points = np.c_[degrees, data.coords[:, 2:]]
    encoding = geography.placed(data.encoding, points, geography.SpaceChoice("sphere"), True, "")
    return replace(data, encoding=encoding, coords=to_model_coords(points, encoding))


def in_a_volume(data):
    """`data` with a third coordinate whose range is its own."""
    return replace(data, encoding=data.encoding.model_copy(update={"own_vertical": True}))


def replicated(sites, values):
    """`values` [T, S], without its NaN."""
    values = np.asarray(values, dtype=float)
    codes = np.repeat(np.arange(len(values)), len(sites))
    data = rows(np.tile(sites, (len(values), 1)), values, replicate=codes)
    return data.take(np.isfinite(values).ravel())


def fit(data, warp=FLAT, **keys):
    training = Training(**keys.pop("training", {}))
    model = MODELS.build(keys)
    data = model.prepare(data)
    plan = model.plan(data, Warp(**warp))
    return plan.model.fit(data, plan.warp, Trainer(training), seed=1)


def known(data, parameters, warp=FLAT, **keys):
    truth, rng = Truth(parameters, spread=0.5), np.random.default_rng(0)
    return MODELS.build(keys).assume(data, Warp(**warp), truth, rng)


def observed(truth, seed=0):
    """The rows of a known Gaussian model, with one draw as their values."""
    draws = truth.simulate(truth.data, 1, np.random.default_rng(seed), conditional=False)
    return replace(truth.data, values=np.vstack([draws[n] for n in truth.encoding.responses]).T)


def estimates(fitted) -> pd.Series:
    return fitted.parameters().set_index("name")["estimate"]


def matern(distance, smoothness):
    distance = np.maximum(distance, 1e-30)
    return (
        2 ** (1 - smoothness) / gamma(smoothness) * distance**smoothness * kv(smoothness, distance)
    )


def covariance(first, second, variance, scale, smoothness=0.5):
    return variance * matern(cdist(first, second) / scale, smoothness)


def restricted_loss(sigma, design, values):
    """The negative restricted log-likelihood, with the term in log|X'X|."""
    inverse = np.linalg.inv(sigma)
    gram = design.T @ inverse @ design
    projection = inverse - inverse @ design @ np.linalg.solve(gram, design.T @ inverse)
    determinants = [np.linalg.slogdet(matrix)[1] for matrix in (sigma, gram, design.T @ design)]
    constant = (len(values) - design.shape[1]) * np.log(2 * np.pi)
    return (np.dot(determinants, [1, 1, -1]) + values @ projection @ values + constant) / 2


def kriged(sigma, design, values, cross, prior, new_design):
    """Universal kriging by its linear system: the means and the errors' covariance."""
    system = np.block([[sigma, design], [design.T, np.zeros((design.shape[1],) * 2)]])
    right = np.vstack([cross, new_design.T])
    weights = np.linalg.solve(system, right)
    return weights[: len(values)].T @ values, prior - weights.T @ right


def assert_gradient(objective, raw, directions=4):
    """Against central differences along random directions, which involve every entry."""
    gradient = np.asarray(objective(raw)[1])
    for move in 1e-6 * np.random.default_rng(0).standard_normal((directions, len(raw))):
        difference = float(objective(raw + move)[0] - objective(raw - move)[0]) / 2
        assert abs(difference - gradient @ move) < 2e-11 * (1 + np.linalg.norm(gradient))


def by_address(started):
    """A Dask cluster that deepspat has `started`, as a user would give a scheduler of their own."""
    files = {name: getattr(started.security, name) for name in tls.FILE_OPTIONS}
    return Cluster(started.scheduler_address, options=files)
