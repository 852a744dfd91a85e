"""The precision of what passes, in a batch of windows.

After division by the scale of each time, a complete window of L times and S stations has the
covariance B x A + C x D, where B and C are in time, A is the field's and D the errors'. Let V make
V' C V the identity and V' B V diagonal, with entries mu. Then the window is L independent modes,
with the precisions P_j = (mu_j A + D)^-1, and its precision Q has the blocks sum_j V_tj V_uj P_j.

A cell that is missing, or has an error of its own, adds an unknown to that cell, and the common
series adds one to each time. For their columns E and their prior precision Lambda, let
K = E' Q E + Lambda. The precision of the observed cells is then Q - Q E K^-1 E' Q.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from deepspat_cli.backend import Tensor, tf, traced
from deepspat_cli.covariance.linalg import log_determinant
from deepspat_cli.models.gaussian.solvers.network.structure import Passing
from deepspat_cli.models.gaussian.solvers.network.windows import Batch

APART = 1e-7
"""Is added to each time's variance in turn. Equal eigenvalues would have no gradient."""


class Complete(NamedTuple):
    """A window in which no cell is missing. Its last station stands for the sum of all."""

    modes: Tensor  # [L, L]: V
    precisions: Tensor  # [L, S + 1, S + 1]
    log_determinant: Tensor

    @classmethod
    def of(cls, passing: Passing, batch: Batch) -> Complete:
        in_time = correlations(tf.gather(passing.clocks[:2], batch.times[0], axis=1))
        length, size = tf.shape(batch.times)[1], tf.size(batch.stations)
        field = in_time[0] + tf.linalg.diag(APART * tf.cast(tf.range(length), tf.float64))
        errors = passing.local_share * in_time[1] + (1 - passing.local_share) * _eye(length)
        root = tf.linalg.cholesky(errors)
        whitener = tf.linalg.triangular_solve(root, _eye(length))
        mu, axes = tf.linalg.eigh(whitener @ field @ tf.transpose(whitener))

        in_space = tf.gather(tf.gather(passing.field, batch.stations), batch.stations, axis=1)
        own = tf.linalg.diag(tf.gather(passing.errors, batch.stations))
        precisions, log_determinants = _inverted(mu[:, None, None] * in_space + own)
        for axis in (1, 2):
            sums = tf.reduce_sum(precisions, axis, keepdims=True)
            precisions = tf.concat([precisions, sums], axis)
        total = tf.reduce_sum(log_determinants) + tf.cast(size, tf.float64) * log_determinant(root)
        return cls(tf.transpose(whitener) @ axes, precisions, total)

    def to_modes(self, columns: Tensor) -> Tensor:
        """V' `columns` [L, ...]"""
        return _along_time(tf.transpose(self.modes), columns)

    def times(self, columns: Tensor) -> Tensor:
        """Q `columns` [L, S + 1, c]"""
        return _along_time(self.modes, self.precisions @ self.to_modes(columns))

    def blocks(self) -> Tensor:
        """Q, as [L, L, S + 1, S + 1] laid flat."""
        length = tf.shape(self.modes)[0]
        pairs = tf.reshape(self.modes[:, None] * self.modes, [-1, length])
        return tf.reshape(pairs @ tf.reshape(self.precisions, [length, -1]), [-1])


