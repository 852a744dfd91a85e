"""A function taken in pieces is the function."""

import numpy as np
import pytest

from deepspat_cli.backend import constant, tf
from deepspat_cli.models.gaussian.components import pieces


@pytest.mark.parametrize("xla", [False, True])
def test_uneven_pieces_give_the_value_and_the_gradient_of_the_whole(xla, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE", 4)
    rng = np.random.default_rng(0)
    weights, sites, slopes = (rng.normal(size=shape) for shape in [(2, 3), (3, 11), (2, 11)])

    @tf.function(jit_compile=xla)
    def both(weights, sites):
        with tf.GradientTape() as tape:
            tape.watch(weights)
            found = pieces.in_pieces(lambda w, own: tf.sin(w @ own), weights, sites)
        return found, tape.gradient(found, weights, constant(slopes))

    found, gradient = both(constant(weights), constant(sites))
    np.testing.assert_allclose(found, np.sin(weights @ sites))
    np.testing.assert_allclose(gradient, slopes * np.cos(weights @ sites) @ sites.T)
