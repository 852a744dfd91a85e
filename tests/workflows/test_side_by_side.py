"""Whole fits whose candidates are in threads, which most tests leave out by having only one."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from deepspat_cli import MODELS
from deepspat_cli.backend import Compute, computing
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.selection import contest
from deepspat_cli.training.checkpoint import Checkpoint
from deepspat_cli.training.notes import TRUNK
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Warp
from tests.cases import FLAT, covariance, rows
from tests.models.objectives import STACK, gaussian_data


def skewed(stations, times):
    """So that there are candidates with and without a transform."""
    rng = np.random.default_rng(2)
    sites = rng.random((stations, 2))
    root = np.linalg.cholesky(covariance(sites, sites, 1, 0.4) + 0.05 * np.eye(stations))
    values = np.exp(0.5 * rng.normal(size=(times, stations)) @ root.T)
    time = {"time": np.repeat(np.arange(times, dtype=float), stations)} if times > 1 else {}
    return rows(np.tile(sites, (times, 1)), values, **time)


def fitted_by(trainer, data, threads, solver):
    model = MODELS.build(
        {"defaults": "keep", "solver": solver, "variance": "constant", "scales": 1}
    )
    data = model.prepare(data)
    plan = model.plan(data, Warp(**FLAT))
    with computing(Compute(device="cpu", threads=threads)):
        return plan.model.fit(data, plan.warp, trainer, seed=1)


@pytest.mark.parametrize(("solver", "shape"), [("exact", (60, 1)), ("network", (8, 30))])
def test_a_fit_stopped_among_its_last_stages_ends_as_an_unbroken_one(solver, shape, monkeypatch):
    monkeypatch.setattr(contest, "LEAST_WEIGHT", 0.0)  # so that every candidate is finished

    def stop(trainer, stage):
        if stage.branch != TRUNK and stage.branch[-1] == 1:
            assert threading.current_thread() is not threading.main_thread()
            raise KeyboardInterrupt

    data = skewed(*shape)
    expected = fitted_by(unbroken := Trainer(), data, 4, solver)
    with pytest.raises(KeyboardInterrupt):
        fitted_by(stopped := Trainer(on_step=stop), data, 2, solver)
    resumed = Trainer(checkpoint=Checkpoint.from_bytes(stopped.checkpoint().to_bytes()))
    fitted = fitted_by(resumed, data, 2, solver)
    np.testing.assert_array_equal(*(each.history()["objective"] for each in (resumed, unbroken)))
    np.testing.assert_equal(tuple(fitted.blend), tuple(expected.blend))


def test_threads_that_ask_for_one_variant_at_once_get_the_same_map():
    """Maps are compared by identity, as in the keys of a network's referee."""
    data, both_are_making_it = gaussian_data(), threading.Barrier(2, timeout=10)
    plan = MODELS.build({}).plan(data, Warp(**STACK))

    def configure(parameters):
        if threading.current_thread() is not threading.main_thread():
            both_are_making_it.wait()
        return parameters

    full = FeatureMap(Process.of(plan.model, plan.warp, data), configure)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(full.keeping, [(), ()])
    assert first is second
