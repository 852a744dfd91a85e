"""The affine layer."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.warp.layer import LAYERS, Layer, require


@LAYERS.register
class Affine(Layer):
    """Shifts, turns and shears: f(s) = A s + b.

    A = L U, with L unit lower triangular and U upper triangular with a positive diagonal, so
    that A is invertible. `weights` lists A row by row, then b.
    """

    type: Literal["affine"] = "affine"

    def size(self, dims: int) -> int:
        return dims * (dims + 1)

    def unconstrain(self, weights: Array, dims: int) -> Array:
        size = self.size(dims)
        require(len(weights) == size, f"give {size} weights: the matrix by rows, then the shift")
        factors = weights[:-dims].reshape(dims, dims).copy()
        for k in range(dims):
            require(factors[k, k] > 0, "give a matrix whose leading minors are all positive")
            factors[k + 1 :, k] /= factors[k, k]
            factors[k + 1 :, k + 1 :] -= np.outer(factors[k + 1 :, k], factors[k, k + 1 :])
            factors[k, k] = np.log(factors[k, k])
        return np.concatenate([factors.ravel(), weights[-dims:]])

    def shift(self, offset: Array) -> Array:
        return np.r_[np.zeros(len(offset) ** 2), offset]

    def units(self, raw: Tensor) -> Tensor:
        dims = math.isqrt(raw.shape[0])
        factors, eye = tf.reshape(raw[:-dims], [dims, dims]), np.eye(dims)
        lower = factors * np.tri(dims, k=-1) + eye
        upper = factors * np.tri(dims, k=-1).T + tf.exp(factors) * eye
        return tf.concat([tf.reshape(lower @ upper, [-1]), raw[-dims:]], 0)[None]

    def move(self, points: Tensor, unit: Tensor) -> Tensor:
        dims = points.shape[0]
        return tf.reshape(unit[:-dims], [dims, dims]) @ points + unit[-dims:, None]
