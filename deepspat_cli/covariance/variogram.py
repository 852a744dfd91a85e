"""The power semivariogram gamma(h) = (h / range)^smoothness, for 0 < smoothness <= 2."""

from __future__ import annotations

from typing import NamedTuple

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.geometry.distance import squared_distance


class Semivariogram(NamedTuple):
    """The semivariogram between S sites."""

    axes: tuple[Tensor, ...]
    """[S] each: the warped sites, in units of the range. They are kept apart, so that a graph
    that serves any number of sites still knows the number of axes."""
    smoothness: Tensor
    others: dict[str, Tensor] = {}
    """The E further parameters of the model that is built on it. Most have none."""

    def flat(self) -> Tensor:
        """[F = S D + 1 + E]: the points, the smoothness, and the others in the order of their
        names. Gradients have this layout too."""
        numbers = [self.smoothness, *tf.nest.flatten(self.others)]
        return tf.concat([tf.reshape(tf.stack(self.axes, 1), [-1]), numbers], 0)

    def moved(self, step: Tensor) -> Semivariogram:
        """By a `step` that is laid out as `flat` is, where there are no others."""
        dims = len(self.axes)
        axes = (axis + step[number:-1:dims] for number, axis in enumerate(self.axes))
        return Semivariogram(tuple(axes), self.smoothness + step[-1])

    def log_gamma(self, first: Tensor, second: Tensor) -> Tensor:
        """The log semivariogram between the sites in two indexes of one shape."""
        return self.smoothness / 2 * tf.math.log(squared_distance(self._offsets(first, second)))

    def pull_back(
        self, first: Tensor, second: Tensor, in_log_gamma: Tensor, *in_others: Tensor
    ) -> Tensor:
        """[R, F]: the chain rule, for each row of the derivatives [R, K] of some pairs' terms.

        The indexes are [R, K], or [1, K] where every row has the same pairs.
        """
        offsets = self._offsets(first, second)
        squared = squared_distance(offsets)
        rows, sites = tf.shape(in_log_gamma)[0], tf.shape(self.axes[0])[0]
        row_start = tf.cast(tf.range(0, rows * sites, sites), first.dtype)[:, None]

        def summed_by_site(terms: Tensor, site: Tensor) -> Tensor:
            return tf.math.unsorted_segment_sum(terms, row_start + site, rows * sites)

        per_offset = self.smoothness * in_log_gamma / squared
        in_axes = []
        for offset in offsets:
            in_offset = per_offset * offset
            in_axes.append(summed_by_site(in_offset, first) - summed_by_site(in_offset, second))
        in_points = tf.reshape(tf.stack(in_axes, 1), [rows, -1])
        in_smoothness = tf.reduce_sum(in_log_gamma * tf.math.log(squared), 1, keepdims=True) / 2
        totals = [tf.reduce_sum(terms, 1, keepdims=True) for terms in in_others]
        return tf.concat([in_points, in_smoothness, *totals], 1)

    def matrix(self) -> Tensor:
        """[S, S]: the semivariogram between all sites."""
        squared = squared_distance(axis[:, None] - axis for axis in self.axes)
        gamma = tf.exp(self.smoothness / 2 * tf.math.log(squared))
        return tf.linalg.set_diag(gamma, tf.zeros_like(self.axes[0]))

    def _offsets(self, first: Tensor, second: Tensor) -> list[Tensor]:
        return [tf.gather(axis, first) - tf.gather(axis, second) for axis in self.axes]
