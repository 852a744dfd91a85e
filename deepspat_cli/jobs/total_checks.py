"""Whether predicted amounts add up to the observed ones, at rows that a model did not fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from deepspat_cli.data.cells import cell
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.models.base import Finding
from deepspat_cli.predictive import paired
from deepspat_cli.runs.run import places

TOLERATED, TOLERATED_AT_ONE_TIME = 1.15, 1.3
"""The factors by which a total may be off."""
LEAST_POSITIVE = 10
"""Fewer values give no standard error to go by."""
CHANCE = 0.05
"""Of a false alarm, at all the times together."""
MOST_NAMED = 5


def findings(rows: pd.DataFrame, encoding: Encoding) -> Iterator[Finding]:
    """Overall, and then for each time."""
    if (rows["observed"] < 0).any() or (rows["observed"] > 0).sum() < LEAST_POSITIVE:
        return
    ratio, log_error = _ratio(rows, encoding)
    figures = f"the predicted means sum to {_told(ratio, log_error)} times the observed total."
    if abs(np.log(ratio)) <= np.log(TOLERATED):
        yield Finding.sound(f"The totals agree: {figures}")
    elif abs(np.log(ratio)) <= paired.CLEAR * log_error:
        yield Finding.sound(f"The totals may be off, but chance could explain it: {figures}")
    else:
        yield Finding.doubt(
            f"The totals are too {'high' if ratio > 1 else 'low'}: {figures} Do not publish sums "
            "or areal means from this fit. Try another family or, for counts and amounts, "
            "`model.link: softplus`, and look for a covariate that sets the largest values apart."
        )
        return
    column = encoding.time.column if encoding.time else encoding.replicate
    if column in rows:
        yield from _at_each_time(rows, str(column), encoding)


def _at_each_time(rows: pd.DataFrame, column: str, encoding: Encoding) -> Iterator[Finding]:
    ratios = {
        time: _ratio(some, encoding)
        for time, some in rows.groupby(column)
        if (some["observed"] > 0).sum() >= LEAST_POSITIVE
    }
    if len(ratios) < 2:
        return
    clear = ndtri(1 - CHANCE / 2 / len(ratios))
    off = [
        f"{cell(time)} ({_told(ratio, log_error)})"
        for time, (ratio, log_error) in ratios.items()
        if abs(np.log(ratio)) > max(np.log(TOLERATED_AT_ONE_TIME), clear * log_error)
    ]
    if off:
        more = f" and {len(off) - MOST_NAMED} more" if len(off) > MOST_NAMED else ""
        yield Finding.doubt(
            f"But that ratio is clearly off for {column} {', '.join(off[:MOST_NAMED])}{more}, so "
            f"an index through time would be distorted. Put {column} in data.covariates and "
            "data.factors, if it is not there, and look at the largest values of those times."
        )
    else:
        each = [ratio for ratio, _ in ratios.values()]
        yield Finding.sound(
            f"For each {column} that ratio is from {min(each):.2f} to {max(each):.2f}, and none is "
            "clearly off."
        )


def _told(ratio: float, log_error: float) -> str:
    return f"{ratio:.2f} ± {ratio * log_error:.2f}"


def _ratio(rows: pd.DataFrame, encoding: Encoding) -> tuple[float, float]:
    """Of the predicted to the observed total, and the standard error of its log."""
    groups: Array = paired.neighbourhoods(places(rows, encoding))
    change = paired.change(rows["mean"].to_numpy(float), rows["observed"].to_numpy(float), groups)
    return 1 + change.value, change.std_error / (1 + change.value)
