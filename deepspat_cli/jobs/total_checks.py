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
FOR_A_FAMILY = "Try another family or, for counts and amounts, `model.link: softplus`"
FOR_A_TRANSFORM = "In place of the transform, try a `model.family` such as gamma or tweedie"


def findings(rows: pd.DataFrame, encoding: Encoding) -> Iterator[Finding]:
    """Of a family: overall, and then for each time."""
    if not _are_amounts(rows):
        return
    yield (overall := _overall(*_ratio(rows, encoding), FOR_A_FAMILY))
    column = encoding.time.column if encoding.time else encoding.replicate
    if column in rows and not overall.doubtful:
        yield from _at_each_time(rows, str(column), encoding)


def of_a_transform(rows: pd.DataFrame, encoding: Encoding) -> Iterator[Finding]:
    """Most such data are never summed, so totals that agree are not mentioned."""
    if _are_amounts(rows):
        ratio, log_error = _ratio(rows, encoding)
        if abs(np.log(ratio)) > np.log(TOLERATED):
            yield _overall(ratio, log_error, FOR_A_TRANSFORM)


def _are_amounts(rows: pd.DataFrame) -> bool:
    if "observed" not in rows or (rows["observed"] < 0).any() or rows["mean"].sum() <= 0:
        return False
    return bool((rows["observed"] > 0).sum() >= LEAST_POSITIVE)


def _overall(ratio: float, log_error: float, cure: str) -> Finding:
    figures = f"the predicted means sum to {_told(ratio, log_error)} times the observed total."
    if abs(np.log(ratio)) <= np.log(TOLERATED):
        return Finding.sound(f"The totals agree: {figures}")
    if abs(np.log(ratio)) <= paired.CLEAR * log_error:
        return Finding.sound(f"The totals may be off, but chance could explain it: {figures}")
    return Finding.doubt(
        f"The totals are too {'high' if ratio > 1 else 'low'}: {figures} Do not publish sums or "
        f"areal means from this fit. {cure}, and look for a covariate that sets the largest values "
        "apart."
    )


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
        yield Finding.doubt(
            f"But that ratio is clearly off for {column} {_named(off)}, so "
            f"an index through time would be distorted. Put {column} in data.covariates and "
            "data.factors, if it is not there, and look at the largest values of those times."
        )
    else:
        each = [ratio for ratio, _ in ratios.values()]
        text = (
            f"For each {column} that ratio is from {min(each):.2f} to {max(each):.2f}, and none is "
            "clearly off."
        )
        if few := [cell(time) for time in sorted(set(rows[column]) - set(ratios))]:
            text += (
                f" This leaves out {column} {_named(few)}, with under {LEAST_POSITIVE} positive "
                "values."
            )
        yield Finding.sound(text)


def _named(times: list[str]) -> str:
    more = f" and {len(times) - MOST_NAMED:,} more" if len(times) > MOST_NAMED else ""
    return ", ".join(times[:MOST_NAMED]) + more


def _told(ratio: float, log_error: float) -> str:
    return f"{ratio:.2f} ± {ratio * log_error:.2f}"


def _ratio(rows: pd.DataFrame, encoding: Encoding) -> tuple[float, float]:
    """Of the predicted to the observed total, and the standard error of its log."""
    groups: Array = paired.neighbourhoods(places(rows, encoding))
    change = paired.change(rows["mean"].to_numpy(float), rows["observed"].to_numpy(float), groups)
    return 1 + change.value, change.std_error / (1 + change.value)
