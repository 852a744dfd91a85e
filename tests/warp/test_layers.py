from contextlib import suppress
from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from deepspat_cli import LAYERS, InputError
from deepspat_cli.backend import constant, tf
from deepspat_cli.geometry.sphere import degrees, directions, local_axes, spiral
from deepspat_cli.warp import cpu_stack, stack
from deepspat_cli.warp.layer import StackLink
from deepspat_cli.warp.options import Warp
from tests.cases import assert_gradient, peer_values
from tests.runtime.pretend_gpu import on_a_pretend_gpu

ONE = tf.constant(0)
AXES = {"plane": 2, "volume": 3, "sphere": 3, "shell": 4}
SEAMS = [(0, 90), (77, -90), (180, 0), (-180, 40), (179.9999999, -60), (10, 89.9999)]
MORE = [
    {"type": "rbf", "res": 2},
    {"type": "sphere_rbf", "res": 2},
    {"type": "awu", "dim": 2},
    {"type": "awu", "dim": 3},
]


def on_sphere(space):
    return space in ("sphere", "shell")


def layers_of(space):
    """The keys of all that it takes."""
    found, domain = [], "sphere" if on_sphere(space) else "plane"
    for keys in [{"type": name} for name in LAYERS.classes] + MORE:
        with suppress(InputError):
            Warp(space=[keys], domain=domain).check(AXES[space] - on_sphere(space), False, 1)
            found.append(keys)
    return found


EVERY_LAYER = [(space, keys) for space in AXES for keys in layers_of(space)]
every_layer = pytest.mark.parametrize(("space", "keys"), EVERY_LAYER, ids=str)


def warped(layer, raw, points, space="plane"):
    link = StackLink("w", layer, rescaled=not on_sphere(space))
    return stack.learn([link], {"w": constant(raw)}, constant(points.T), ONE)


def grid(side, space="plane"):
    """On the sphere it is a spiral, with the poles and the date line."""
    if not on_sphere(space):
        return np.array(list(product(np.linspace(-0.5, 0.5, side), repeat=AXES[space])))
    places = np.vstack([directions(*np.transpose(SEAMS)), spiral(side**2)])
    heights = np.linspace(-0.5, 0.5, len(places))
    return np.c_[places, heights][:, : AXES[space]]


def scattered(count, space, rng):
    points = rng.random((count, AXES[space])) - 0.5
    if on_sphere(space):
        points[: len(SEAMS), :3] = directions(*np.transpose(SEAMS))
        points[:, :3] /= np.linalg.norm(points[:, :3], axis=1, keepdims=True)
    return points


def test_every_layer_suits_some_space():
    assert {keys["type"] for _, keys in EVERY_LAYER} == set(LAYERS.classes)


def test_each_step_of_a_stack_matches_r_deepspat():
    values = peer_values("warp")
    points = np.array(values["points"])
    for name in ("awu_dim1", "awu_dim2", "rbf_res1", "lft"):
        case, kind = values[name], name[:3]
        keys = {"weights": case["real"] + case["imag"] if kind == "lft" else case["weights"]}
        if kind == "awu":
            keys |= {"dim": int(name[-1]), "r": case["r"], "grad": case["grad"]}
        layer = LAYERS.build({"type": kind, **keys})
        points = warped(layer, layer.start(2), points)[0].numpy().T
        np.testing.assert_allclose(points, case["output"], atol=1e-9, err_msg=name)


@every_layer
def test_any_raw_weights_fold_no_cell_and_join_no_points(space, keys):
    layer, rng, axes = LAYERS.build(keys), np.random.default_rng(0), AXES[space]
    points = grid(6 if space == "volume" else 12, space)
    steps = np.tile(np.eye(axes), (len(points), 1, 1))
    if on_sphere(space):
        steps[:, :3, :3] = local_axes(*degrees(points[:, :3]))
    corners = np.vstack([points, *(points + 1e-6 * steps.transpose(1, 0, 2))])
    for spread in np.repeat([0.3, 1.0, 2.0], 3) / keys.get("res", 1):
        raw = rng.normal(0, spread, layer.size(axes))
        image = warped(layer, raw, corners, space)[0].numpy().T
        here, *beside = np.split(image, axes + 1)
        edges = np.stack(beside, 1) - here[:, None]
        if on_sphere(space):
            edges[:, 2] = here * (np.arange(axes) < 3)  # up, which no layer is asked about
            np.testing.assert_allclose(np.linalg.norm(here[:, :3], axis=1), 1, atol=1e-9)
        else:
            np.testing.assert_allclose([-image.min(0), image.max(0)], 0.5)
        assert (np.linalg.det(edges) > 0).all()
        assert pdist(here).min() > 0


