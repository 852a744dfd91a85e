"""Each solver against a peer's values, dense NumPy, and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from deepspat_cli.backend import Compute, computing, constant
from deepspat_cli.data.dataset import TRIED_FOR_TIES, distinct
from deepspat_cli.geometry import neighbors
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers import conditioning, vecchia
from tests import cases
from tests.cases import PLAIN, covariance, estimates, fit, kriged, restricted_loss, rows
from tests.covariance.test_kernel import KERNELS, in_tensorflow, random_rows
from tests.models.objectives import GAUSSIAN_CASES, likelihood, shared_likelihood

FIXED = {"variance": 4.0, "range": 1.5, "nugget": 0.3}


def table(columns):
    return rows(np.c_[columns["lon"], columns["lat"]], columns.get("temp"), columns["elev"])


def scattered(count, seed=0, **columns):
    rng = np.random.default_rng(seed)
    return rows(
        rng.random((count, 2)) * [8, 5], rng.normal(3, 2, count), rng.random(count), **columns
    )


def design(data):
    return np.c_[np.ones(len(data)), data.covariates]


@pytest.mark.parametrize("name", ["exponential", "matern_smoothness_1.3"])
def test_kriging_matches_gstat(reference, name):
    values, fixed = reference("gaussian"), FIXED | ({"smoothness": 1.3} if "_" in name else {})
    fitted = fit(table(values["train"]), covariance=name.split("_")[0], fixed=fixed, **PLAIN)
    predicted, expected = fitted.predict(table(values["new"])), values["universal_kriging"][name]
    np.testing.assert_allclose(predicted["mean"][:, 0], expected["mean"], rtol=1e-8)
    np.testing.assert_allclose(
        predicted["sd_obs"][:, 0] ** 2, expected["observation_variance"], 1e-8
    )


def test_neighbours_reach_other_times_where_the_sites_lie_close(monkeypatch):
    """With values of zero, the gap between two losses is the divergence between their laws."""
    sites, days = np.random.default_rng(0).random((60, 2)), np.repeat(np.arange(6.0), 60)
    data = rows(np.tile(sites, (6, 1)), np.zeros(360), time=days)
    held = {"variance": 1, "range": 2, "time_range": 2, "nugget": 0.01}
    keys = {"covariance": "exponential", "fixed": held, "neighbors": 10} | PLAIN
    exact, near = (
        fit(data, solver=name, **keys).details["objective"] for name in ("exact", "nngp")
    )
    monkeypatch.setattr(Field, "points_across_levels", lambda field, *_: field.points())
    nearest_alone = fit(data, solver="nngp", **keys).details["objective"]
    assert 0 < near - exact < (nearest_alone - exact) / 2


def test_reml_matches_nlme(reference):
    values = reference("gaussian")
    fitted, expected = (
        fit(table(values["train"]), covariance="exponential", **PLAIN),
        values["reml_fit"],
    )
    found = fitted.parameters().set_index("name")
    assert -fitted.details["objective"] == pytest.approx(
        expected["log_restricted_likelihood"], abs=1e-4
    )
    np.testing.assert_allclose(
        found["estimate"][[*FIXED]], [expected[name] for name in FIXED], 0.01
    )
    np.testing.assert_allclose(found["estimate"][-2:], expected["beta"], 1e-3)
    np.testing.assert_allclose(found["std_error"][-2:], expected["beta_se"], 0.01)


def test_vecchia_matches_gpboost_and_gpgp(reference):
    values = reference("gaussian")
    data, expected = table(values["train"]), values["vecchia"]
    fitted = fit(data, covariance="exponential", fixed=FIXED, **PLAIN)
    earlier = [
        [j for j in near if j != i] for i, near in enumerate(expected["neighbours_zero_based"])
    ]
    size = max(map(len, earlier))
    blocks = np.int32(
        [[*near, *[len(data)] * (size - len(near)), i] for i, near in enumerate(earlier)]
    )
    # A fit sorts its rows, and the peers' neighbours are of the rows as given.
    posterior = fitted.leader.posterior
    blocks = np.int32([*np.argsort(posterior.observations.data.positions), len(data)])[blocks]
    found = vecchia.factoriser(posterior.observations.columns, blocks)(posterior.field)
    offset, scaling = fitted.process.mean.in_data_units(fitted.process.scales.values)
    gram = found.gram.numpy()
    beta = Trend.of(gram, penalty=np.zeros(len(offset))).beta
    full = (float(found.log_determinant) + gram[0, 0] - gram[0, 1:] @ beta) / 2
    full += len(data) / 2 * np.log(2 * np.pi * data.values.var())
    assert -full == pytest.approx(expected["log_likelihood"], rel=1e-9)
    np.testing.assert_allclose(offset + scaling @ beta, expected["beta"], 1e-8)


@pytest.mark.parametrize("name", GAUSSIAN_CASES)
def test_gradient_matches_finite_differences(name):
    cases.assert_gradient(*shared_likelihood(name))


@pytest.mark.parametrize("name", ["exact, everything", "exact, replicates"])
def test_nngp_with_every_neighbour_is_exact(name):
    exact, raw = shared_likelihood(name)
    near, _ = likelihood(name, solver="nngp", neighbors=200)
    assert near(raw)[0] == pytest.approx(exact(raw)[0], rel=1e-8)
    np.testing.assert_allclose(near(raw)[1], exact(raw)[1], rtol=1e-8, atol=1e-8)


def test_nngp_with_every_neighbour_predicts_as_exact():
    data, new = scattered(40), scattered(9, seed=1)
    keys = {"fixed": FIXED | {"smoothness": 1.2}, "neighbors": 39, **PLAIN}
    exact, near = (fit(data, solver=s, **keys).predict(new) for s in ("exact", "nngp"))
    for name in ("mean", "sd"):
        np.testing.assert_allclose(near[name], exact[name], rtol=1e-8)


def test_blocks_that_are_not_kept_are_solved_again_alike(monkeypatch):
    kept, raw = shared_likelihood("nngp")
    _, expected = kept(raw)
    monkeypatch.setattr(vecchia, "KEPT_BYTES", 0)
    monkeypatch.setattr(vecchia, "KEPT_ENTRIES", 0)
    monkeypatch.setattr("deepspat_cli.backend.CPU_CHUNK", 300)
    np.testing.assert_allclose(likelihood("nngp")[0](raw)[1], expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("threads", [1, 2])
def test_patches_of_blocks_equal_their_tensorflow_twin(monkeypatch, threads):
    """There are several patches, the last of them short, and early blocks repeat the blank row."""
    monkeypatch.setattr("deepspat_cli.cpu.patches.PATCH_ENTRIES", 1)
    kernel, rng = KERNELS[-1], np.random.default_rng(0)
    features, table = random_rows(kernel, 150)
    field = Field(kernel, kernel.padded(features), table)
    one_group = np.zeros(150, dtype=int)
    blocks = conditioning.training_blocks(field.points(), one_group, one_group, np.arange(150), 9)
    factorise = vecchia.factoriser(rng.normal(size=(150, 2)), blocks)

    def evaluated():
        found = factorise(field)
        return found.log_determinant, found.gram, found.gradient(constant([[2, 1], [1, 3.0]]))[:-1]

    with computing(Compute(device="cpu", threads=threads)):
        for ours, twin in zip(evaluated(), in_tensorflow(evaluated), strict=True):
            assert np.isfinite(ours).all()
            np.testing.assert_allclose(ours, twin, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("solver", ["exact", "nngp"])
def test_replicates_times_and_known_errors_match_the_dense_form(solver):
    def with_all(count, seed):
        rng = np.random.default_rng(seed)
        columns = {"time": rng.integers(5, size=count) * 2.0, "replicate": np.arange(count) % 3}
        return scattered(count, seed, error_sd=rng.random((count, 1)), **columns)

    def dense(a, b):
        (s, t), shift = (a.time[:, None], b.time[:, None]), np.array([0.3, -0.1])
        space = covariance(a.coords - s * shift, b.coords - t * shift, 4.0, 1.5, 1.2)
        return space * np.exp(-cdist(s, t) / 5) * (a.replicate[:, None] == b.replicate)

    data, new = with_all(45, 0), with_all(7, 1)
    fixed = FIXED | {"smoothness": 1.2, "time_range": 5, "velocity_1": 0.3, "velocity_2": -0.1}
    fitted = fit(data, solver=solver, space_time="advected", fixed=fixed, **PLAIN)
    assert_dense(fitted, data, new, dense, 0.3 + data.error_sd[:, 0] ** 2)


@pytest.mark.parametrize("dims", [1, 2])
def test_frk_matches_its_dense_form(dims):
    data, new = (
        rows(d.coords[:, :dims], d.values, d.covariates) for d in (scattered(60), scattered(8, 1))
    )
    low, sides, line = data.coords.min(0), np.ptp(data.coords, axis=0), np.linspace(-0.2, 1.2, 5)
    knots = np.stack(np.meshgrid(*[line] * dims), -1).reshape(-1, dims)
    weights = covariance(knots * sides, knots * sides, 4.0, 1.5)

    def basis(rows):
        return (1 - (cdist((rows.coords - low) / sides, knots) / 0.7) ** 2).clip(0) ** 2

    fitted = fit(data, solver="frk", basis=5**dims, fixed=FIXED, **PLAIN)
    assert_dense(fitted, data, new, lambda a, b: basis(a) @ weights @ basis(b).T, np.full(60, 0.3))


def assert_dense(fitted, data, new, dense, noise):
    known = dense(data, data) + np.diag(noise), design(data), data.values[:, 0]
    mean, errors = kriged(*known, dense(data, new), dense(new, new), design(new))
    predicted = fitted.predict(new)
    assert fitted.details["objective"] == pytest.approx(restricted_loss(*known), rel=1e-8)
    np.testing.assert_allclose(predicted["mean"][:, 0], mean, rtol=1e-7)
    np.testing.assert_allclose(predicted["sd"][:, 0] ** 2, errors.diagonal(), rtol=1e-7)


def test_standard_errors_are_those_of_the_dense_hessian():
    truth = cases.known(scattered(120), FIXED, covariance="exponential")
    data = cases.observed(truth)
    fitted = fit(data, covariance="exponential", **PLAIN)
    point = estimates(fitted)[[*FIXED]].to_numpy()

    def loss(variance, scale, nugget):
        sigma = covariance(data.coords, data.coords, variance, scale) + nugget * np.eye(120)
        return restricted_loss(sigma, design(data), data.values[:, 0])

    moves, signs = 1e-3 * np.diag(point), [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [
            sum(p * q * loss(*(point + p * a + q * b)) for p, q in signs) / (4 * a.sum() * b.sum())
            for b in moves
        ]
        for a in moves
    ]
    errors = np.sqrt(np.linalg.inv(hessian).diagonal())
    np.testing.assert_allclose(fitted.parameters()["std_error"][:3], errors, rtol=0.02)


def test_an_unseen_replicate_gets_the_trend():
    data = scattered(40, replicate=np.arange(40) % 2)
    fitted = fit(data, covariance="exponential", fixed=FIXED, **PLAIN)
    predicted = fitted.predict(replace(data, replicate=np.full(40, 7)))
    np.testing.assert_allclose(predicted["mean"][:, 0], design(data) @ estimates(fitted)[-2:])
    assert (predicted["sd"] > 2).all()


@pytest.mark.parametrize("seed", range(4))
def test_neighbours_are_the_nearest_earlier_points(seed):
    rng = np.random.default_rng(seed)
    points = np.vstack([rng.random((150, 2)), np.zeros((10, 2))]) ** (seed + 1)
    order = neighbors.maxmin_order(points, rng)
    assert sorted(order) == list(range(160))
    distances = cdist(points[order], points[order])
    for i, found in enumerate(neighbors.nearest_earlier(points[order], 6)):
        np.testing.assert_array_equal(
            distances[i, found[found >= 0]], np.sort(distances[i, :i])[:6]
        )
    assert distances[:10, :10][np.triu_indices(10, 1)].min() > 0.08


def test_a_sample_of_the_blocks_is_a_part_of_them_all():
    rng = np.random.default_rng(0)
    rows = rng.random((400, 2)), rng.integers(2, size=400), rng.integers(3, size=400)
    order = conditioning.ordering(rows[0], rows[2], "maxmin", seed=0)
    blocks = conditioning.training_blocks(*rows, order, 6)
    np.testing.assert_array_equal(conditioning.training_blocks(*rows, order, 6, 7), blocks[::7])


@pytest.mark.parametrize("repeats", [0, 1])
def test_many_scattered_sites_are_sorted_as_few_are(repeats):
    sites = np.random.default_rng(0).random((2 * TRIED_FOR_TIES, 2))
    sites[len(sites) - repeats :, 0] = sites[0, 0]
    expected = np.unique(sites, axis=0, return_inverse=True)
    for found, own in zip(distinct(sites), expected, strict=True):
        np.testing.assert_array_equal(found, own)
