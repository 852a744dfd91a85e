"""One fit on two real Dask workers, on loopback, against the same fit in one process."""

import contextlib
import json
import os
import signal
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from typer.testing import CliRunner

from deepspat_cli import MODELS, Cluster, ComputationError, InputError, fit
from deepspat_cli.backend import Compute, computing
from deepspat_cli.cli.app import app
from deepspat_cli.jobs.on_cluster import Crew
from deepspat_cli.models.extremes.criteria.criterion import SpreadCriterion
from deepspat_cli.models.gaussian.inference.spread import SpreadLikelihood, likelihoods
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.solvers import NearestNeighbours
from deepspat_cli.runs.checkpoints import Checkpoints
from deepspat_cli.runtime import progress, shards
from deepspat_cli.runtime.shards import Shards, Workers
from deepspat_cli.warp.options import Warp
from tests.cases import FLAT, PLAIN, ROOT, by_address, rows, spec_for
from tests.forks import forking_workers
from tests.models.objectives import EVERYTHING, jiggled, problem

PATIENCE = 60
KEYS = {"solver": "nngp", "neighbors": 5, "covariance": "exponential", **PLAIN}
QUICK = [f"model={json.dumps(KEYS)}", "warp.space=[]"]
FOLDS = ["validation={folds: 2}", "training.max_steps=1"]


@pytest.fixture(scope="module")
def client():
    with forking_workers(), Cluster(workers=2).client(tasks=2) as client:
        yield client


@pytest.fixture
def workers(client):
    client.wait_for_workers(2, PATIENCE)
    return Workers(client, 2, partial(computing, Compute()))


@pytest.fixture
def address(workers):
    return by_address(workers.client.cluster)


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def grid():
    """Whole edges tie for the rescalings, and each shard holds only a part of them."""
    sites = np.stack(np.meshgrid(np.arange(30.0), np.arange(20.0)), -1).reshape(-1, 2)
    return rows(sites, np.random.default_rng(0).normal(size=len(sites)))


def drifting_pair():
    rng = np.random.default_rng(0)
    sites, values = rng.random((300, 2)), rng.normal(size=(300, 2))
    return rows(sites, values, rng.random(300), time=5 * sites[:, 0] + rng.random(300))


def both_likelihoods(workers, data, warp):
    plan = MODELS.build(KEYS).plan(data, Warp(**warp))
    features = FeatureMap(Process.of(plan.model, plan.warp, data), plan.model.configured)
    solver, raw = NearestNeighbours(plan.model, seed=0), features.parameters.pack()
    prepared = partial(likelihoods, features, solver, features.process.observed(data), raw)
    spread = prepared(workers)(1e-3)
    assert isinstance(spread, SpreadLikelihood)
    return spread, prepared()(1e-3), features.parameters


@pytest.mark.parametrize(
    ("data", "warp"), [(grid, {"space": [{"type": "rbf"}]}), (drifting_pair, EVERYTHING)]
)
def test_two_workers_give_one_processs_likelihood(workers, data, warp, monkeypatch):
    spread, whole, parameters = both_likelihoods(workers, data(), warp)
    sent, scatter = [], workers.client.scatter
    monkeypatch.setattr(
        workers.client, "scatter", lambda *given, **how: sent.append(1) or scatter(*given, **how)
    )
    start, moved = parameters.pack(), jiggled(parameters)
    for raw in (start, moved, start - 3 * (moved - start)):
        close(spread.loss(raw), whole.loss(raw))
        close(spread.gradient(raw), whole.gradient(raw))
        close(spread.trend(raw).beta, whole.trend(raw).beta)
    assert len(sent) == 2
    assert np.isnan(spread.loss(start + np.nan))


@pytest.mark.parametrize("name", ["wls", "randomized", "log weight"])
def test_two_workers_give_one_processs_criterion(workers, name):
    whole, raw = problem(name)
    spread = whole.with_criterion(SpreadCriterion(whole.criterion, workers))
    for found, expected in zip(spread.evaluate(raw), whole.evaluate(raw), strict=True):
        close(found, expected)
    close(spread.moments(raw.numpy()).variability, whole.moments(raw.numpy()).variability)


def numbered(share):
    return partial(int, share.number)


def light(workers):
    """They need not load TensorFlow."""
    return replace(workers, setting=contextlib.nullcontext)


def test_workers_are_awaited_but_not_twice_in_vain(monkeypatch, caplog):
    monkeypatch.setattr(shards, "LOOK_SECONDS", 0)
    looks = iter(["", "a", "ab", "", "", "c", "c"])
    workers = Workers(SimpleNamespace(nthreads=looks.__next__), 2, contextlib.nullcontext)
    assert workers.gathered(2) == ["a", "b"]
    monkeypatch.setattr(shards, "GATHERING_SECONDS", -1)
    assert workers.gathered(2) == workers.gathered(2) == ["c"]
    assert caplog.text.count("only 1 workers") == 1


