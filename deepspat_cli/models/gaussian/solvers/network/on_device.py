"""A record's likelihood in TensorFlow, so that on a GPU it is one graph, and its gradient another.

It follows `Structure`, `Complete`, `Unknowns`, `Sums` and `Maps`, which have the formulas. Their
way back is left to automatic differentiation, but for that of the maps, whose covariance can be too
near singular for it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from deepspat_cli.backend import Tensor, constant, indexes, tf, whole_on_a_gpu
from deepspat_cli.covariance import linalg
from deepspat_cli.covariance.kernel import NOISE, Kernel
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers.network import complete, staying, structure, unknowns
from deepspat_cli.models.gaussian.solvers.network.structure import (
    COMMON,
    FIELD,
    LOCAL,
    Passing,
    Product,
    Roles,
)
from deepspat_cli.models.gaussian.solvers.network.table import StationTable
from deepspat_cli.models.gaussian.solvers.network.windows import Batch
from deepspat_cli.models.gaussian.solvers.solver import Factorisation


class _Batch(NamedTuple):
    """A `Batch`, with its `Term.sign` and its data [W, L, S, C]."""

    times: Tensor
    stations: Tensor
    time: Tensor
    station: Tensor
    exact: Tensor
    precision: Tensor
    is_real: Tensor
    sign: Tensor
    data: Tensor


class DeviceRecord(NamedTuple):
    """All that stays on the device from one step to the next."""

    station_rows: Tensor
    time_rows: Tensor
    own_errors: Tensor
    """[S]: the `further_variance` of each station's row."""
    of_further_errors: Tensor
    batches: list[_Batch]

    @classmethod
    def of(
        cls, table: StationTable, columns: Array, batches: Sequence[tuple[float, Batch]]
    ) -> DeviceRecord:
        def placed(sign: float, batch: Batch) -> _Batch:
            data = table.filled(columns, batch.times, batch.stations)
            whole = batch.times, batch.stations, batch.time, batch.station
            real = 1.0 * batch.exact, batch.precision, batch.is_real, sign, data
            return _Batch(*map(indexes, whole), *map(constant, real))

        with tf.init_scope():  # it may be made while a step is being traced
            return cls(
                indexes(table.station_rows),
                indexes(table.time_rows),
                constant(table.own_errors),
                constant(table.log_of_further_errors),
                [placed(*each) for each in batches],
            )

    def factorise(self, field: Field) -> Factorisation:
        arguments = field.kernel, field.features, field.table, self
        log_determinant, gram, sums = _forth(*arguments)
        return Factorisation(log_determinant, gram, functools.partial(_back, *arguments, sums))


@whole_on_a_gpu
def _forth(
    kernel: Kernel, features: Tensor, table: Tensor, record: DeviceRecord
) -> tuple[Tensor, Tensor, Tensor]:
    """The log-determinant, the Gram matrix, and the sums before the maps, for the way back."""
    passing, series, prior = _structure(kernel, features, table, record)
    each = [_batch_graphs().forth(passing, series, batch) for batch in record.batches]
    log_determinant, sums = map(tf.add_n, zip(*each, strict=True))
    maps = _Maps.of(sums, prior)
    log_determinant += record.of_further_errors + maps.log_determinant
    gram = tf.matmul(maps.residual, sums @ maps.with_no_maps, transpose_a=True)
    return log_determinant, (gram + tf.transpose(gram)) / 2, sums


@whole_on_a_gpu
def _back(
    kernel: Kernel,
    features: Tensor,
    table: Tensor,
    record: DeviceRecord,
    sums: Tensor,
    weights: Tensor,
) -> Tensor:
    with tf.GradientTape() as tape:
        tape.watch(features)
        passing, series, prior = _structure(kernel, features, table, record)
    maps, count = _Maps.of(sums, prior), tf.shape(weights)[0]
    in_sums = tf.matmul(maps.residual @ weights, maps.residual, transpose_b=True)
    in_sums += tf.pad(maps.covariance, [[count, 0], [count, 0]])
    rows = sums[count:]
    in_prior = rows[:, count:] - tf.matmul(rows @ in_sums, rows, transpose_b=True)
    each = [_batch_graphs().back(passing, series, batch, in_sums) for batch in record.batches]
    in_passing = map(tf.add_n, zip(*each, strict=True))
    gradient = tape.gradient([*passing, prior], features, [*in_passing, in_prior])
    return tf.convert_to_tensor(gradient) / 2


