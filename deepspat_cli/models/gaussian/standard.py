"""How the columns of the training data were standardised."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.predictive.curves import Line
from deepspat_cli.predictive.transform import Transform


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


class Scales(NamedTuple):
    values: Standard
    covariates: Standard
    variance_covariates: Standard
    """Of every column that the model asks for itself, and not through `data.covariates`."""

    @classmethod
    def of(cls, data: Dataset) -> Scales:
        return cls(*map(Standard.of, (data.values, data.covariates, data.variance_covariates)))

    def transforms(self) -> list[Transform]:
        """For each response, the one that only standardises it."""
        pairs = zip(self.values.centre.tolist(), self.values.spread.tolist(), strict=True)
        return [Transform(Line(), centre, spread) for centre, spread in pairs]

    def covariate(self, name: str, data: Dataset) -> Array:
        """[N, 1]: a column that a component or a term has asked for, in its sds about its mean."""
        role, column = _place_of(name, data.encoding)
        return getattr(self, role)(getattr(data, role))[:, [column]]

    def spread_of(self, name: str, encoding: Encoding) -> float:
        """The sd of such a column."""
        role, column = _place_of(name, encoding)
        return float(getattr(self, role).spread[column])


def _place_of(name: str, encoding: Encoding) -> tuple[str, int]:
    """Which matrix of a `Dataset` holds a covariate, and in which column."""
    if name in encoding.levels:
        raise InputError(
            f"'{name}' holds categories, but an entry of model.components or model.terms "
            "needs numbers; name another column"
        )
    role = "variance_covariates" if name in encoding.variance_covariates else "covariates"
    return role, encoding.terms(getattr(encoding, role)).index(name)
