"""A function of weights and sites, a piece of the sites at a time."""

from __future__ import annotations

from collections.abc import Callable

from deepspat_cli.backend import Tensor, tf

PIECE = 1024
"""Sites at a time. A few hundred numbers for each then stay in cache."""


def in_pieces(
    function: Callable[[Tensor, Tensor], Tensor], weights: Tensor, sites: Tensor
) -> Tensor:
    """[P, S]: `function(weights, sites)`, for `sites` [D, S] that it treats one by one.

    The gradient, which is only in the weights, computes each piece again. So memory does not grow
    with what the function needs for each site.
    """
    total = tf.shape(sites)[1]
    count = tf.maximum(1, (total + PIECE - 1) // PIECE)
    size = (total + count - 1) // count

    def split(columns: Tensor) -> Tensor:
        padded = tf.pad(columns, [[0, 0], [0, count * size - total]])
        return tf.transpose(tf.reshape(padded, [columns.shape[0], count, size]), [1, 0, 2])

    @tf.custom_gradient
    def whole(weights: Tensor) -> tuple[Tensor, Callable]:
        def pull_back(piece: tuple[Tensor, Tensor]) -> Tensor:
            some, gradient = piece
            with tf.GradientTape() as tape:
                tape.watch(weights)
                values = function(weights, some)
            return tape.gradient(values, weights, gradient)

        def backward(gradient: Tensor) -> Tensor:
            pieces = split(sites), split(tf.ensure_shape(gradient, joined.shape))
            return tf.reduce_sum(tf.map_fn(pull_back, pieces, fn_output_signature=tf.float64), 0)

        values = tf.map_fn(lambda some: function(tf.stop_gradient(weights), some), split(sites))
        joined = tf.reshape(tf.transpose(values, [1, 0, 2]), [values.shape[1], count * size])
        joined = joined[:, :total]
        return joined, backward

    return whole(weights)