@pytest.mark.parametrize("keys", layers_of("sphere"), ids=str)
def test_a_small_circle_about_a_pole_or_on_the_date_line_becomes_an_ellipse(keys):
    """So the map is smooth there, with no seam and no cone."""
    layer, angles = LAYERS.build(keys), np.linspace(0, 2 * np.pi, 24, endpoint=False)
    raw = np.random.default_rng(4).normal(0, 0.5, layer.size(3))
    circle = np.c_[1e-6 * np.cos(angles), 1e-6 * np.sin(angles), np.ones(len(angles))]
    for place in np.array(SEAMS, dtype=float):
        image = warped(layer, raw, circle @ local_axes(*place), "sphere")[0].numpy().T
        linear = circle @ np.linalg.lstsq(circle, image)[0]
        assert np.abs(image - linear).max() < 1e-4 * np.ptp(image, axis=0).max()


@every_layer
def test_zero_weights_are_nearly_the_identity(space, keys):
    layer, points = LAYERS.build(keys), grid(9, space)
    image, _ = warped(layer, np.zeros(layer.size(AXES[space])), points, space)
    np.testing.assert_allclose(image.numpy().T, points, atol=0.01)


@every_layer
def test_gradient_matches_finite_differences(space, keys):
    layer, rng = LAYERS.build(keys), np.random.default_rng(1)
    points, weights = scattered(30, space, rng), rng.normal(size=(AXES[space], 30))

    def objective(raw):
        raw = constant(raw)
        with tf.GradientTape() as tape:
            tape.watch(raw)
            value = tf.reduce_sum(weights * warped(layer, raw, points, space)[0])
        return value, tape.gradient(value, raw)

    assert_gradient(objective, rng.normal(0, 0.3, layer.size(AXES[space])))


def test_new_points_are_rescaled_as_the_training_sites_were():
    rng, layer = np.random.default_rng(2), LAYERS.build({"type": "rbf"})
    points, raw = rng.random((40, 2)) - 0.5, rng.normal(size=9)
    image, rescalings = warped(layer, raw, points)
    few = stack.apply(
        [StackLink("w", layer)], {"w": constant(raw)}, constant(points[:3].T), ONE, rescalings
    )
    np.testing.assert_allclose(few, image[:, :3], atol=1e-14)


def test_many_sites_are_compiled_to_the_same_result(monkeypatch):
    layer, raw = LAYERS.build({"type": "rbf"}), np.linspace(-1, 1, 9)
    with on_a_pretend_gpu():
        plain, _ = warped(layer, raw, grid(6))
        monkeypatch.setattr(stack, "FUSE_ABOVE", 0)
        np.testing.assert_allclose(warped(layer, raw, grid(6))[0], plain, atol=1e-13)


@pytest.mark.parametrize(
    ("space", "tied"), [("plane", False), ("plane", True), ("volume", False), ("shell", False)]
)
def test_the_cpus_shortcut_equals_tensorflow(space, tied, monkeypatch):
    """On a grid, the first layer has many sites at each end of its rescalings."""
    monkeypatch.setattr(cpu_stack, "PIECE", 16)
    if not tied:
        monkeypatch.setattr(cpu_stack, "KEPT_NUMBERS", 2000)
    rng, axes, rescaled = np.random.default_rng(3), AXES[space], not on_sphere(space)
    layers = [LAYERS.build(keys) for keys in layers_of(space)[::-1] if "res" not in keys]
    links = [StackLink(str(k), layer, None, rescaled) for k, layer in enumerate(layers)]
    aligning = LAYERS.build({"type": "affine" if rescaled else "sphere_lft"})
    links.append(StackLink("aligned", aligning, 1, rescaled))
    assert stack.has_loops(links)
    values = {link.name: constant(rng.normal(0, 0.3, link.layer.size(axes))) for link in links}
    points = constant((grid(7) if tied else scattered(49, space, rng)).T)
    responses, weights = tf.constant(rng.integers(2, size=49)), rng.normal(size=(axes, 49))
    entries = np.flatnonzero(rng.random(sum(map(len, values.values()))) < 0.7)

    def results():
        with tf.GradientTape() as tape:
            tape.watch(values)
            image, rescalings = stack.learn(links, values, points, responses)
        gradient = np.concatenate(tape.gradient(image, list(values.values()), constant(weights)))
        others = stack.apply(links, values, 1.2 * points, responses, rescalings)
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
        ({"type": "rbf_3d"}, 2, "needs 3 coordinates"),
        ({"type": "lft"}, 1, "needs 2 coordinates"),
        ({"type": "latitude"}, 2, "it is for the sphere"),
        ({"type": "awu", "dim": 3}, 2, "at most 2"),
        ({"type": "rbf", "weights": [3] * 9}, 2, "between -1 and 2.24"),
        ({"type": "lft", "weights": [1, 0, 5, 1, 0, 0, 0, 0]}, 2, "pole"),
    ],
)
def test_unsuitable_layers_are_refused(layer, dims, message):
    with pytest.raises(InputError, match=rf"warp.space\[0\].*{message}"):
        Warp(space=[layer]).check(dims, timed=False, responses=1)
