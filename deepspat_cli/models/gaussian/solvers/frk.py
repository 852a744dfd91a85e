"""Fixed-rank kriging: the process is a sum of K bisquare functions on the warped box.

With basis matrix Phi, weight covariance S and noise variances d, Sigma = Phi S Phi' + diag(d).
By Woodbury's identity it enters a likelihood only through the sums G = Phi' Phi / d,
B = Phi' Y / d and H = Y' Y / d. A row lies under at most 4^D functions, so these sums, and the
pass back through them, cost O(N) however large K is.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, compiled, constant, tf
from deepspat_cli.covariance import linalg
from deepspat_cli.covariance.kernel import NOISE, Kernel
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.errors import InputError
from deepspat_cli.models.gaussian.components.inputs import Inputs
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.solvers.basis import BasisProcess, Lattice
from deepspat_cli.models.gaussian.solvers.draws import Points
from deepspat_cli.models.gaussian.solvers.panels import Panel, by_panel, panels
from deepspat_cli.models.gaussian.solvers.solver import (
    EVALUATIONS,
    SOLVERS,
    Factorisation,
    Factoriser,
    Kriged,
    Kriging,
    Solver,
    scatter,
)
from deepspat_cli.training.parameters import Parameters, Values
from deepspat_cli.warp.stack import Rescalings

OVERLAPPING = 16
"""The most functions that lie over one row."""
WORKING_MATRICES = 16
TRIED_ROWS = 100
"""The variance of the sum of the functions is nearly the same at all rows."""
STARTING_NUGGET = 0.2
"""As a share of the data's variance. What the functions are too coarse for becomes noise."""


class PanelPart(NamedTuple):
    """Some of a panel's rows."""

    index: Tensor  # [n]
    columns: Tensor  # [n, R, C]


class Sums(NamedTuple):
    g: Tensor  # [K, K]
    b: Tensor  # [K, R, C]
    h: Tensor  # [C, C]
    log_noise: Tensor


class Weights(NamedTuple):
    """The law of the functions' weights, given a panel's data."""

    means: Tensor  # [K, R, C]
    covariance: Tensor  # [K, K]
    log_determinant: Tensor  # of the precision


