"""What can be shown without a GPU: its path traces to graphs that would stay on it."""

from unittest.mock import patch

import numpy as np
import pytest

from deepspat_cli.backend import constant, tf
from deepspat_cli.models.extremes.inference.problem import variogram_of
from tests.cases import fit
from tests.models import graphs
from tests.models.objectives import (
    EXTREME_CASES,
    GAUSSIAN_CASES,
    NETWORK_CASES,
    STACK,
    gaussian_data,
    likelihood,
    problem,
    shared_likelihood,
)
from tests.runtime.launches import counting
from tests.runtime.pretend_gpu import on_a_pretend_gpu

TRANSFERS = 2
"""From the device to the host, in one evaluation: the loss, and the gradient."""
WITH_EVERY_SHORTCUT = ("exact, everything", "nngp", "frk", *NETWORK_CASES)
"""Cases in which the CPU's shortcuts must give the same objective as their TensorFlow twins."""


@pytest.fixture
def gpu():
    with on_a_pretend_gpu():
        yield


def assert_runs_on_a_gpu(function, *arguments):
    found = graphs.operations(function, *arguments)
    assert sum(out.dtype == tf.float64 for op in found for out in op.outputs) > 10
    assert not graphs.callbacks(found)
    assert not graphs.int32_data(found)
    if not tf.test.is_built_with_cuda():
        pytest.skip("this build of TensorFlow carries no GPU kernels")
    assert not graphs.without_a_kernel(found)


def transfers(objective, raw):
    """How many tensors an evaluation reads, besides shapes, which are int32 and on the host.

    NumPy can read one unseen, but then the evaluation does not trace.
    """
    eager = type(constant(0.0))
    with patch.object(eager, "_numpy", autospec=True, side_effect=eager._numpy) as read:
        objective(raw)
    return sum(call.args[0].dtype != tf.int32 for call in read.call_args_list)


def test_the_checks_find_what_would_leave_the_gpu():
    def careless(x):
        index = tf.cast(x, tf.int32) + 1
        return tf.numpy_function(np.sin, [x], tf.float64), tf.linalg.sqrtm(x), index

    found = graphs.operations(careless, constant(np.eye(3)))
    assert graphs.callbacks(found)
    assert "MatrixSquareRoot" in graphs.without_a_kernel(found)
    assert "AddV2 (3, 3)" in graphs.int32_data(found)
    assert transfers(lambda x: (float(x), bool(x), x.numpy()), constant(1.0)) == 3


@pytest.mark.parametrize("name", GAUSSIAN_CASES | NETWORK_CASES)
def test_gaussian_objectives(name):
    with on_a_pretend_gpu():
        objective, raw = likelihood(name)
        loss, gradient = objective(raw)  # which traces
        assert transfers(objective, raw) == TRANSFERS
        with counting() as counts:
            objective(raw + 0.01)
        assert 0 < counts.operations <= 2  # the copy to the device, and one graph
    if name in WITH_EVERY_SHORTCUT:
        expected_loss, expected = shared_likelihood(name)[0](raw)
        assert loss == pytest.approx(expected_loss, rel=1e-10)
        np.testing.assert_allclose(gradient, expected, rtol=1e-8, atol=1e-9)
    with on_a_pretend_gpu():
        assert_runs_on_a_gpu(objective.evaluate, constant(raw))


def test_a_network_has_no_copy_of_a_graph_for_each_batch(gpu):
    """Uneven times make hundreds of batches. Each has one eigendecomposition."""
    from tensorflow.python.eager import context

    objective, raw = likelihood("network with no maps")
    with context.collect_graphs(optimized=True) as as_run:
        objective(raw)
    assert max(sum(node.op == "SelfAdjointEigV2" for node in each.node) for each in as_run) <= 1


def test_a_wild_step_of_a_network_gives_no_number_and_no_error(gpu):
    objective, raw = likelihood("network with no maps")
    for wild in (raw - 1e4, raw * np.nan):
        assert not np.isfinite(objective(wild)[0])


@pytest.mark.parametrize("name", EXTREME_CASES)
def test_extreme_objectives(gpu, name):
    objective, raw = problem(name)
    assert transfers(objective.objective(dispersion=1.0), raw.numpy()) == TRANSFERS
    assert_runs_on_a_gpu(objective.evaluate, raw)


@pytest.mark.parametrize("solver", ["exact", "nngp", "frk"])
def test_kriging(solver):
    """Neighbours are searched for on the host, from the features, which are therefore given."""
    data, warp = gaussian_data(), STACK | {"shrinkage": 1.0}
    fitted = fit(data, warp, solver=solver, basis=25, training={"max_steps": 0})
    posterior = fitted.leader.posterior
    new = posterior.at(data)
    on_the_cpu = posterior.kriging(new.features, new.replicate)

    def predict():
        return posterior.at(data).features, posterior.kriging(new.features, new.replicate)

    with on_a_pretend_gpu():
        graph = tf.function(predict, autograph=False).get_concrete_function()
        assert_runs_on_a_gpu(lambda: graph())
        _, traced = graph()
    for found, expected in zip(traced, on_the_cpu, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


def test_the_dependence_of_extremes_at_new_sites(gpu):
    found, raw = problem("wls")
    sites = np.random.default_rng(0).random((5, 2))
    _, rescalings = variogram_of(found.space, found.parameters.constrain(raw), sites)
    assert_runs_on_a_gpu(
        lambda raw: variogram_of(found.space, found.parameters.constrain(raw), sites, rescalings)[
            0
        ].matrix(),
        raw,
    )
