"""The exact solver: one dense factorisation for each panel of replicates.

With A = Sigma^-1 Y, the derivative of (log|Sigma| + tr(M Y' A)) / 2 in Sigma is
(Sigma^-1 - A M A') / 2. So nothing is differentiated through a Cholesky factorisation: one
inverse, and then a single pass back through the kernel.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, compiled, shortcuts_apply, tf, view
from deepspat_cli.covariance import linalg
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers import far_field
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

WORKING_MATRICES = 12
"""Besides each panel's inverse: the temporaries of the kernel's pass back in TensorFlow."""
AFFORDABLE_ROWS = 3000
"""With more, a step takes over a second, and nearest neighbours are as accurate."""
AFFORDABLE_PANELS = 100
"""With more, calling the factorisation costs more than the factorisation."""
WARM_START_ABOVE = 1000
"""With so many rows in one panel, a step costs about four of the nearest-neighbour solver's."""


class Solved(NamedTuple):
    """A panel of n rows and R replicates."""

    index: Tensor  # [n]
    log_determinant: Tensor
    gram: Tensor  # [C, C]
    inverse: Tensor  # [n, n]
    columns: Tensor  # [n, R, C]: Sigma^-1 Y

    @classmethod
    def of(cls, field: Field, index: Tensor, columns: Tensor) -> Solved:
        inverse, log_determinant = linalg.invert(field.within(index))
        solved, gram = _solve(inverse, columns)
        return cls(index, log_determinant, gram, inverse, solved)

    def gradient(self, field: Field, weights: Tensor) -> Tensor:
        """[n, F]"""
        in_covariance = _projection(self.inverse, self.columns, weights)
        return field.pull_back(self.index, in_covariance) * (self.columns.shape[1] / 2)


class _Conditioned(NamedTuple):
    features: Tensor  # [n, F]
    whitener: Tensor  # [n, n]: the inverse of the Cholesky factor
    weights: Tensor  # [n, R C]: Sigma^-1 Y

    def kriged(self, field: Field, new: Tensor) -> tuple[Tensor, Tensor]:
        """As `linalg.kriged`, for the features `new` [m P, F]."""
        if shortcuts_apply() and far_field.applies(field, len(self.features), len(new)):
            known = far_field.Known(*map(view, self))
            return far_field.kriged(field, known, view(new), partial(self._plainly, field))
        return self._plainly(field, new)

    def _plainly(self, field: Field, new: Tensor) -> tuple[Tensor, Tensor]:
        group, parts = field.kernel.responses, []
        for part in chunks(new.shape[0] // group, group * (self.features.shape[0] // 2 + 1)):
            cross = field.between(new[group * part.start : group * part.stop], self.features)
            parts.append(linalg.kriged(cross, self.weights, self.whitener, group))
        means, explained = zip(*parts, strict=True)
        return tf.concat(means, 0), tf.concat(explained, 0)


@SOLVERS.register
class Exact(Solver):
    name = "exact"
    remedy: ClassVar[str] = "set model.solver to nngp"
    is_traceable = True

    @staticmethod
    def is_affordable(observations: Observations) -> bool:
        if np.bincount(observations.replicate).max() > AFFORDABLE_ROWS:
            return False
        sizes = [panel.size for panel in panels(observations)]
        entries = len(sizes) * max(sizes) ** 2
        return entries <= AFFORDABLE_ROWS**2 and len(sizes) <= AFFORDABLE_PANELS

    @classmethod
    def memory(cls, options: GaussianOptions, observations: Observations) -> int:
        sizes = [panel.size for panel in panels(observations)]
        return 8 * max(sizes) ** 2 * (len(sizes) + WORKING_MATRICES)

    @classmethod
    def step_work(cls, options: GaussianOptions, observations: Observations) -> float:
        return sum(panel.size**3 for panel in panels(observations))

    def is_worth_a_warm_start(self, observations: Observations) -> bool:
        work = self.step_work(self.options, observations)
        return work > WARM_START_ABOVE**2 * observations.size

    def factoriser(self, observations: Observations, field: Field) -> Factoriser:
        groups = panels(observations)
        largest = max(panel.size for panel in groups)
        entries = EVALUATIONS * len(groups) * largest**2
        if field.sized(entries).kernel.fuse:  # one shape, and so one compilation
            groups = [panel.padded(largest, observations.size) for panel in groups]
        indexes = [tf.constant(panel.first) for panel in groups]
        data = [panel.columns(observations.columns) for panel in groups]

        def factorise(field: Field) -> Factorisation:
            field, solve = field.sized(entries), _panel_solver()
            solved = [solve(field, *panel) for panel in zip(indexes, data, strict=True)]
            log_determinant = sum(
                panel.columns.shape[1] * panel.log_determinant for panel in solved
            )
            gram = sum(panel.gram for panel in solved)

            def gradient(weights: Tensor) -> Tensor:
                parts = ((panel.index, panel.gradient(field, weights)) for panel in solved)
                return scatter(parts, field.features)

            return Factorisation(log_determinant, gram, gradient)

        return factorise

    def kriging(self, observations: Observations, field: Field, columns: Array) -> Kriging:
        groups = panels(observations)
        conditioned = [_conditioned(field, panel, columns) for panel in groups]
        largest = max(panel.size for panel in groups)
        responses, count = field.kernel.responses, columns.shape[1]

        def krige(features: Tensor, replicate: Array) -> Kriged:
            sized = field.sized(len(replicate) * responses * largest / len(groups))

            def prior(rows: Array) -> Kriged:
                new = tf.gather(features, rows)
                means = tf.zeros([len(rows), responses, count], tf.float64)
                return Kriged(means, field.between(new, new))

            def posterior(number: int, rows: Array) -> Kriged:
                new = tf.reshape(tf.gather(features, rows), [-1, field.kernel.width])
                means, explained = conditioned[number].kriged(sized, new)
                means = tf.reshape(means, [len(rows), responses, -1, count])
                return Kriged(means, prior(rows).covariances - explained)

            def entries(panel: Panel) -> int:
                return responses * (field.kernel.width + len(panel.replicates) * count)

            return by_panel(groups, replicate, entries, posterior, prior)

        return krige


def _panel_solver() -> Callable[[Field, Tensor, Tensor], Any]:
    if not shortcuts_apply():
        return Solved.of
    from deepspat_cli.models.gaussian.solvers import exact_lapack

    return exact_lapack.SolvedTriangle.of


def _conditioned(field: Field, panel: Panel, columns: Array) -> _Conditioned:
    root = linalg.jittered_cholesky(field.sized(panel.size**2).within(panel.first))
    flat = tf.reshape(panel.columns(columns), [panel.size, -1])
    whitener = linalg.inverse_of_root(root)
    weights = tf.matmul(whitener, linalg.whiten(root, flat), transpose_a=True)
    return _Conditioned(tf.gather(field.features, panel.first), whitener, weights)


@compiled
def _solve(inverse: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Sigma^-1 Y as [n, R, C], and its part of the Gram matrix."""
    solved = tf.einsum("ij,jrc->irc", inverse, columns)
    return solved, tf.einsum("irc,ird->cd", columns, solved)


@compiled
def _projection(inverse: Tensor, solved: Tensor, weights: Tensor) -> Tensor:
    """Sigma^-1 - A M A', averaged over the replicates."""
    replicates = tf.cast(tf.shape(solved)[1], tf.float64)
    return inverse - tf.einsum("irc,jrc->ij", solved @ (weights / replicates), solved)
