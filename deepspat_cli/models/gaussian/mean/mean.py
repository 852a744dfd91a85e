"""The terms of a mean together: the design matrix, and the penalty on its coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.models.gaussian.mean.term import (
    Intercept,
    Linear,
    PenalisedTerm,
    ShrunkLinear,
    Term,
    TermOptions,
)
from deepspat_cli.models.gaussian.mean.zonal import ZonalTrend
from deepspat_cli.models.gaussian.standard import Scales, Standard
from deepspat_cli.training.parameters import Parameter, Values

SD_BETWEEN_TIMES = 3.0
"""On the standard scale. It only keeps the level of a year with no catch finite."""
SD_OF_AN_ABSENT_TIME = 0.7
"""For a year with no rows, as one that is held out, or in which a hurdle has no amounts. Under a
log link this is a factor of two. The wider sd would multiply its mean by up to exp(9 / 2)."""


class Mean(NamedTuple):
    """The Q columns of its design are all those of the first response, then of the second."""

    terms: list[Term]
    responses: int

    @classmethod
    def of(cls, data: Dataset, scales: Scales, zonal: bool, more: Sequence[TermOptions]) -> Mean:
        encoding = data.encoding
        terms: list[Term] = [Intercept(), ZonalTrend.of(data)] if zonal else [Intercept()]
        terms.append(Linear(encoding.terms(encoding.covariates), scales.covariates))
        terms += [options.term(data, scales) for options in more]
        return cls(terms, len(encoding.responses))

    def with_a_shrunk_line(self, shares: Array, scales: Scales, encoding: Encoding) -> Mean:
        """shares: of the line's variance, for each of its columns.

        A factor for the time is hardly shrunk, which would flatten the index that it is for.
        """
        of_time = encoding.terms([encoding.time_factor]) if encoding.time_factor else []
        is_of_time = np.isin(encoding.terms(encoding.covariates), of_time)
        least, (centre, spread) = np.zeros(len(shares)), scales.covariates
        least[is_of_time] = (_sds_of_times(centre[is_of_time]) * spread[is_of_time]) ** 2
        terms = [
            ShrunkLinear(term.columns, term.scale, shares, least, scales)
            if isinstance(term, Linear)
            else term
            for term in self.terms
        ]
        return self._replace(terms=terms)

    @property
    def names(self) -> list[str]:
        """Of one response's columns."""
        return [name for term in self.terms for name in term.names]

    @property
    def is_penalised(self) -> Array:
        """[Q]"""
        return self.columns_of(PenalisedTerm)

    def columns_of(self, kind: type) -> Array:
        """[Q]: a mask."""
        each = [isinstance(term, kind) for term in self.terms for _ in term.names]
        return np.tile(each, self.responses)

    def parameters(self) -> list[Parameter]:
        penalised = (term for term in self.terms if isinstance(term, PenalisedTerm))
        return [parameter for term in penalised for parameter in term.parameters()]

    def design(self, data: Dataset, row: Array, response: Array) -> Array:
        """[N, Q], for each `response` at each `row` of `data`."""
        basis = np.hstack([term.basis(data) for term in self.terms])[row]
        of_response = np.eye(self.responses)[response]
        return (of_response[:, :, None] * basis[:, None]).reshape(len(row), len(self.is_penalised))

    def penalty(self, values: Values) -> Tensor:
        """[Q]: the prior precision of each coefficient, which is zero unless it is penalised."""
        each = [
            constant(np.ones(len(term.names))) / term.variances(values)
            if isinstance(term, PenalisedTerm)
            else constant(np.zeros(len(term.names)))
            for term in self.terms
        ]
        return tf.concat(each * self.responses, 0)

    def in_data_units(self, values: Standard) -> tuple[Array, Array]:
        """The offset [Q] and matrix [Q, Q] that take coefficients to the units of the `values`."""
        centre, spread = np.hstack([term.standard() for term in self.terms])
        one = np.diag(1 / spread)
        one[0] -= centre / spread
        offset = np.kron(values.centre, np.eye(len(one))[0])
        return offset, np.kron(np.diag(values.spread), one)


def _sds_of_times(frequencies: Array) -> Array:
    """Of each time's difference from the baseline, given the share of the rows that each has."""
    sds = np.where(frequencies > 0, SD_BETWEEN_TIMES, SD_OF_AN_ABSENT_TIME)
    if np.isclose(frequencies.sum(), 1):  # the baseline is absent, so it is tied to the next time
        sds[np.argmax(frequencies > 0)] = SD_OF_AN_ABSENT_TIME
    return sds