@SOLVERS.register
class FixedRank(Solver):
    name = "frk"
    is_traceable = True
    needs_a_box = True
    resolves_fine_scales: ClassVar[bool] = False
    is_like_neighbours: ClassVar[bool] = False
    curvature_share: ClassVar[float] = 0.1
    """Much that tells nearest neighbours about the warp is noise to the functions."""

    @classmethod
    def check(cls, options: GaussianOptions, data: Dataset) -> None:
        unsupported = {
            "3 coordinates": len(data.encoding.coords) > 2,
            "time": data.time is not None,
            "several responses": data.values.shape[1] > 1,
            "a variance field": options.variance not in ("auto", "constant"),
            "noise that varies": options.noise not in (None, "constant"),
            "further components": options.components == "auto" or len(options.additions) > 1,
            "a mixture": options.mixture == "auto",
            "linearised uncertainty": options.uncertainty == "linearised",
            "a nugget of 0": options.fixed.get("nugget") == 0 and data.error_sd is None,
        }
        for feature, present in unsupported.items():
            if present:
                raise InputError(f"model.solver: frk does not take {feature}; use nngp or exact")

    @classmethod
    def defaults(cls, options: GaussianOptions) -> dict[str, str]:
        return {"covariance": options.covariance or "exponential", "variance": "constant"}

    @classmethod
    def memory(cls, options: GaussianOptions, observations: Observations) -> int:
        matrices, chunk = WORKING_MATRICES + len(panels(observations)), 2**28
        return 8 * options.basis**2 * matrices + chunk

    @classmethod
    def step_work(cls, options: GaussianOptions, observations: Observations) -> float:
        return options.basis**2 * (observations.size + options.basis * len(panels(observations)))

    def adapted(self, process: Process) -> BasisProcess:
        return BasisProcess.on(self._lattice(process.kernel), process)

    def starts(self, parameters: Parameters, raw: Array) -> list[Array]:
        """With a larger nugget: under the warp that neighbours found, and under none."""
        warped = parameters.assigned(raw, "nugget", STARTING_NUGGET)
        return [warped, np.where(parameters.reported, warped, 0.0)]

    def factoriser(self, observations: Observations, field: Field) -> Factoriser:
        lattice = self._lattice(field.kernel)
        groups = [_in_chunks(panel, observations.columns) for panel in panels(observations)]

        def factorise(field: Field) -> Factorisation:
            field = field.sized(EVALUATIONS * lattice.size**2)
            precision, log_prior = linalg.invert(self._prior(field))
            log_determinant, gram, posteriors = 0.0, 0.0, []
            for group in groups:
                sums = _sums(lattice, field, group)
                posterior = _posterior(precision, sums)
                each = log_prior + posterior.log_determinant + sums.log_noise
                log_determinant += posterior.means.shape[1] * each
                gram += sums.h - tf.einsum("krc,krd->cd", sums.b, posterior.means)
                posteriors.append(posterior)

            def parts(weights: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
                in_sums = [_gradient_in_sums(posterior, weights) for posterior in posteriors]
                for group, gradient in zip(groups, in_sums, strict=True):
                    for chunk in group:
                        yield chunk.index, _gradient_in_rows(lattice, field, chunk, gradient)
                knots = self._knots(field)
                yield knots, field.pull_back(knots, _gradient_in_prior(precision, in_sums))

            return Factorisation(log_determinant, gram, lambda m: scatter(parts(m), field.features))

        return factorise

    def kriging(self, observations: Observations, field: Field, columns: Array) -> Kriging:
        lattice, groups = self._lattice(field.kernel), panels(observations)
        precision, _ = linalg.invert(self._prior(field))
        posteriors = [
            _posterior(precision, _sums(lattice, field, _in_chunks(panel, columns), with_h=False))
            for panel in groups
        ]

        def krige(features: Tensor, replicate: Array) -> Kriged:
            def prior(rows: Array) -> Kriged:
                new = tf.gather(features, rows)
                means = tf.zeros([len(rows), 1, columns.shape[1]], tf.float64)
                return Kriged(means, self.covariance(field, new, new))

            def posterior(number: int, rows: Array) -> Kriged:
                weights, new = posteriors[number], tf.gather(features, rows)
                index, values = lattice.basis(new)
                means = tf.einsum("npj,npjrc->nprc", values, tf.gather(weights.means, index))
                return Kriged(means, _through(lattice, weights.covariance, new, new))

            return by_panel(groups, replicate, lambda p: _entries(p, columns), posterior, prior)

        return krige

    def covariance(self, field: Field, first: Tensor, second: Tensor) -> Tensor:
        lattice, prior = self._lattice(field.kernel), self._prior(field)
        if first.shape.rank > 2:
            return _through(lattice, prior, first, second)
        left, right = _dense_basis(lattice, first), _dense_basis(lattice, second)
        return tf.matmul(left @ prior, right, transpose_b=True)

    def kernel_field(
        self, process: Process, values: Values, inputs: Inputs, rescalings: Rescalings
    ) -> Field:
        """That of the functions' weights, with the variance that their sum has."""
        assert isinstance(process, BasisProcess)
        field = super().kernel_field(process, values, inputs, rescalings)
        some = field.features[: min(len(inputs.site), TRIED_ROWS), None]
        variance = tf.reduce_mean(self.covariance(field, some, some))
        values = {**values, "variance": variance}
        return super().kernel_field(process.without_basis(), values, inputs, rescalings)

    def draw(self, field: Field, rows: Points, count: int, rng: np.random.Generator) -> Array:
        root = linalg.jittered_cholesky(self._prior(field)).numpy()
        weights = root @ rng.standard_normal((len(root), count))
        basis = self._lattice(field.kernel).basis(constant(rows.features))
        total = np.zeros((len(rows.features), count))
        for index, values in zip(basis.index.numpy().T, basis.values.numpy().T, strict=True):
            total += values[:, None] * weights[index]
        return total

    def _lattice(self, kernel: Kernel) -> Lattice:
        return Lattice.of(self.options.basis, kernel.dims)

    def _knots(self, field: Field) -> Tensor:
        """[K]: their rows among the features, which are the last before the blank one."""
        blank = field.features.shape[0] - 1
        return tf.constant(np.arange(blank - self._lattice(field.kernel).size, blank))

    def _prior(self, field: Field) -> Tensor:
        """S"""
        return field.within(self._knots(field))


def _through(lattice: Lattice, covariance: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Phi_first `covariance` Phi_second', as [..., n, m]."""
    (i, left), (j, right) = lattice.basis(first), lattice.basis(second)
    pairs = i[..., :, None, :, None] * lattice.size + j[..., None, :, None, :]
    entries = tf.gather(tf.reshape(covariance, [-1]), pairs)
    return tf.einsum("...na,...nmab,...mb->...nm", left, entries, right)


def _dense_basis(lattice: Lattice, features: Tensor) -> Tensor:
    """Phi as [n, K], which for one large matrix takes less memory than `_through`."""
    index, values = lattice.basis(features)
    count = features.shape[0]
    cells = tf.range(count, dtype=tf.int64)[:, None] * lattice.size + tf.cast(index, tf.int64)
    return tf.reshape(
        tf.math.unsorted_segment_sum(values, cells, count * lattice.size), [count, -1]
    )


def _entries(panel: Panel, columns: Array) -> int:
    """What one row adds to G and B."""
    return OVERLAPPING * (OVERLAPPING + len(panel.replicates) * columns.shape[1])


def _in_chunks(panel: Panel, columns: Array) -> list[PanelPart]:
    return [
        PanelPart(tf.constant(panel.first[part]), constant(columns[panel.rows[part]]))
        for part in chunks(panel.size, _entries(panel, columns))
    ]


def _sums(lattice: Lattice, field: Field, group: list[PanelPart], with_h: bool = True) -> Sums:
    """Kriging has no need of h, which grows as the square of the number of columns, or draws."""
    parts = (
        _compiled_sums(lattice, tf.gather(field.features, index), columns, with_h)
        for index, columns in group
    )
    return functools.reduce(functools.partial(tf.nest.map_structure, tf.add), parts)


def _row_sums(lattice: Lattice, features: Tensor, columns: Tensor, with_h: bool = True) -> Sums:
    (index, values), noise = lattice.basis(features), features[:, NOISE]
    scaled, size = values / noise[:, None], lattice.size
    pairs = index[:, :, None] * size + index[:, None]
    g = tf.math.unsorted_segment_sum(scaled[:, :, None] * values[:, None], pairs, size * size)
    b = tf.math.unsorted_segment_sum(scaled[:, :, None, None] * columns[:, None], index, size)
    h = (
        tf.einsum("nrc,nrd->cd", columns / noise[:, None, None], columns)
        if with_h
        else constant(0.0)
    )
    return Sums(tf.reshape(g, [size, size]), b, h, tf.reduce_sum(tf.math.log(noise)))


_compiled_sums = compiled(_row_sums)


def _posterior(precision: Tensor, sums: Sums) -> Weights:
    covariance, log_determinant = linalg.invert(precision + sums.g)
    return Weights(tf.einsum("kl,lrc->krc", covariance, sums.b), covariance, log_determinant)


@compiled
def _gradient_in_sums(posterior: Weights, weights: Tensor) -> Sums:
    replicates = tf.cast(tf.shape(posterior.means)[1], tf.float64)
    weighted = posterior.means @ weights
    moments = replicates * posterior.covariance
    moments += tf.einsum("krc,lrc->kl", weighted, posterior.means)
    return Sums(g=moments / 2, b=-weighted, h=weights / 2, log_noise=replicates / 2)


@compiled
def _gradient_in_rows(lattice: Lattice, field: Field, chunk: PanelPart, in_sums: Sums) -> Tensor:
    features = tf.gather(field.features, chunk.index)
    with tf.GradientTape() as tape:
        tape.watch(features)
        sums = _row_sums(lattice, features, chunk.columns)
    return tape.gradient(sums, features, in_sums)


def _gradient_in_prior(precision: Tensor, in_sums: list[Sums]) -> Tensor:
    """S^-1 is added to every panel's G, and log|S| to every panel's log_noise."""
    in_precision = tf.add_n([gradient.g for gradient in in_sums])
    in_determinant = tf.add_n([gradient.log_noise for gradient in in_sums])
    return in_determinant * precision - precision @ in_precision @ precision
