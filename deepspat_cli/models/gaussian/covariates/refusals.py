"""Covariates that no trend can use, and too few rows for one."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.cells import counted
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError
from deepspat_cli.models.gaussian.observations import Observations

SPARE_ROWS = 5
"""How many more rows than unshrunk coefficients each response needs."""
LEAST_FOR_A_FOREST = 4
"""Sites."""
LEAST_COPIED = 10
"""Distinct values. Fewer may agree by chance."""


def check(trend: str | None, observations: Observations) -> None:
    data = observations.data
    _check_rows(observations)
    for response, values in zip(data.encoding.responses, data.values.T, strict=True):
        seen = data.take(np.isfinite(values))
        _check_each_covariate(seen, response, values[np.isfinite(values)])
        if trend == "forest" and len(distinct(seen.places)[0]) < LEAST_FOR_A_FOREST:
            raise InputError(
                f"model.trend: forest needs '{response}' at {LEAST_FOR_A_FOREST} sites or more, as "
                "it predicts each from the others; set model.trend to linear"
            )
    terms = observations.mean.names
    for column in np.flatnonzero(observations.redundant_terms()):
        p, term = divmod(column, len(terms))
        raise InputError(
            f"the covariate '{terms[term]}' is constant, or a combination of "
            f"{', '.join(terms[:term])}, where '{data.encoding.responses[p]}' is observed; "
            "remove it from data.covariates"
        )


def _check_rows(observations: Observations) -> None:
    responses = observations.data.encoding.responses
    needed = observations.fixed_design.shape[1] // len(responses) + SPARE_ROWS
    measured = observations.response[observations.censoring == 0]
    counts = np.bincount(measured, minlength=len(responses))
    besides = " besides censored ones" if observations.censoring.any() else ""
    for response, count in zip(responses, counts, strict=True):
        if count < needed:
            raise InputError(
                f"'{response}' has {counted(count, 'usable row')}{besides}, and the model needs "
                f"at least {needed}; add data or remove covariates"
            )


def _check_each_covariate(data: Dataset, response: str, values: Array) -> None:
    numeric = data.numeric_covariates()
    for name in filter(numeric.__contains__, data.encoding.covariates):
        if not np.ptp(numeric[name]):
            raise InputError(
                f"the covariate '{name}' is constant, at {numeric[name][0]:.6g}, where "
                f"'{response}' is observed, so it can explain nothing; remove it from "
                "data.covariates"
            )
        is_varied = len(np.unique(values)) >= LEAST_COPIED
        if is_varied and abs(np.corrcoef(numeric[name], values)[0, 1]) > 1 - 1e-9:
            raise InputError(
                f"the covariate '{name}' is a copy of the response '{response}', perhaps in "
                "another unit, so nothing is left to predict; remove it from data.covariates"
            )