def test_a_shards_own_error_is_raised(workers):
    with pytest.raises(ZeroDivisionError):
        Shards(workers, numbered, items=5).each(lambda n: 1 / n)


def test_an_interrupted_fit_resumes_on_the_cluster_exactly(address, tmp_path, monkeypatch):
    spec = spec_for("field", *QUICK, "validation=null", "training.max_steps=4")
    unbroken = fit(spec, tmp_path / "unbroken", cluster=address)
    assert unbroken.record["cluster"]["shards"] == 2

    def interrupt(task, done, *others):
        if (task, done) == ("fit", 2):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(progress, "report", interrupt)
        fit(spec, tmp_path / "broken", cluster=address)
    resumed = fit(spec, tmp_path / "broken", resume=True, cluster=address)
    assert resumed.record["objective"] == unbroken.record["objective"]


@pytest.mark.parametrize(("solver", "count"), [("exact", 0), ("nngp", 2)])
def test_the_workers_fit_the_folds(address, tmp_path, monkeypatch, caplog, solver, count):
    spec = spec_for("field", *QUICK, *FOLDS, f"model.solver={solver}")
    monkeypatch.setattr(Checkpoints, "save", lambda *_: pytest.fail("a fold was fitted here"))
    run = fit(spec, tmp_path, cluster=address)
    assert run.record["cluster"] == {"kind": address.kind, "shards": count, "folds": 2}
    assert run.table("scores")["fold"].tolist() == [1, 2]
    assert "fold 2 did not converge" in caplog.text


def test_the_workers_fit_the_folds_of_a_family_in_one_piece_each(address, tmp_path):
    keys = ["model={family: student_t, solver: nngp, covariance: exponential, variance: constant}"]
    spec = spec_for("field", *keys, "warp.space=[]", *FOLDS)
    spread = fit(spec, tmp_path / "spread", cluster=address)
    assert spread.record["cluster"] == {"kind": address.kind, "shards": 0, "folds": 2}
    assert spread.table("scores")["deviance"].gt(0).tolist() == [True, True]


def test_folds_too_large_for_a_worker_are_sharded_in_turn(address, tmp_path, monkeypatch):
    monkeypatch.setattr(Crew, "_room", lambda self: 0)
    model = "model={type: max_stable, method: wls, margins: none}"
    run = fit(spec_for("maxima", model, "warp.space=[]", *FOLDS), tmp_path, cluster=address)
    assert (run.record["cluster"]["folds"], len(run.table("scores"))) == (0, 2)


@pytest.mark.parametrize("solver", ["exact", "frk"])
def test_a_cluster_with_nothing_to_do_is_refused(tmp_path, solver):
    arguments = ["fit", str(ROOT / "configs/demo.yaml"), f"--set=model.solver={solver}"]
    result = CliRunner().invoke(app, [*arguments, "--workers=2", f"--out={tmp_path / 'run'}"])
    assert result.exit_code == InputError.exit_status
    assert f"the {solver} solver works in one piece" in " ".join(result.stderr.split())
    assert not (tmp_path / "run").exists()


def test_a_killed_workers_shard_is_computed_again(workers, monkeypatch, caplog):
    """Between the two passes, so the new holder has no solutions to take the gradient from."""
    spread, whole, parameters = both_likelihoods(workers, grid(), FLAT)
    each, victims = Shards.each, [*workers.client.run(os.getpid).values()][:1]

    def sabotaged(self, method, *arguments):
        answers = each(self, method, *arguments)
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)
        return answers

    monkeypatch.setattr(Shards, "each", sabotaged)
    raw = jiggled(parameters)
    close(spread.gradient(raw), whole.gradient(raw))
    assert "computed again" in caplog.text


def test_a_shard_moves_to_the_worker_that_replaces_a_lost_one(workers, tmp_path):
    """This worker dies in the middle of a call."""
    (fuse := tmp_path / "fuse").touch()

    def process_of(number):
        if number == 0 and fuse.exists():
            fuse.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return os.getpid()

    held = Shards(light(workers), numbered, items=2)
    before = held.each(lambda _: os.getpid())
    # A forked replacement could be there before the loss is noticed.
    with dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}):
        assert held.each(process_of) == [before[1], before[1]]
        workers.client.wait_for_workers(2, PATIENCE)
    assert len({*held.each(process_of), *before}) == 3


def test_a_shard_that_kills_its_workers_is_an_error(workers, monkeypatch):
    monkeypatch.setattr(shards, "MOST_LOSSES", 0)
    with pytest.raises(ComputationError, match="again and again"):
        Shards(light(workers), numbered, items=1).each(lambda _: os._exit(1))
