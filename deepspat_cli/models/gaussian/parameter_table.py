"""parameters.parquet, for the leading model of a Gaussian run."""

from __future__ import annotations

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.predictive.curves import Line, Power
from deepspat_cli.training.curvature import delta_method


def parameter_table(candidate: Candidate) -> pd.DataFrame:
    estimate = candidate.estimate
    fitted = estimate.parameters.table(estimate.raw, estimate.covariance)
    derived = [_derived(candidate), _trend(candidate), _powers(candidate)]
    table = pd.concat([fitted, *derived], ignore_index=True)
    if candidate.solver.options.transform not in (None, "none"):
        table["transformed"] = table["name"].isin(_on_a_transformed_scale(candidate))
    return table


def marking_penalised(table: pd.DataFrame, process: Process) -> pd.DataFrame:
    """With a column for the weights of any cycles, varying coefficients and nonlinear trend. They
    are many, and one alone means little."""
    terms = [part.term for part in process.present.values() if part.term]
    columns = [name for term in terms for name in term.names]
    names = [f"beta{suffix}.{column}" for suffix in process.suffixes for column in columns]
    return table.assign(penalised=table["name"].isin(names)) if names else table


def _derived(candidate: Candidate) -> pd.DataFrame:
    estimate, parameters = candidate.estimate, candidate.estimate.parameters

    def derived(raw: Array) -> dict[str, float]:
        values = parameters.constrain(raw)
        each = (part.derived(values) for part in estimate.process.covariance)
        return {name: number for numbers in each for name, number in numbers.items()}

    values, errors = delta_method(
        lambda raw: np.array(list(derived(raw).values())),
        estimate.raw,
        parameters.reported,
        estimate.covariance,
    )
    return _table(list(derived(estimate.raw)), values, errors)


def _trend(candidate: Candidate) -> pd.DataFrame:
    process, trend = candidate.estimate.process, candidate.estimate.trend
    offset, scaling = process.mean.in_data_units(process.scales.values)
    errors = np.sqrt(np.diag(scaling @ trend.covariance @ scaling.T))
    return _table(process.trend_names, offset + scaling @ trend.beta, errors)


def _powers(candidate: Candidate) -> pd.DataFrame:
    """Those of a logarithm or a Box-Cox transform."""
    powers = {}
    for suffix, transform in zip(
        candidate.estimate.process.suffixes, candidate.transforms, strict=True
    ):
        if isinstance(transform.curve, Power):
            powers[f"transform_power{suffix}"] = transform.curve.power
            powers[f"transform_shift{suffix}"] = transform.curve.shift
    return _table(list(powers), np.array(list(powers.values())), np.full(len(powers), np.nan))


def _on_a_transformed_scale(candidate: Candidate) -> list[str]:
    process, names = candidate.estimate.process, []
    betas = np.reshape(process.trend_names, (len(process.suffixes), -1))
    scaled = [each.name for each in process.parameters() if each.in_response_units]
    for suffix, trend, transform in zip(process.suffixes, betas, candidate.transforms, strict=True):
        if not isinstance(transform.curve, Line):
            names += [*trend, *(name for name in scaled if name.endswith(suffix))]
    return names


def _table(names: list[str], estimates: Array, errors: Array) -> pd.DataFrame:
    return pd.DataFrame(
        {"name": pd.Series(names, dtype=str), "estimate": estimates, "std_error": errors}
    )