class _Maps(NamedTuple):
    log_determinant: Tensor
    covariance: Tensor
    """[K S, K S]: given the data."""
    residual: Tensor
    """[C + K S, C]: from all the columns to the data less the maps."""
    with_no_maps: Tensor
    """Likewise, to the data."""

    @classmethod
    def of(cls, sums: Tensor, prior: Tensor) -> _Maps:
        size = tf.shape(prior)[0]
        count = tf.shape(sums)[0] - size
        root = tf.linalg.cholesky(prior * (1 + staying.JITTER * _eye(size)))
        inner = tf.matmul(root, sums[count:, count:] @ root, transpose_a=True) + _eye(size)
        inverse, log_determinant = _inverted(inner)
        covariance = tf.matmul(root @ inverse, root, transpose_b=True)
        means = covariance @ sums[count:, :count]
        both = (tf.concat([_eye(count), each], 0) for each in (-means, tf.zeros_like(means)))
        return cls(log_determinant, covariance, *both)


def _structure(
    kernel: Kernel, features: Tensor, table: Tensor, record: DeviceRecord
) -> tuple[Passing, Tensor, Tensor]:
    """What passes, the known series [T, K] of the maps, and their prior covariance [K S, K S]."""
    roles = structure.roles_in(kernel)
    stations, times = (
        tf.gather(features, rows) for rows in (record.station_rows, record.time_rows)
    )
    places = kernel.at_one_time(stations)
    between = functools.partial(_between, kernel, places, table)
    passing = _passing(roles, stations, times, between([roles.field]), record.own_errors)

    series, priors = [times[:, :0]], []
    for kind in roles.kinds(roles.staying):
        columns = kind[0].series
        series.append(_columns(times, columns) if columns else tf.ones_like(times[:, :1]))
        priors += [between(kind)] * max(len(columns), 1)
    size, blank = tf.shape(places)[0], tf.zeros_like(passing.field)[None][:0]
    of_each = tf.concat([blank, *(prior[None] for prior in priors)], 0)
    prior = tf.einsum("kl,ksr->kslr", _eye(len(priors)), of_each)
    prior = tf.reshape(prior, [len(priors) * size] * 2)
    return passing, tf.stop_gradient(tf.concat(series, 1)), prior


def _between(kernel: Kernel, places: Tensor, table: Tensor, products: list[Product]) -> Tensor:
    """As in `Kernel.pull_back`, the gradient is twice that through the first argument."""
    parts = []
    for product in products:
        alone, columns = kernel.alone(product.number)
        own = _columns(places, columns)
        parts.append(alone.between(own, tf.stop_gradient(own), table))
    total = tf.add_n(parts)
    return total + tf.transpose(total - tf.stop_gradient(total))


def _passing(
    roles: Roles, stations: Tensor, times: Tensor, field: Tensor, own_errors: Tensor
) -> Passing:
    def variance(product: Product | None) -> Tensor:
        return stations[:, product.sd] ** 2 if product else tf.zeros_like(own_errors)

    local, at_stations = variance(roles.local), tf.stop_gradient(stations[:, roles.scale])
    errors = local + (stations[:, NOISE] - own_errors) / at_stations**2
    return Passing(
        field=field,
        errors=errors,
        local_share=tf.reduce_mean(local / errors),
        common_variance=variance(roles.common)[0] + structure.LEAST_COMMON,
        clocks=tf.transpose(_columns(times, roles.clocks)),
        scale=tf.stop_gradient(times[:, roles.scale]),
    )


