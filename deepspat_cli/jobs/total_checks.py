"""Whether predicted amounts add up to the observed ones, at rows that a model did not fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from deepspat_cli.data.cells import cell
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.models.base import Finding, Model
from deepspat_cli.models.gaussian.matched_totals import GREATEST_FACTOR, LEAST_POSITIVE
from deepspat_cli.predictive import paired
from deepspat_cli.runs.run import places

TOLERATED, TOLERATED_AT_ONE_TIME = 1.15, 1.3
"""The factors by which a total may be off."""
CHANCE = 0.05
"""Of a false alarm, at all the times together."""
MOST_NAMED = 5
OF_ALL_SUMS = "Do not publish sums or areal means from this fit."
OF_SOME_SUMS = (
    "Predictions are scaled to make up for that, so a total over all the sampled ground holds, but "
    "one over a part of it may not."
)
FOR_A_TRANSFORM = "In place of the transform, try a `model.family` such as gamma or tweedie"


def findings(
    rows: pd.DataFrame, encoding: Encoding, model: Model, are_left_out: bool
) -> Iterator[Finding]:
    """Of a family: overall, and then for each time.

    are_left_out: whether the rows are the fit's own, whose means are from before any matching.
    """
    if not _are_amounts(rows):
        return
    (ratio, log_error), cure = _ratio(rows, encoding), "Try another family"
    if getattr(model, "link", None) == "log":
        cure += ", or `model.link: softplus` with `model.totals: matched`"
    is_hurdle = "presence" in rows  # only its amount is scaled, and its presence may be at fault
    is_matched = are_left_out and getattr(model, "totals", None) == "matched" and not is_hurdle
    is_mended = is_matched and max(ratio, 1 / ratio) < GREATEST_FACTOR
    yield (overall := _overall(ratio, log_error, cure, is_mended))
    column = encoding.time.column if encoding.time else encoding.replicate
    if column in rows and (is_mended or not overall.doubtful):
        yield from _at_each_time(rows, str(column), encoding, is_matched)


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


def _overall(ratio: float, log_error: float, cure: str, is_mended: bool = False) -> Finding:
    figures = f"the predicted means sum to {_told(ratio, log_error)} times the observed total."
    if abs(np.log(ratio)) <= np.log(TOLERATED):
        return Finding.sound(f"The totals agree: {figures}")
    if abs(np.log(ratio)) <= paired.CLEAR * log_error:
        text = f"The totals may be off, but chance could explain it: {figures}"
        return Finding.sound(text + " Predictions are scaled to make up for that." * is_mended)
    return Finding.doubt(
        f"The totals are too {'high' if ratio > 1 else 'low'}: {figures} "
        f"{OF_SOME_SUMS if is_mended else OF_ALL_SUMS} {cure}, and look for a covariate that sets "
        "the largest values apart."
    )


def _at_each_time(
    rows: pd.DataFrame, column: str, encoding: Encoding, is_matched: bool
) -> Iterator[Finding]:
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
        cure = f"Put {column} in data.covariates and data.factors, and look"
        if encoding.time_factor:
            cure = "Predictions are scaled to make up for that, but look" if is_matched else "Look"
        yield Finding.doubt(
            f"But that ratio is clearly off for {column} {_named(off)}, which would distort an "
            f"index through time. {cure} at the largest values of those times."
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
