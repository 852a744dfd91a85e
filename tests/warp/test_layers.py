import numpy as np
import pytest
from scipy.spatial.distance import pdist

from deepspat_cli import LAYERS, InputError
from deepspat_cli.backend import constant, tf
from deepspat_cli.warp import stack, stack_loops
from deepspat_cli.warp.layer import Link
from deepspat_cli.warp.options import Warp
from tests.cases import assert_gradient
from tests.runtime.pretend_gpu import on_a_pretend_gpu

EVERY_LAYER = [{"type": name} for name in LAYERS.classes] + [{"type": "rbf", "res": 2}]
ONE = tf.constant(0)


def warped(layer, raw, points):
    return stack.learn([Link("w", layer)], {"w": constant(raw)}, constant(points.T), ONE)


def grid(side):
    line = np.linspace(-0.5, 0.5, side)
    return np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)


def test_each_step_of_a_stack_matches_r_deepspat(reference):
    values = reference("warp")
    points = np.array(values["points"])
    for name in ("awu_dim1", "awu_dim2", "rbf_res1", "lft"):
        case, kind = values[name], name[:3]
        keys = {"weights": case["real"] + case["imag"] if kind == "lft" else case["weights"]}
        if kind == "awu":
            keys |= {"dim": int(name[-1]), "r": case["r"], "grad": case["grad"]}
        layer = LAYERS.build({"type": kind, **keys})
        points = warped(layer, layer.start(2), points)[0].numpy().T
        np.testing.assert_allclose(points, case["output"], atol=1e-9, err_msg=name)


@pytest.mark.parametrize("keys", EVERY_LAYER, ids=str)
def test_any_raw_weights_fold_no_cell_and_join_no_points(keys):
    layer, rng = LAYERS.build(keys), np.random.default_rng(0)
    for spread in np.repeat([0.3, 1.0, 2.0], 3) / keys.get("res", 1):
        image = warped(layer, rng.normal(0, spread, layer.size(2)), grid(12))[0].numpy()
        corners = np.vstack([grid(12) * 0.99 + step for step in ([0, 0], [1e-6, 0], [0, 1e-6])])
        raw = rng.normal(0, spread, layer.size(2))
        here, right, up = np.split(warped(layer, raw, corners)[0].numpy().T, 3)
        assert (np.linalg.det(np.stack([right - here, up - here], 1)) > 0).all()
        assert pdist(image.T).min() > 0
        np.testing.assert_allclose([image.min(1), image.max(1)], [[-0.5] * 2, [0.5] * 2])


@pytest.mark.parametrize("keys", EVERY_LAYER, ids=str)
def test_zero_weights_are_nearly_the_identity(keys):
    layer = LAYERS.build(keys)
    image, _ = warped(layer, np.zeros(layer.size(2)), grid(9))
    np.testing.assert_allclose(image.numpy().T, grid(9), atol=0.01)


@pytest.mark.parametrize("keys", EVERY_LAYER, ids=str)
def test_gradient_matches_finite_differences(keys):
    layer, rng = LAYERS.build(keys), np.random.default_rng(1)
    points, weights = rng.random((30, 2)) - 0.5, rng.normal(size=(2, 30))

    def objective(raw):
        raw = constant(raw)
        with tf.GradientTape() as tape:
            tape.watch(raw)
            value = tf.reduce_sum(weights * warped(layer, raw, points)[0])
        return value, tape.gradient(value, raw)

    assert_gradient(objective, rng.normal(0, 0.3, layer.size(2)))


def test_new_points_are_rescaled_as_the_training_sites_were():
    rng, layer = np.random.default_rng(2), LAYERS.build({"type": "rbf"})
    points, raw = rng.random((40, 2)) - 0.5, rng.normal(size=9)
    image, frames = warped(layer, raw, points)
    few = stack.apply([Link("w", layer)], {"w": constant(raw)}, constant(points[:3].T), ONE, frames)
    np.testing.assert_allclose(few, image[:, :3], atol=1e-14)


def test_many_sites_are_compiled_to_the_same_result(monkeypatch):
    layer, raw = LAYERS.build({"type": "rbf"}), np.linspace(-1, 1, 9)
    with on_a_pretend_gpu():
        plain, _ = warped(layer, raw, grid(6))
        monkeypatch.setattr(stack, "FUSE_ABOVE", 0)
        np.testing.assert_allclose(warped(layer, raw, grid(6))[0], plain, atol=1e-13)


@pytest.mark.parametrize("tied", [False, True])
def test_the_cpus_shortcut_equals_tensorflow(tied, monkeypatch):
    """On a grid, the first layer has many sites at each end of its frames."""
    monkeypatch.setattr(stack_loops, "PIECE", 16)
    rng, layers = np.random.default_rng(3), [*EVERY_LAYER[:-1], {"type": "awu", "dim": 2, "r": 5}]
    links = [Link(str(k), LAYERS.build(keys)) for k, keys in enumerate(layers[::-1])]
    links.append(Link("aligned", LAYERS.build({"type": "affine"}), response=1))
    assert stack_loops.covers(links)
    values = {link.name: constant(rng.normal(0, 0.3, link.layer.size(2))) for link in links}
    points = constant((grid(7) if tied else rng.random((49, 2)) - 0.5).T)
    responses, weights = tf.constant(rng.integers(2, size=49)), rng.normal(size=(2, 49))
    entries = np.flatnonzero(rng.random(sum(map(len, values.values()))) < 0.7)

    def results():
        with tf.GradientTape() as tape:
            tape.watch(values)
            image, frames = stack.learn(links, values, points, responses)
        gradient = np.concatenate(tape.gradient(image, list(values.values()), constant(weights)))
        others = stack.apply(links, values, 1.2 * points, responses, frames)
        ends = stack.outermost(links, values, points, responses)
        jacobian = stack.jacobian(links, values, points, responses, entries)
        return image, gradient, others, ends * 1.0, jacobian

    *found, jacobian = results()
    with on_a_pretend_gpu():
        *expected, differences = results()
    for own, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, theirs, atol=1e-10)
    np.testing.assert_allclose(jacobian, differences, atol=1e-5)
    np.testing.assert_allclose(np.sum(jacobian * weights, (1, 2)), expected[1][entries], atol=1e-10)


@pytest.mark.parametrize(
    ("layer", "dims", "message"),
    [
        ({"type": "rbf"}, 3, "exactly 2 coordinates"),
        ({"type": "lft"}, 1, "exactly 2 coordinates"),
        ({"type": "awu", "dim": 3}, 2, "at most 2"),
        ({"type": "rbf", "weights": [3] * 9}, 2, "between -1 and 2.24"),
        ({"type": "lft", "weights": [1, 0, 5, 1, 0, 0, 0, 0]}, 2, "pole"),
    ],
)
def test_unsuitable_layers_are_refused(layer, dims, message):
    with pytest.raises(InputError, match=rf"warp.space\[0\].*{message}"):
        Warp(space=[layer]).check(dims, timed=False, responses=1)
