"""Fixed-rank kriging: the process is a sum of K bisquare functions on the warped box.

With basis matrix Phi, weight covariance S and noise variances d, Sigma = Phi S Phi' + diag(d).
By Woodbury's identity the loss depends on the rows only through the sums G = Phi' Phi / d,
B = Phi' Y / d and H = Y' Y / d, where Y = [z X]. A row lies under at most 4^D functions, so these
sums, and the pass back through them, cost O(N) however large K is.
"""

from __future__ import annotations

import functools
from itertools import product
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, compiled, constant, tf
from deepspat_cli.covariance import linalg
from deepspat_cli.covariance.kernel import Kernel
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.errors import InputError
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.panels import Panel, by_panel, panels
from deepspat_cli.models.gaussian.process import Field
from deepspat_cli.models.gaussian.solver import (
    EVALUATIONS,
    Evaluation,
    Evaluator,
    Kriging,
    Solver,
    restricted,
    scatter,
)

RADIUS = 2
"""Of a basis function, in knot spacings."""


class Lattice(NamedTuple):
    """`side` knots along each axis, reaching 1 / side beyond the box."""

    side: int
    dims: int

    @classmethod
    def of(cls, options: GaussianOptions, dims: int) -> Lattice:
        return cls(round(options.basis ** (1 / dims)), dims)

    @property
    def size(self) -> int:
        return self.side**self.dims

    @property
    def line(self) -> Array:
        return np.linspace(-0.5 - 1 / self.side, 0.5 + 1 / self.side, self.side)

    def basis(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The index and the value (1 - (distance / radius)^2)^2 of the functions over each row.

        Both are [..., 4^D], for `features` [..., F].
        """
        place = (features[..., None, : self.dims] - self.line[0]) / (self.line[1] - self.line[0])
        offsets = np.array(list(product(range(1 - RADIUS, RADIUS + 1), repeat=self.dims)), float)
        knot = tf.stop_gradient(tf.floor(place)) + offsets
        exists = tf.reduce_all((knot >= 0) & (knot < self.side), -1)
        values = tf.square(tf.nn.relu(1 - tf.reduce_sum(tf.square(place - knot), -1) / RADIUS**2))
        index = tf.reduce_sum(knot * float(self.side) ** np.arange(self.dims)[::-1], -1)
        zero = constant(0.0)
        return tf.cast(tf.where(exists, index, zero), tf.int32), tf.where(exists, values, zero)


class Sums(NamedTuple):
    g: Tensor  # [K, K]
    b: Tensor  # [K, R, C]
    h: Tensor  # [C, C]
    log_noise: Tensor


class FixedRank(Solver):
    @classmethod
    def check(cls, options: GaussianOptions, data: Dataset) -> None:
        unsupported = {
            "3 coordinates": data.coords.shape[1] > 2,
            "time": data.time is not None,
            "several responses": data.values.shape[1] > 1,
            "a variance field": options.variance not in ("auto", "constant"),
            "a nugget of 0": options.fixed.get("nugget") == 0 and data.error_sd is None,
        }
        for feature, present in unsupported.items():
            if present:
                raise InputError(f"model.solver: frk does not take {feature}; use nngp or exact")

    @classmethod
    def defaults(cls, options: GaussianOptions) -> dict[str, str]:
        return {"covariance": options.covariance or "exponential", "variance": "constant"}

    @classmethod
    def knots(cls, options: GaussianOptions, dims: int) -> Array:
        return np.array(list(product(Lattice.of(options, dims).line, repeat=dims))).T

    @classmethod
    def memory(cls, options: GaussianOptions, observations: Observations) -> int:
        return 8 * options.basis**2 * (16 + len(panels(observations))) + 2**28

    @property
    def lattice(self) -> Lattice:
        return Lattice.of(self.options, self.kernel.dims)

    def evaluator(self, observations: Observations, field: Field) -> Evaluator:
        groups = self._chunked(observations, observations.columns)
        kernel = self.kernel.sized(EVALUATIONS * self.lattice.size**2)

        def evaluate(field: Field) -> Evaluation:
            precision, log_prior = linalg.invert(_weight_covariance(kernel, field))
            determinant, gram, solutions = 0.0, 0.0, []
            for pieces in groups:
                sums = self._sums(field, pieces)
                posterior, log_posterior = linalg.invert(precision + sums.g)
                means = tf.einsum("kl,lrc->krc", posterior, sums.b)
                determinant += means.shape[1] * (log_prior + log_posterior + sums.log_noise)
                gram += sums.h - tf.einsum("krc,krd->cd", sums.b, means)
                solutions.append((posterior, means))
            loss, weights = restricted(gram)
            slopes = [_sum_slopes(*solution, weights) for solution in solutions]
            parts = (
                (index, _row_slopes(self.lattice, kernel, field, index, columns, slope))
                for pieces, slope in zip(groups, slopes, strict=True)
                for index, columns in pieces
            )
            knot_slope = _knot_slopes(kernel, field, precision, slopes)
            return Evaluation(
                loss + determinant / 2, gram, scatter(parts, field.features), knot_slope
            )

        return evaluate

    def kriging(self, observations: Observations, field: Field, columns: Array) -> Kriging:
        precision, _ = linalg.invert(_weight_covariance(self.kernel, field))
        conditioned = []
        for pieces in self._chunked(observations, columns):
            sums = self._sums(field, pieces)
            posterior, _ = linalg.invert(precision + sums.g)
            conditioned.append((posterior, tf.einsum("kl,lrc->krc", posterior, sums.b)))
        groups = panels(observations)

        def krige(features: Tensor, replicate: Array) -> tuple[Tensor, Tensor]:
            def prior(rows: Array) -> tuple[Tensor, Tensor]:
                new = tf.gather(features, rows)
                means = tf.zeros([len(rows), 1, columns.shape[1]], tf.float64)
                return means, self.covariance(field, new, new)

            def posterior(number: int, rows: Array) -> tuple[Tensor, Tensor]:
                covariance, means = conditioned[number]
                new = tf.gather(features, rows)
                index, values = self.lattice.basis(new)
                means = tf.einsum("npj,npjrc->nprc", values, tf.gather(means, index))
                return means, self._through(covariance, new, new)

            def entries(panel: Panel) -> int:
                return 16 * (16 + len(panel.replicates) * columns.shape[1])

            return by_panel(groups, replicate, entries, posterior, prior)

        return krige

    def covariance(self, field: Field, first: Tensor, second: Tensor) -> Tensor:
        return self._through(_weight_covariance(self.kernel, field), first, second)

    def basis_draws(
        self, field: Field, features: Tensor, draws: int, rng: np.random.Generator
    ) -> Array:
        root = linalg.firm_cholesky(_weight_covariance(self.kernel, field)).numpy()
        weights = root @ rng.standard_normal((len(root), draws))
        index, values = (part.numpy().T for part in self.lattice.basis(features))
        return np.add.reduce([v[:, None] * weights[i] for i, v in zip(index, values, strict=True)])

    def _through(self, covariance: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """Phi_first `covariance` Phi_second', as [..., n, m]."""
        (i, left), (j, right) = self.lattice.basis(first), self.lattice.basis(second)
        pairs = i[..., :, None, :, None] * self.lattice.size + j[..., None, :, None, :]
        entries = tf.gather(tf.reshape(covariance, [-1]), pairs)
        return tf.einsum("...na,...nmab,...mb->...nm", left, entries, right)

    def _chunked(self, observations: Observations, columns: Array) -> list[list[tuple]]:
        """For each panel, its chunks: the rows [n] and their `columns` [n, R, C]."""
        return [
            [
                (tf.constant(panel.rows[part, 0]), constant(columns[panel.rows[part]]))
                for part in chunks(
                    len(panel.rows), 16 * (16 + panel.rows.shape[1] * columns.shape[1])
                )
            ]
            for panel in panels(observations)
        ]

    def _sums(self, field: Field, pieces: list[tuple]) -> Sums:
        parts = (
            _compiled_sums(self.lattice, self.kernel, tf.gather(field.features, index), columns)
            for index, columns in pieces
        )
        return functools.reduce(functools.partial(tf.nest.map_structure, tf.add), parts)


def _row_sums(lattice: Lattice, kernel: Kernel, features: Tensor, columns: Tensor) -> Sums:
    (index, values), noise = lattice.basis(features), kernel.split(features).noise
    scaled, size = values / noise[:, None], lattice.size
    pairs = index[:, :, None] * size + index[:, None]
    g = tf.math.unsorted_segment_sum(scaled[:, :, None] * values[:, None], pairs, size * size)
    b = tf.math.unsorted_segment_sum(scaled[:, :, None, None] * columns[:, None], index, size)
    h = tf.einsum("nrc,nrd->cd", columns / noise[:, None, None], columns)
    return Sums(tf.reshape(g, [size, size]), b, h, tf.reduce_sum(tf.math.log(noise)))


_compiled_sums = compiled(_row_sums)


def _weight_covariance(kernel: Kernel, field: Field) -> Tensor:
    return kernel.within(field.knots, field.table)


@compiled
def _sum_slopes(posterior: Tensor, means: Tensor, weights: Tensor) -> Sums:
    """The loss's gradient in one panel's sums."""
    replicates, weighted = tf.cast(tf.shape(means)[1], tf.float64), means @ weights
    moments = replicates * posterior + tf.einsum("krc,lrc->kl", weighted, means)
    return Sums(moments / 2, -weighted, weights / 2, replicates / 2)


@compiled
def _row_slopes(
    lattice: Lattice, kernel: Kernel, field: Field, index: Tensor, columns: Tensor, slopes: Sums
) -> Tensor:
    features = tf.gather(field.features, index)
    with tf.GradientTape() as tape:
        tape.watch(features)
        sums = _row_sums(lattice, kernel, features, columns)
    return tape.gradient(sums, features, slopes)


def _knot_slopes(kernel: Kernel, field: Field, precision: Tensor, slopes: list[Sums]) -> Tensor:
    """S^-1 is added to every panel's G, and log|S| to every panel's log_noise."""
    in_precision = tf.add_n([slope.g for slope in slopes])
    in_determinant = tf.add_n([slope.log_noise for slope in slopes])
    slope = in_determinant * precision - precision @ in_precision @ precision
    return kernel.pull_back(field.knots, field.table, slope)
