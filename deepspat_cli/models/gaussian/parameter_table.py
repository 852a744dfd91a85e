"""parameters.parquet, for the leading model of a Gaussian run."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.predictive.curves import Line, Power
from deepspat_cli.training.curvature import delta_method

IN_RESPONSE_UNITS = ("variance", "nugget", "site_variance")
"""And the trend's coefficients."""


def parameter_table(candidate: Candidate) -> pd.DataFrame:
    estimate = candidate.estimate
    fitted = estimate.parameters.table(estimate.raw, estimate.covariance)
    derived = [_correlations(candidate), _trend(candidate), _powers(candidate)]
    table = pd.concat([fitted, *derived], ignore_index=True)
    if candidate.solver.options.transform not in (None, "none"):
        table["transformed"] = table["name"].isin(_on_a_transformed_scale(candidate))
    return table


def _correlations(candidate: Candidate) -> pd.DataFrame:
    """Between the responses, which follow from the partial ones that were fitted."""
    estimate, parameters = candidate.estimate, candidate.estimate.parameters

    def correlations(raw: Array) -> dict[str, float]:
        return estimate.process.correlations(parameters.constrain(raw))

    values, errors = delta_method(
        lambda raw: np.array(list(correlations(raw).values())),
        estimate.raw,
        parameters.reported,
        estimate.covariance,
    )
    return _table(list(correlations(estimate.raw)), values, errors)


def _trend(candidate: Candidate) -> pd.DataFrame:
    process, trend = candidate.estimate.process, candidate.estimate.trend
    offset, scaling = process.scales.coefficients()
    errors = np.sqrt(np.diag(scaling @ trend.covariance @ scaling.T))
    names = process.trend_names(candidate.observations.data.encoding)
    return _table(names, offset + scaling @ trend.beta, errors)


def _powers(candidate: Candidate) -> pd.DataFrame:
    """Those of a logarithm or a Box-Cox transform."""
    found = {}
    for suffix, transform in zip(
        candidate.estimate.process.suffixes, candidate.transforms, strict=True
    ):
        if isinstance(transform.curve, Power):
            found[f"transform_power{suffix}"] = transform.curve.power
            found[f"transform_shift{suffix}"] = transform.curve.shift
    return _table(list(found), np.array(list(found.values())), np.full(len(found), np.nan))


def _on_a_transformed_scale(candidate: Candidate) -> list[str]:
    process, names = candidate.estimate.process, []
    betas = np.reshape(
        process.trend_names(candidate.observations.data.encoding), (len(process.suffixes), -1)
    )
    for suffix, own, transform in zip(process.suffixes, betas, candidate.transforms, strict=True):
        if not isinstance(transform.curve, Line):
            names += [*own, *(name + suffix for name in IN_RESPONSE_UNITS)]
    return names


def _table(names: list[str], estimates: Array, errors: Array) -> pd.DataFrame:
    return pd.DataFrame(
        {"name": pd.Series(names, dtype=str), "estimate": estimates, "std_error": errors}
    )