class Unknowns(NamedTuple):
    """The M = L + U of each window: first the common series, and then those of a `Batch`."""

    time: Tensor  # [W, M]
    station: Tensor  # [W, M]
    is_real: Tensor  # [W, M]
    precision: Tensor  # [W, M, M]: K
    log_determinant: Tensor
    """What the common series' prior, and the scales, add to the windows' log-determinants."""

    @classmethod
    def of(cls, passing: Passing, batch: Batch, blocks: Tensor) -> Unknowns:
        """blocks: those of the `Complete` window."""
        windows, length = tf.unstack(tf.shape(batch.times, tf.int64))
        size, count = tf.size(batch.stations, tf.int64) + 1, tf.shape(batch.is_real)[1]
        each_time = tf.tile(tf.range(length)[None], [windows, 1])
        time = tf.concat([each_time, batch.unknown_time], 1)
        station = tf.concat([tf.fill([windows, length], size - 1), batch.unknown_station], 1)
        is_real = tf.concat([tf.ones_like(batch.exact), batch.is_real], 1)

        of_row, of_column = (time * length * size + station) * size, time * size**2 + station
        among = tf.gather(blocks, of_row[:, :, None] + of_column[:, None])

        scale = tf.gather(passing.scale, batch.times)
        in_time = correlations(tf.gather(passing.clocks[2], batch.times[0])) + 1e-9 * _eye(length)
        common, of_common = _inverted(passing.common_variance * in_time)
        common = tf.pad(
            scale[:, :, None] * common * scale[:, None], [[0, 0], [0, count], [0, count]]
        )
        own = batch.unknown_precision * tf.gather(scale, batch.unknown_time, batch_dims=1) ** 2
        own = tf.where(batch.is_real > 0, own, tf.ones_like(own))
        prior = common + tf.linalg.diag(tf.concat([tf.zeros_like(scale), own], 1))

        of_scales = 2 * tf.reduce_sum((batch.exact - 1) * tf.math.log(scale))
        total = tf.cast(windows, tf.float64) * of_common + of_scales
        return cls(
            time, station, is_real, among * is_real[:, :, None] * is_real[:, None] + prior, total
        )


class Terms(NamedTuple):
    """For C columns of data, followed by one for each station under each of K series: X."""

    log_determinant: Tensor
    """Without that of K."""
    gram: Tensor
    """X' Q X, summed over the windows."""
    precision: Tensor  # [W, M, M]: K
    cross: Tensor  # [W, M, C + K S]: E' Q X

    @classmethod
    def of(cls, passing: Passing, batch: Batch, data: Tensor, series: Tensor) -> Terms:
        """data: [L, S, W, C]. series: [L, W, K]."""
        complete = Complete.of(passing, batch)
        unknowns = Unknowns.of(passing, batch, complete.blocks())
        length, size, windows, count = tf.unstack(tf.shape(data, tf.int64))
        scale = tf.transpose(tf.gather(passing.scale, batch.times))[..., None]

        data = tf.pad(complete.to_modes(data / scale[:, None]), [[0, 0], [0, 1], [0, 0], [0, 0]])
        weighted = complete.precisions @ tf.reshape(data, [length, size + 1, windows * count])
        weighted = tf.reshape(weighted, tf.shape(data))
        of_data = tf.einsum("jswc,jswd->cd", data, weighted)
        cells = (unknowns.time * (size + 1) + unknowns.station) * windows + tf.range(windows)[
            :, None
        ]
        cross = tf.gather(tf.reshape(_along_time(complete.modes, weighted), [-1, count]), cells)

        series, maps = complete.to_modes(series / scale), tf.shape(series, tf.int64)[2]
        mapped, width = size * tf.minimum(maps, 1), maps * size  # with no maps, all below is empty
        precisions = complete.precisions[:, :, :mapped]
        products = tf.einsum("jwk,jwl->jkl", series, series)
        of_maps = tf.einsum("jkl,jsr->kslr", products, precisions[:, :mapped])
        of_both = tf.einsum("jwk,jswc->ksc", series, weighted[:, :mapped])
        of_maps, of_both = tf.reshape(of_maps, [width, width]), tf.reshape(of_both, [width, count])
        at_unknowns = tf.gather(tf.transpose(precisions, [1, 0, 2]), unknowns.station)
        weights = tf.gather(complete.modes, unknowns.time)[:, :, None]
        weights *= tf.transpose(series, [1, 2, 0])[:, None]
        with_maps = tf.reshape(
            weights @ at_unknowns, [windows, tf.shape(cells, tf.int64)[1], width]
        )

        gram = [tf.concat([of_data, tf.transpose(of_both)], 1), tf.concat([of_both, of_maps], 1)]
        total = tf.cast(windows, tf.float64) * complete.log_determinant + unknowns.log_determinant
        cross = tf.concat([cross, with_maps], 2) * unknowns.is_real[..., None]
        return cls(total, tf.concat(gram, 0), unknowns.precision, cross)