class _BatchGraphs(NamedTuple):
    forth: Callable[[Passing, Tensor, _Batch], tuple[Tensor, Tensor]]
    back: Callable[[Passing, Tensor, _Batch, Tensor], Passing]


@functools.cache
def _batch_graphs() -> _BatchGraphs:
    """Each is traced once, for batches of every shape.

    TensorFlow is kept from copying them into their caller. Uneven times give each window a batch
    of its own, and a hundred copies take a minute and gigabytes to set up.
    """

    def real(*ranks: int) -> list[Tensor]:
        return [tf.TensorSpec([None] * rank, tf.float64) for rank in ranks]

    whole = [tf.TensorSpec([None] * rank, tf.int64) for rank in (2, 1, 2, 2)]
    signature = Passing(*real(2, 1, 0, 0, 2, 1)), *real(2), _Batch(*whole, *real(2, 2, 2, 0, 4))
    graph = functools.partial(
        tf.function, autograph=False, experimental_attributes={"_noinline": True}
    )
    return _BatchGraphs(graph(_sums, signature), graph(_back_from_sums, (*signature, *real(2))))


def _back_from_sums(passing: Passing, series: Tensor, batch: _Batch, in_sums: Tensor) -> Passing:
    """It computes the `_sums` again, so that no batch's arrays are kept during another's turn."""
    with tf.GradientTape() as tape:
        tape.watch(passing)
        results = _sums(passing._replace(scale=tf.stop_gradient(passing.scale)), series, batch)
    gradient = tape.gradient(
        results, passing, (constant(1.0), in_sums), unconnected_gradients="zero"
    )
    return Passing(*map(tf.convert_to_tensor, gradient))


def _sums(passing: Passing, series: Tensor, batch: _Batch) -> tuple[Tensor, Tensor]:
    """Its part in the log-determinant, and in the Gram matrix of all the stations."""
    windows, length, size, count = tf.unstack(tf.shape(batch.data, tf.int64))
    clocks = tf.gather(passing.clocks, batch.times[0], axis=1)
    correlations = tf.exp(-tf.abs(clocks[:, :, None] - clocks[:, None]))
    modes, precisions, of_complete = _complete(passing, correlations, batch.stations)
    scale = tf.gather(passing.scale, batch.times)  # [W, L]
    of_unknowns, log_determinant = _unknowns(passing, correlations, batch, modes, precisions)
    log_determinant += tf.cast(windows, tf.float64) * of_complete
    log_determinant += 2 * tf.reduce_sum((batch.exact - 1) * tf.math.log(scale))

    data = tf.einsum("tj,wtsc->jswc", modes, batch.data / scale[..., None, None])
    maps = tf.einsum("tj,wtk->jwk", modes, tf.gather(series, batch.times) / scale[..., None])
    kinds, to_stations = tf.shape(maps, tf.int64)[2], precisions[:, :, :-1]
    weighted = tf.einsum("jsr,jrwc->jswc", to_stations, data)
    of_data = tf.einsum("jswc,jswd->cd", data, weighted[:, :-1])
    of_both = tf.einsum("jwk,jswc->ksc", maps, weighted[:, :-1])
    of_both = tf.reshape(of_both, [kinds * size, count])
    of_maps = tf.einsum("jkl,jsr->kslr", tf.einsum("jwk,jwl->jkl", maps, maps), to_stations[:, :-1])
    of_maps = tf.reshape(of_maps, [kinds * size] * 2)
    rows = [of_data, tf.transpose(of_both)], [of_both, of_maps]
    gram = tf.concat([tf.concat(row, 1) for row in rows], 0)

    in_cells = tf.reshape(tf.einsum("tj,jswc->wtsc", modes, weighted), [-1, count])
    cells = (tf.range(windows)[:, None] * length + batch.time) * (size + 1) + batch.station
    weights = tf.einsum("wmj,jwk->wmkj", tf.gather(modes, batch.time), maps)
    with_maps = weights @ tf.gather(tf.transpose(to_stations, [1, 0, 2]), batch.station)
    with_maps = tf.reshape(with_maps, [windows, tf.shape(cells, tf.int64)[1], kinds * size])
    cross = tf.concat([tf.gather(in_cells, cells), with_maps], 2) * batch.is_real[..., None]
    gram -= tf.einsum("wmc,wmd->cd", cross, of_unknowns @ cross)

    stations = tf.size(passing.errors, tf.int64)
    of_stations = tf.reshape(stations * tf.range(kinds)[:, None] + batch.stations, [-1])
    entries, width = tf.concat([tf.range(count), count + of_stations], 0), count + kinds * stations
    for _ in range(2):
        gram = tf.transpose(tf.math.unsorted_segment_sum(gram, entries, width))
    return batch.sign * log_determinant, batch.sign * gram


