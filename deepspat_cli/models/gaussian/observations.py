"""Data as the solvers see them: a row for each observed response, on a standard scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset


class Standard(NamedTuple):
    """The centre and spread of each of some columns."""

    centre: Array
    spread: Array

    @classmethod
    def of(cls, columns: Array) -> Standard:
        """Columns with no values, or with one value throughout, keep their scale."""
        known = np.ma.masked_invalid(columns)
        spread = np.ma.filled(known.std(axis=0), 0.0)
        return cls(np.ma.filled(known.mean(axis=0), 0.0), np.where(spread > 0, spread, 1.0))

    def __call__(self, columns: Array) -> Array:
        return (columns - self.centre) / self.spread


class Observations(NamedTuple):
    """Pairs of a row of `data` and a response, with the values that go with each pair."""

    data: Dataset
    row: Array  # [N]
    response: Array  # [N]
    columns: Array  # [N, 1 + Q]: the standardised value, then the design of the trend
    error_variance: Array  # [N], the known part of the noise

    @property
    def size(self) -> int:
        return len(self.row)

    @property
    def replicate(self) -> Array:
        codes = self.data.replicate
        return np.zeros(self.size, dtype=int) if codes is None else codes[self.row]

    @property
    def design(self) -> Array:
        """[N, Q]"""
        return self.columns[:, 1:]

    def residuals(self, beta: Array) -> Array:
        """[N]: the values less their trend."""
        return self.columns[:, 0] - self.design @ beta

    def jittered(self, variance: float) -> Observations:
        return self._replace(error_variance=self.error_variance + variance)

    def redundant_terms(self) -> Array:
        """[Q]: whether each column of the trend is a combination of those before it."""
        design, redundant = self.design, []
        products = design.T @ design / len(design)
        for k in range(len(products)):
            redundant.append(products[k, k] < 1e-12)
            if not redundant[-1]:
                products = products - np.outer(products[k], products[k]) / products[k, k]
        return np.array(redundant)

    def with_a_full_trend(self) -> Observations:
        """Without the terms that these rows, which may be a sample, cannot tell apart."""
        return self._replace(columns=self.columns[:, np.r_[True, ~self.redundant_terms()]])

    def take(self, index: Array) -> Observations:
        return self._replace(
            row=self.row[index],
            response=self.response[index],
            columns=self.columns[index],
            error_variance=self.error_variance[index],
        )


class Scales(NamedTuple):
    """How the training data were standardised."""

    values: Standard
    covariates: Standard
    variance_covariates: Standard

    @classmethod
    def of(cls, data: Dataset) -> Scales:
        return cls(*map(Standard.of, (data.values, data.covariates, data.variance_covariates)))

    def observed(self, data: Dataset) -> Observations:
        return self._pairs(data, np.isfinite(data.values))

    def everywhere(self, data: Dataset) -> Observations:
        """Every response of every row, the responses running fastest."""
        return self._pairs(data, np.ones(data.values.shape, dtype=bool))

    def coefficients(self) -> tuple[Array, Array]:
        """The offset [Q] and matrix [Q, Q] that take trend coefficients to the data's units."""
        centre, spread = self.covariates
        one = np.diag(np.r_[1.0, 1 / spread])
        one[0, 1:] = -centre / spread
        offset = np.kron(self.values.centre, np.eye(len(one))[0])
        return offset, np.kron(np.diag(self.values.spread), one)

    def _pairs(self, data: Dataset, wanted: Array) -> Observations:
        row, response = np.nonzero(wanted)
        trend = np.c_[np.ones(len(row)), self.covariates(data.covariates[row])]
        own = np.eye(wanted.shape[1])[response]
        design = (own[:, :, None] * trend[:, None]).reshape(len(row), own.shape[1] * trend.shape[1])
        error = np.zeros(wanted.shape) if data.error_sd is None else np.nan_to_num(data.error_sd)
        return Observations(
            data,
            row,
            response,
            np.c_[self.values(data.values)[wanted], design],
            (error / self.values.spread)[wanted] ** 2,
        )
