"""--time A..B: a range, spelt out as the times that it holds at the data's own step."""

import re
from collections.abc import Sequence

import numpy as np

from deepspat_cli.data import calendars
from deepspat_cli.data.dataset import Array, TimeAxis
from deepspat_cli.data.time_steps import TimeStep, step_of
from deepspat_cli.errors import InputError
from deepspat_cli.readers.options import Data
from deepspat_cli.readers.targets import YEAR, read_times

SEPARATOR = ".."
MOST_TIMES = 1_000_000
"""In one range: over a century of hours."""
YEAR_AND_MONTH = re.compile(r"\d{4}[-/.]\d\d?")


def has_range(times: Sequence[str]) -> bool:
    return any(SEPARATOR in text for text in times)


def spelt_out(times: Sequence[str], axis: TimeAxis, record: Array, options: Data) -> list[str]:
    """`times` with each range replaced by its times, at the step of the times in `record`.

    A time that is given twice, as by ranges that overlap, keeps its first place.
    """
    step, parts = step_of(record, axis), []
    for text in times:
        if SEPARATOR in text:
            parts.append(_in_range(text, step, axis, options))
        else:
            parts.append(read_times([text], axis, options))
    return list(dict.fromkeys(_texts(np.concatenate(parts), axis)))


def _in_range(text: str, step: TimeStep | None, axis: TimeAxis, options: Data) -> Array:
    ends = [end.strip() for end in text.split(SEPARATOR)]
    if len(ends) != 2 or not all(ends) or "..." in text:
        example = "1..365" if axis.origin is None else "2005-01-01..2005-12-31"
        raise InputError(f"--time {text}: give a first and a last time, as in --time {example}")
    first, last = _span(ends[0], axis, options)[0], _span(ends[1], axis, options)[1]
    if last < first:
        raise InputError(f"--time {text} runs backwards; write --time {ends[1]}..{ends[0]}")
    if step is None:
        raise InputError(
            f"--time {text}: the data's times have no regular step for a range to follow; list "
            "the times with commas between them, or give them in a column of --at"
        )
    if (count := (last - first) / step.length) > MOST_TIMES:
        raise InputError(
            f"--time {text} holds about {count:,.0f} times at the data's step, which is too many "
            f"for memory; shorten the range to at most {MOST_TIMES:,}"
        )
    times = step.between(first, last)
    if not len(times):
        nearby = step.between(first - 1.5 * step.length, last + 1.5 * step.length)
        around = _texts(np.r_[nearby[nearby < first][-1:], nearby[nearby > last][:1]], axis)
        raise InputError(
            f"--time {text} holds no time at the data's step, which passes from "
            f"{' to '.join(around)}; widen the range, or list the times with commas between them"
        )
    return times


def _span(end: str, axis: TimeAxis, options: Data) -> tuple[float, float]:
    """The first and last moments that one end names. A year, month or day stands for all of it."""
    is_year = bool(axis.origin and YEAR.fullmatch(end))
    start = read_times([f"{end}-01" if is_year else end], axis, options)
    if axis.origin is None or ":" in end:
        return start[0], start[0]
    if is_year or YEAR_AND_MONTH.fullmatch(end):
        month = calendars.months(calendars.from_days(start, axis))
        following = calendars.month_starts(month + (12 if is_year else 1), axis)
        return start[0], following[0] - calendars.INSTANT
    if "T" in _texts(start, axis)[0]:  # a time of day with no colon, by data.date_format
        return start[0], start[0]
    return start[0], start[0] + 1 - calendars.INSTANT


def _texts(times: Array, axis: TimeAxis) -> list[str]:
    if axis.origin is None:
        return [f"{time:.15g}" for time in times]
    return calendars.to_iso(calendars.from_days(times, axis)).tolist()