def _complete(
    passing: Passing, correlations: Tensor, stations: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The modes, their precisions and the log-determinant."""
    eye = _eye(tf.shape(correlations)[1])
    root = tf.linalg.cholesky(eye + passing.local_share * (correlations[LOCAL] - eye))
    half = tf.linalg.triangular_solve(root, eye)
    in_time = correlations[FIELD] + complete.APART * eye * (tf.cumsum(tf.ones_like(eye)) - 1)
    white = tf.matmul(half @ in_time, half, transpose_b=True)
    # At a wild step of the optimiser, `eigh` would raise an error where all else gives NaN.
    mu, axes = tf.linalg.eigh(tf.where(tf.math.is_finite(white), white, eye))
    mu += 0 * tf.reduce_sum(white)

    in_space = tf.gather(tf.gather(passing.field, stations), stations, axis=1)
    errors = tf.gather(passing.errors, stations)
    precisions, log_determinant = _inverted(mu[:, None, None] * in_space + tf.linalg.diag(errors))
    log_determinant += tf.cast(tf.size(errors), tf.float64) * linalg.log_determinant(root)
    for axis in (1, 2):
        precisions = tf.concat([precisions, tf.reduce_sum(precisions, axis, keepdims=True)], axis)
    return tf.matmul(half, axes, transpose_a=True), precisions, log_determinant


def _unknowns(
    passing: Passing, correlations: Tensor, batch: _Batch, modes: Tensor, precisions: Tensor
) -> tuple[Tensor, Tensor]:
    """K^-1, and what it and the common series add to the log-determinant."""
    windows, length, size, _ = tf.unstack(tf.shape(batch.data, tf.int64))
    in_time = correlations[COMMON] + unknowns.JITTER * _eye(length)
    of_common, log_common = _inverted(passing.common_variance * in_time)
    scale = tf.gather(passing.scale, batch.times)
    of_cells = tf.gather(tf.reshape(scale, [-1]), tf.range(windows)[:, None] * length + batch.time)
    prior = tf.linalg.diag(batch.precision * of_cells**2 + 1 - batch.is_real)
    others = tf.shape(batch.time, tf.int64)[1] - length
    of_common = scale[:, :, None] * of_common * scale[:, None]
    prior += tf.pad(of_common, [[0, 0], [0, others], [0, others]])

    blocks = tf.einsum("tuj,jsr->tsur", modes[:, None] * modes, precisions)
    cells = batch.time * (size + 1) + batch.station
    pairs = cells[:, :, None] * length * (size + 1) + cells[:, None]
    are_real = batch.is_real[:, :, None] * batch.is_real[:, None]
    among = tf.gather(tf.reshape(blocks, [-1]), pairs) * are_real
    covariance, log_determinant = _inverted(among + prior)
    return covariance, log_determinant + tf.cast(windows, tf.float64) * log_common


def _inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverses of `matrices` [..., n, n], and the sum of their log-determinants."""
    inverses, log_determinants = linalg.invert(matrices)
    return inverses, tf.reduce_sum(log_determinants)


def _columns(features: Tensor, columns: list[int]) -> Tensor:
    return tf.gather(features, indexes(columns), axis=1)


def _eye(size: Tensor) -> Tensor:
    return tf.linalg.diag(tf.ones([size], tf.float64))
