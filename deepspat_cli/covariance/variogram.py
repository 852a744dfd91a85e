"""The power semivariogram gamma(h) = (h / range)^smoothness, for 0 < smoothness <= 2."""

from __future__ import annotations

from typing import NamedTuple

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.geometry.distance import squared_distance


class Geometry(NamedTuple):
    """All that the semivariogram between S sites depends on."""

    points: Tensor
    """[S, D], in units of the range."""
    smoothness: Tensor

    def flat(self) -> Tensor:
        """[S D + 1]: the layout of every gradient in a geometry."""
        return tf.concat([tf.reshape(self.points, [-1]), [self.smoothness]], 0)

    def log_gamma(self, first: Tensor, second: Tensor) -> Tensor:
        """The log semivariogram between the sites in two indexes of one shape."""
        return self.smoothness / 2 * tf.math.log(squared_distance(self._offsets(first, second)))

    def pull_back(self, first: Tensor, second: Tensor, slope: Tensor) -> Tensor:
        """[R, S D + 1]: the gradient for each row of `slope` [R, B], a gradient in `log_gamma`.

        The indexes are [R, B], or [1, B] where every row has the same pairs.
        """
        offsets = self._offsets(first, second)
        squared, rows, sites = (
            squared_distance(offsets),
            tf.shape(slope)[0],
            tf.shape(self.points)[0],
        )
        pull, start = self.smoothness * slope / squared, sites * tf.range(rows)[:, None]
        axes = [
            tf.math.unsorted_segment_sum(force, start + first, rows * sites)
            - tf.math.unsorted_segment_sum(force, start + second, rows * sites)
            for force in (pull * offset for offset in offsets)
        ]
        in_smoothness = tf.reduce_sum(slope * tf.math.log(squared), 1, keepdims=True) / 2
        return tf.concat([tf.reshape(tf.stack(axes, 1), [rows, -1]), in_smoothness], 1)

    def matrix(self) -> Tensor:
        """[S, S]: the semivariogram between all sites."""
        axes = tf.unstack(self.points, axis=1)
        squared = squared_distance(axis[:, None] - axis for axis in axes)
        gamma = tf.exp(self.smoothness / 2 * tf.math.log(squared))
        return tf.linalg.set_diag(gamma, tf.zeros_like(axes[0]))

    def _offsets(self, first: Tensor, second: Tensor) -> list[Tensor]:
        axes = tf.unstack(self.points, axis=1)
        return [tf.gather(axis, first) - tf.gather(axis, second) for axis in axes]


def extremal_coefficient(log_gamma: Tensor) -> Tensor:
    """2 Phi(sqrt(gamma / 2)), of a Brown-Resnick pair: 1 if identical, 2 if independent."""
    return 1 + tf.math.erf(tf.exp(log_gamma / 2) / 2)
