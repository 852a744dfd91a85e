"""The variances of the responses, and the correlations between them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.covariance.kernel import Factor, Form
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.components.component import Component
from deepspat_cli.models.gaussian.components.domain import Domain
from deepspat_cli.models.gaussian.components.inputs import WarpedRows
from deepspat_cli.models.gaussian.components.log_sd import LogSd
from deepspat_cli.models.gaussian.components.space import Smoothness
from deepspat_cli.training.parameters import POSITIVE, Interval, Parameter, Values

CORRELATION = Interval(-1.0, 1.0)


@dataclass(frozen=True)
class Responses(Component):
    """The responses' covariance matrix, times an sd at each of the two rows."""

    domain: Domain
    log_sd: LogSd
    smoothness: Smoothness | None
    """Of the Matern that it multiplies, whose height it makes up for."""

    @property
    def factor(self) -> Factor:
        return Factor(Form.DOT, size=len(self.domain.suffixes))

    def parameters(self) -> list[Parameter]:
        partials = [Parameter(name, 0.0, CORRELATION) for name in self._partials().values()]
        variances = self.domain.variances("variance", 1.0, POSITIVE)
        return variances + partials + self.log_sd.parameters()

    def inputs(self, data: Dataset, row: Array, response: Array) -> Array:
        standardised = self.domain.scales.variance_covariates(data.variance_covariates[row])
        return standardised[:, : len(self.log_sd.terms)]

    def columns(self, values: Values, rows: WarpedRows) -> list[Tensor]:
        sd = tf.exp(self.log_sd(values, rows))
        return tf.unstack(rows.by_response(self._loadings(values)) * sd[:, None], axis=1)

    def surfaces(self) -> list[LogSd]:
        return [self.log_sd]

    def keeping(self, names: Collection[str]) -> Responses:
        return replace(self, log_sd=self.log_sd.keeping(names))

    def derived(self, values: Values) -> dict[str, float]:
        """The correlation of each two responses at one point of the warped space."""
        loadings = self._loadings(values).numpy()
        covariance = self._heights(values).numpy() * (loadings @ loadings.T)
        sd = np.sqrt(covariance.diagonal())
        return {
            name.removeprefix("partial_"): covariance[p, q] / (sd[p] * sd[q])
            for (p, q), name in self._partials().items()
        }

    def _loadings(self, values: Values) -> Tensor:
        """[P, P]: a Cholesky factor, built from partial correlations so that it is always valid."""
        rows, partials, count = [], self._partials(), self.factor.size
        for q in range(count):
            row, left = [], constant(1.0)
            for p in range(q):
                row.append(values[partials[p, q]] * left)
                left *= tf.sqrt(1 - values[partials[p, q]] ** 2)
            rows.append([*row, left] + [constant(0.0)] * (count - q - 1))
        variance = self.domain.each("variance", values) / tf.linalg.diag_part(self._heights(values))
        return tf.stack(rows) * tf.sqrt(variance)[:, None]

    def _heights(self, values: Values) -> Tensor:
        if self.smoothness:
            return self.smoothness.heights(values)
        return constant(np.ones((self.factor.size, self.factor.size)))

    def _partials(self) -> dict[tuple[int, int], str]:
        suffixes = self.domain.suffixes
        return {
            (p, q): f"partial_correlation{suffixes[p]}{suffixes[q]}"
            for p, q in combinations(range(len(suffixes)), 2)
        }
