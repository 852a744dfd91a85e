"""What can be shown without a GPU: the work traces to one graph whose operations have kernels."""

import numpy as np
import pytest

from deepspat_cli.backend import constant, tf
from deepspat_cli.models.extremes.dependence.warped import variogram_of
from tests.cases import fit
from tests.models.objectives import (
    EXTREME_CASES,
    GAUSSIAN_CASES,
    STACK,
    gaussian_data,
    likelihood,
    problem,
)

CALLBACKS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}


def operations(function, *arguments):
    """The name and the dtype of each operation, in the graph and in all that it calls."""
    graph = (
        tf.function(function, autograph=False)
        .get_concrete_function(*arguments)
        .graph.as_graph_def()
    )
    nodes = [*graph.node, *(node for called in graph.library.function for node in called.node_def)]
    typed = ("T", "Tparams", "dtype")
    return {(n.op, next((n.attr[key].type for key in typed if key in n.attr), 0)) for n in nodes}


def has_gpu_kernel(name, dtype):
    from tensorflow.python.framework.kernels import get_registered_kernels_for_op

    return any(
        kernel.device_type in ("GPU", "DEFAULT")
        and all(
            dtype in limit.allowed_values.list.type
            for limit in kernel.constraint
            if limit.name in ("T", "Tparams", "dtype")
        )
        for kernel in get_registered_kernels_for_op(name).kernel
    )


def assert_runs_on_a_gpu(function, *arguments):
    found = operations(function, *arguments)
    assert not CALLBACKS & {name for name, _ in found}
    if not tf.test.is_built_with_cuda():
        pytest.skip("this build of TensorFlow carries no GPU kernels")
    doubles = [name for name, dtype in found if dtype == tf.float64.as_datatype_enum]
    assert len(doubles) > 10
    assert not [name for name in doubles if not has_gpu_kernel(name, tf.float64.as_datatype_enum)]


def test_the_check_finds_a_callback_and_a_missing_kernel():
    traced = operations(lambda x: tf.numpy_function(np.sin, [x], tf.float64), constant(1.0))
    assert CALLBACKS & {name for name, _ in traced}
    assert not has_gpu_kernel("MatrixSquareRoot", tf.float64.as_datatype_enum)


@pytest.mark.parametrize("name", GAUSSIAN_CASES)
def test_gaussian_objectives(name):
    objective, raw = likelihood(name)
    assert_runs_on_a_gpu(objective.evaluate, constant(raw))


@pytest.mark.parametrize("name", EXTREME_CASES)
def test_extreme_objectives(name):
    objective, raw = problem(name)
    assert_runs_on_a_gpu(objective.evaluate, raw)


@pytest.mark.parametrize("solver", ["exact", "nngp", "frk"])
def test_kriging(solver):
    """Neighbours are searched for on the host, from the features, which are therefore given."""
    data = gaussian_data()
    fitted = fit(data, STACK, solver=solver, basis=25, training={"max_steps": 0})
    new, kriging = fitted.leader.posterior.at(data), fitted.leader.posterior.kriging

    def predict():
        return fitted.leader.posterior.at(data).features, kriging(new.features, new.replicate)

    assert_runs_on_a_gpu(predict)
    for traced, eager in zip(tf.function(predict, autograph=False)()[1], predict()[1], strict=True):
        np.testing.assert_allclose(traced, eager, rtol=1e-8, atol=1e-10)


def test_the_dependence_of_extremes_at_new_sites():
    found, raw = problem("wls")
    sites = np.random.default_rng(0).random((5, 2))
    _, frames = variogram_of(found.space, found.parameters.constrain(raw), sites)
    assert_runs_on_a_gpu(
        lambda raw: variogram_of(found.space, found.parameters.constrain(raw), sites, frames)[
            0
        ].matrix(),
        raw,
    )