def correlations(clock: Tensor) -> Tensor:
    """[..., L, L], of the times `clock` [..., L]."""
    return tf.exp(-tf.abs(clock[..., :, None] - clock[..., None, :]))


def sums(passing: Passing, batch: Batch, data: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
    """The log-determinant and the Gram matrix of the observed cells, as `Terms` has its columns.

    The first lacks the log variances of the unknowns' own priors, which no parameter changes.
    """
    return _graphs()[0](passing, batch, data, series)


def pull_back(
    passing: Passing, batch: Batch, data: Tensor, series: Tensor, weights: Tensor
) -> Passing:
    """The gradient of log-determinant + tr(`weights` gram), for the two `sums`."""
    return _graphs()[1](passing, batch, data, series, weights)


def _sums(passing: Passing, batch: Batch, data: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
    terms = Terms.of(passing, batch, data, series)
    root = tf.linalg.cholesky(terms.precision)
    white = tf.linalg.triangular_solve(root, terms.cross)
    total = terms.log_determinant + tf.reduce_sum(log_determinant(root))
    return total, terms.gram - tf.einsum("wmc,wmd->cd", white, white)


def _pull_back(
    passing: Passing, batch: Batch, data: Tensor, series: Tensor, weights: Tensor
) -> Passing:
    with tf.GradientTape() as tape:
        tape.watch(passing)
        terms = Terms.of(passing, batch, data, series)
    inverse, _ = _inverted(terms.precision)
    solved = inverse @ terms.cross
    weighted = tf.einsum("wmc,cd->wmd", solved, weights)
    in_precision = inverse + tf.matmul(weighted, solved, transpose_b=True)
    in_terms = Terms(tf.ones([], tf.float64), weights, in_precision, -2 * weighted)
    gradient = tape.gradient(terms, passing, in_terms, unconnected_gradients="zero")
    return tf.nest.map_structure(tf.convert_to_tensor, gradient)


@functools.cache
def _graphs() -> tuple[Callable, Callable]:
    """One of each serves every batch."""

    def floats(rank: int) -> Tensor:
        return tf.TensorSpec([None] * rank, tf.float64)

    vector, matrix = (tf.TensorSpec([None] * rank, tf.int64) for rank in (1, 2))
    passing = Passing(*map(floats, (2, 1, 0, 0, 2, 1)))
    batch = Batch(matrix, vector, floats(2), matrix, matrix, floats(2), floats(2))
    signature = passing, batch, floats(4), floats(3)
    return traced(_sums, *signature), traced(_pull_back, *signature, floats(2))


def _inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses and log-determinants of `matrices` [..., n, n], with a cheap gradient."""

    @tf.custom_gradient
    def inverted(matrices: Tensor) -> tuple[tuple[Tensor, Tensor], Callable]:
        root = tf.linalg.cholesky(matrices)
        half = tf.linalg.triangular_solve(root, _eye(tf.shape(root)[-1]))
        inverse = tf.matmul(half, half, transpose_a=True)

        def backward(in_inverse: Tensor, in_determinant: Tensor) -> Tensor:
            both = in_determinant[..., None, None] * inverse - inverse @ in_inverse @ inverse
            return (both + tf.linalg.matrix_transpose(both)) / 2

        return (inverse, log_determinant(root)), backward

    return inverted(matrices)


def _along_time(matrix: Tensor, columns: Tensor) -> Tensor:
    """`matrix` [L, L] times `columns` [L, ...]."""
    shape = tf.shape(columns)
    return tf.reshape(matrix @ tf.reshape(columns, [shape[0], tf.reduce_prod(shape[1:])]), shape)


def _eye(size: Tensor) -> Tensor:
    return tf.eye(size, dtype=tf.float64)
