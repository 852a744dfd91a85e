import numpy as np
import pytest

from deepspat_cli.backend import constant, tf
from deepspat_cli.covariance import linalg, tables
from deepspat_cli.covariance import matern as tabulated
from deepspat_cli.covariance.kernel import Factor, Form, Kernel
from tests.cases import matern

TIME, SITE = Factor(Form.EXPONENTIAL, 1), Factor(Form.SAME, 2, labels_series=True)


def field(space, responses=1, timed=False):
    return Kernel(((space, *[TIME] * timed, Factor(Form.DOT, responses)),), responses, timed)


def plus(kernel, *product):
    return kernel._replace(products=(*kernel.products, product))


KERNELS = [
    field(Factor(Form.EXPONENTIAL, 1)),
    field(Factor(Form.TABULATED, 2, shapes=1)),
    plus(field(Factor(Form.EXPONENTIAL, 3), responses=2, timed=True), SITE),
    plus(
        plus(field(Factor(Form.TABULATED, 2, shapes=3, responses=3), 3, timed=True), SITE, TIME),
        Factor(Form.DOT, 1),
        Factor(Form.TABULATED, 1, shapes=1),
    ),
]


def cauchy(squared, power):
    return (1 + squared) ** -power


def in_tensorflow(function, *arguments):
    """Inside a graph no shortcut is taken."""
    return tf.function(function, autograph=False)(*arguments)


def random_rows(kernel, count):
    rng = np.random.default_rng(0)
    smoothness, response = rng.uniform(0.3, 3, 3), rng.integers(kernel.responses, size=count)
    features = np.c_[rng.random((count, kernel.width - 1)), response]
    features[1, : kernel.dims] = features[0, : kernel.dims]
    for column in (each["stop"] - 1 for each in kernel.layout if each["form"] == Form.SAME):
        features[:, column] = rng.integers(5, size=count)
    nesting = [constant(0.6), constant(7.0)] if kernel.factors[0].shapes > 1 else []
    of_space = tabulated.table(constant(smoothness[: kernel.responses]), kernel.dims, nesting)
    return constant(features), tables.joined(
        [of_space, tables.of_function(cauchy, [constant(2.0)])]
    )


@pytest.mark.parametrize("smoothness", [0.1, 0.25, 0.5, 1.0, 1.3, 2.5, 5.0])
def test_matern_is_within_1e_9_of_the_bessel_form(smoothness):
    kernel, distances = (
        field(Factor(Form.TABULATED, 1, shapes=1)),
        np.r_[0, np.geomspace(1e-12, 500, 20_000)],
    )
    features = np.c_[distances, np.tile([1, smoothness, 0, 0], (len(distances), 1))]
    arguments = (
        constant(features[:1]),
        constant(features),
        tabulated.table(constant([smoothness]), 1),
    )
    expected = np.r_[1, matern(distances[1:], smoothness)]
    for values in (kernel.between(*arguments), in_tensorflow(kernel.between, *arguments)):
        assert np.abs(values[0] / tabulated.height(constant(smoothness), 1) - expected).max() < 1e-9


def test_two_scales_match_their_closed_form():
    kernel, distances = field(Factor(Form.TABULATED, 1, shapes=3)), np.geomspace(1e-6, 1e5, 500)
    features = constant(np.c_[np.r_[0, distances], np.tile([1, 0, 0, 0, 0, 0], (501, 1))])
    values = kernel.between(
        features[:1],
        features,
        tabulated.table(constant([4.0]), 1, [constant(0.3), constant(299.0)]),
    )
    expected = 0.7 * matern(distances, 4.0) + 0.3 * np.exp((1 - np.hypot(1, distances)) / 299)
    np.testing.assert_allclose(values[0, 1:] / values[0, 0], expected, atol=1e-9)


def test_a_sum_of_products_is_its_formula():
    kernel = plus(field(Factor(Form.EXPONENTIAL, 1)), SITE, Factor(Form.TABULATED, 1, shapes=1))
    features = np.random.default_rng(0).uniform(0, 5, (50, kernel.width))
    features[:, 3], features[:, 5] = np.arange(50) % 4, 1.7
    x, loading, sd, label, y, _, noise, _ = features.T[..., None]
    shared = sd * sd.T * (label == label.T)
    expected = np.exp(-np.abs(x - x.T)) * loading * loading.T + shared * cauchy((y - y.T) ** 2, 1.7)
    arguments = constant(features), tables.of_function(cauchy, [constant(1.7)])
    np.testing.assert_allclose(kernel.within(*arguments), expected + noise * np.eye(50), atol=1e-7)
    in_power = kernel.pull_back(*arguments, constant(np.ones((50, 50))))[:, 5].numpy().sum()
    squared = (y - y.T) ** 2
    assert in_power == pytest.approx(-np.sum(shared * cauchy(squared, 1.7) * np.log1p(squared)))


@pytest.mark.parametrize("kernel", KERNELS, ids=["line", "Matern", "two responses", "three terms"])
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
    shape = constant([0.3, 1.0, 2.7]), 2, [constant(value) for value in nesting]
    twin = in_tensorflow(tabulated.table, *shape)
    np.testing.assert_allclose(tabulated.table(*shape), twin, rtol=0, atol=1e-12)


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
