"""The exact solver: one dense factorisation for each panel of replicates.

The loss's derivative in Sigma is (Pi - Pi z z' Pi) / 2, so nothing is differentiated through a
Cholesky factorisation: one inverse, and then a single pass back through the kernel.
"""

from __future__ import annotations

from collections.abc import Iterator

from deepspat_cli.backend import Tensor, compiled, tf
from deepspat_cli.covariance import linalg
from deepspat_cli.covariance.kernel import Kernel
from deepspat_cli.data.dataset import Array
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

WORKING_MATRICES = 12


class Exact(Solver):
    @classmethod
    def memory(cls, options: GaussianOptions, observations: Observations) -> int:
        sizes = [len(panel.rows) for panel in panels(observations)]
        return 8 * max(sizes) ** 2 * (len(sizes) + WORKING_MATRICES)

    def evaluator(self, observations: Observations, field: Field) -> Evaluator:
        groups = panels(observations)
        size = max(len(panel.rows) for panel in groups)
        kernel = self.kernel.sized(EVALUATIONS * len(groups) * size**2)
        if kernel.fuse:  # one shape, and so one compilation
            groups = [panel.padded(size, observations.size) for panel in groups]
        indexes = [tf.constant(panel.rows[:, 0]) for panel in groups]
        data = [panel.columns(observations.columns) for panel in groups]

        def evaluate(field: Field) -> Evaluation:
            determinant, gram, solutions = 0.0, 0.0, []
            for index, columns in zip(indexes, data, strict=True):
                inverse, log_determinant = linalg.invert(_covariance(kernel, field, index))
                solved, own_gram = _solve(inverse, columns)
                determinant += columns.shape[1] * log_determinant
                gram += own_gram
                solutions.append((inverse, solved))
            loss, weights = restricted(gram)

            def slopes() -> Iterator[tuple[Tensor, Tensor]]:
                for index, (inverse, solved) in zip(indexes, solutions, strict=True):
                    yield index, _slope(kernel, field, index, inverse, solved, weights)

            slope = scatter(slopes(), field.features)
            return Evaluation(loss + determinant / 2, gram, slope, field.knots)

        return evaluate

    def kriging(self, observations: Observations, field: Field, columns: Array) -> Kriging:
        groups, conditioned = panels(observations), []
        for panel in groups:
            known = tf.gather(field.features, panel.rows[:, 0])
            kernel = self.kernel.sized(len(panel.rows) ** 2)
            root = linalg.firm_cholesky(kernel.within(known, field.table))
            flat = tf.reshape(panel.columns(columns), [len(panel.rows), -1])
            conditioned.append((known, root, linalg.whiten(root, flat)))
        largest = max(len(panel.rows) for panel in groups)

        def krige(features: Tensor, replicate: Array) -> tuple[Tensor, Tensor]:
            responses, count = self.kernel.responses, columns.shape[1]
            kernel = self.kernel.sized(len(replicate) * responses * largest / len(groups))

            def prior(rows: Array) -> tuple[Tensor, Tensor]:
                new = tf.gather(features, rows)
                means = tf.zeros([len(rows), responses, count], tf.float64)
                return means, self.covariance(field, new, new)

            def posterior(number: int, rows: Array) -> tuple[Tensor, Tensor]:
                known, root, data = conditioned[number]
                new = tf.reshape(tf.gather(features, rows), [-1, kernel.width])
                weights = linalg.whiten(root, kernel.between(known, new, field.table))
                means = tf.matmul(weights, data, transpose_a=True)
                weights = tf.reshape(weights, [-1, len(rows), responses])
                explained = tf.reduce_sum(weights[..., None] * weights[:, :, None], 0)
                means = tf.reshape(means, [len(rows), responses, -1, count])
                return means, prior(rows)[1] - explained

            def entries(panel: Panel) -> int:
                return responses * (len(panel.rows) // 2 + len(panel.replicates) * count)

            return by_panel(groups, replicate, entries, posterior, prior)

        return krige


def _covariance(kernel: Kernel, field: Field, index: Tensor) -> Tensor:
    return kernel.within(tf.gather(field.features, index), field.table)


@compiled
def _solve(inverse: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Sigma^-1 [z X] as [n, R, 1 + Q], and its part of the Gram matrix."""
    solved = tf.einsum("ij,jrc->irc", inverse, columns)
    return solved, tf.einsum("irc,ird->cd", columns, solved)


def _slope(
    kernel: Kernel, field: Field, index: Tensor, inverse: Tensor, solved: Tensor, weights: Tensor
) -> Tensor:
    in_covariance = _projection(inverse, solved, weights)
    slope = kernel.pull_back(tf.gather(field.features, index), field.table, in_covariance)
    return slope * (solved.shape[1] / 2)


@compiled
def _projection(inverse: Tensor, solved: Tensor, weights: Tensor) -> Tensor:
    """Pi - Pi z z' Pi, averaged over the replicates."""
    replicates = tf.cast(tf.shape(solved)[1], tf.float64)
    return inverse - tf.einsum("irc,jrc->ij", solved @ (weights / replicates), solved)
