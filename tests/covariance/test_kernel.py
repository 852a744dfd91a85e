import numpy as np
import pytest

from deepspat_cli.backend import constant, tf
from deepspat_cli.covariance import linalg
from deepspat_cli.covariance.kernel import Correlation, Kernel
from tests.cases import matern

EXPONENTIAL, MATERN, TWO_SCALES = Correlation
KERNELS = [
    Kernel(EXPONENTIAL, dims=1),
    Kernel(MATERN, dims=2),
    Kernel(EXPONENTIAL, dims=3, timed=True, responses=2, site_effect=True),
    Kernel(TWO_SCALES, dims=2, timed=True, responses=3, site_effect=True),
]


def in_tensorflow(function, *arguments):
    """Inside a graph no shortcut is taken."""
    return tf.function(function, autograph=False)(*arguments)


def random_rows(kernel, count):
    rng = np.random.default_rng(0)
    smoothness, response = rng.uniform(0.3, 3, 3), rng.integers(kernel.responses, size=count)
    features = np.c_[rng.random((count, kernel.width - 1)), response]
    features[1, : kernel.dims] = features[0, : kernel.dims]
    if kernel.site_effect:
        features[:, kernel.noise_column + 2] = rng.integers(5, size=count)
    nesting = map(constant, [0.6, 7.0] if kernel.correlation is TWO_SCALES else [])
    return constant(features), kernel.table(constant(smoothness[: kernel.responses]), *nesting)


@pytest.mark.parametrize("smoothness", [0.1, 0.25, 0.5, 1.0, 1.3, 2.5, 5.0])
def test_matern_is_within_1e_9_of_the_bessel_form(smoothness):
    kernel, distances = Kernel(MATERN, dims=1), np.r_[0, np.geomspace(1e-12, 500, 20_000)]
    features = np.c_[distances, np.tile([1, 0, smoothness, 0], (len(distances), 1))]
    arguments = constant(features[:1]), constant(features), kernel.table(constant([smoothness]))
    expected = np.r_[1, matern(distances[1:], smoothness)]
    for values in (kernel.between(*arguments), in_tensorflow(kernel.between, *arguments)):
        assert np.abs(values[0] / kernel.height(constant(smoothness)) - expected).max() < 1e-9


def test_two_scales_match_their_closed_form():
    kernel, distances = Kernel(TWO_SCALES, dims=1), np.geomspace(1e-6, 1e5, 500)
    features = constant(np.c_[np.r_[0, distances], np.tile([1, 0, 0, 0, 0, 0], (501, 1))])
    values = kernel.between(
        features[:1], features, kernel.table(*map(constant, ([4.0], 0.3, 299.0)))
    )
    expected = 0.7 * matern(distances, 4.0) + 0.3 * np.exp((1 - np.hypot(1, distances)) / 299)
    np.testing.assert_allclose(values[0, 1:] / values[0, 0], expected, atol=1e-9)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_the_cpu_loops_equal_their_tensorflow_twins(kernel):
    features, table = random_rows(kernel, 300)
    slope = np.random.default_rng(1).normal(size=(300, 300))
    batch = tf.reshape(features, [30, 10, -1])
    for method, arguments in (
        (kernel.within, (features, table)),
        (kernel.within, (batch, table)),
        (kernel.between, (batch[:1, :7], batch[:, 7:], table)),
        (kernel.pull_back, (features, table, constant(slope + slope.T))),
    ):
        twin = in_tensorflow(method, *arguments)
        np.testing.assert_allclose(method(*arguments), twin, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("nesting", [[], [0.6, 7.0]])
def test_the_table_by_blas_equals_its_tensorflow_twin(nesting):
    kernel = KERNELS[-1]._replace(correlation=TWO_SCALES if nesting else MATERN)
    shape = [constant(value) for value in ([0.3, 1.0, 2.7], *nesting)]
    twin = in_tensorflow(kernel.table, *shape)
    np.testing.assert_allclose(kernel.table(*shape), twin, rtol=0, atol=1e-12)


def test_the_kernel_that_xla_compiles_for_a_gpu_is_the_same():
    kernel = KERNELS[-1]
    arguments = (*random_rows(kernel, 20), tf.ones([20, 20], tf.float64))
    fused = in_tensorflow(kernel._replace(fuse=True).pull_back, *arguments)
    np.testing.assert_allclose(fused, kernel.pull_back(*arguments), rtol=1e-9, atol=1e-11)


def test_lapack_equals_its_tensorflow_twin():
    root = np.random.default_rng(0).normal(size=(200, 200))
    matrix, columns = constant(root @ root.T + np.eye(200)), constant(root[:, :3])
    for function in (
        linalg.invert,
        linalg.cholesky,
        lambda matrix: linalg.whiten(linalg.cholesky(matrix), columns),
    ):
        results = map(tf.nest.flatten, (function(matrix), in_tensorflow(function, matrix)))
        for ours, twin in zip(*results, strict=True):
            np.testing.assert_allclose(ours, twin, atol=1e-10)


def test_a_matrix_that_is_not_positive_definite_gives_nan():
    matrix = constant([[1.0, 2.0], [2.0, 1.0]])
    assert np.isnan(linalg.invert(matrix)[1])
    assert np.isnan(in_tensorflow(linalg.invert, matrix)[1])
