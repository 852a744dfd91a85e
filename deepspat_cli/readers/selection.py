"""Which values of a column or a NetCDF coordinate `data.select` keeps."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd

from deepspat_cli.data import calendars
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError
from deepspat_cli.io.numerals import PLAIN
from deepspat_cli.readers.dates import holds_dates, read_dates
from deepspat_cli.readers.labels import label, read_labels
from deepspat_cli.readers.numbers import read_numbers
from deepspat_cli.readers.options import Choice, Range
from deepspat_cli.readers.source import Source

MIDNIGHT = "0000-01-01T00:00:00"
"""Completes a year, a month or a day to its first moment."""
SINGLE_PRECISION = 1e-7
"""The relative error of a float32, by which a stored 0.1 may miss a range that ends at 0.1."""


class NoMatchError(InputError):
    """A choice in `data.select` matches no row."""


def selected(
    source: Source, name: str, wanted: Choice | list[Choice], is_part: bool = False
) -> Array:
    """[rows]: whether column `name` has a wanted value. Refuses a choice that matches nothing.

    is_part: the source is one of several files, so one choice that matches is enough.
    """
    choices = wanted if isinstance(wanted, list) else [wanted]
    options = source.options
    numeric = source.frame[name].dtype.kind in "iuf" and name != options.time
    if not numeric and _are_periods(choices) and holds_dates(source, name):
        column = read_dates(source, name)
        codes, values = column.codes, calendars.to_iso(column.dates)
        matches = [_in_period(values, choice) for choice in choices]
    elif source.frame[name].dtype.kind in "iuf" or any(isinstance(c, Range) for c in choices):
        codes, values = pd.factorize(read_numbers(source, name))
        cyclic = options.geographic and name == options.coords[0]
        matches = [_near(values, choice, cyclic) for choice in choices]
    else:
        codes, names = read_labels(source, name)
        values = np.array(names, dtype=object)
        matches = [values == label(choice) for choice in choices]
    chosen = np.any(matches, axis=0)
    for choice, match in zip(choices, matches, strict=True):
        if not (chosen if is_part else match).any():
            shown = f"{{{choice}}}" if isinstance(choice, Range) else repr(choice)
            raise NoMatchError(
                f"{source.name}: no '{name}' matches {shown} in data.select; it has {_some(values)}"
            )
    return np.append(chosen, False)[codes]


def _ends(choice: Choice) -> tuple[object, object]:
    return (choice.min, choice.max) if isinstance(choice, Range) else (choice, choice)


def _are_periods(choices: list[Choice]) -> bool:
    ends = [str(end) for choice in choices for end in _ends(choice) if end is not None]
    return all(calendars.ISO.fullmatch(end) or re.fullmatch(r"\d{4}", end) for end in ends)


def _in_period(dates: Array, choice: Choice) -> Array:
    """A year, a month or a day stands for the whole of it."""
    first, last = (str(end or "").replace(" ", "T") for end in _ends(choice))
    full = [date + MIDNIGHT[len(date) :] for date in dates]
    return np.array([first <= date and date[: len(last)] <= last for date in full], dtype=bool)


def _near(values: Array, choice: Choice, cyclic: bool) -> Array:
    if not all(end is None or re.match(PLAIN, str(end)) for end in _ends(choice)):
        return np.zeros(len(values), dtype=bool)
    if not isinstance(choice, Range):
        return _rounding_to(values, str(choice), cyclic)
    low = -np.inf if choice.min is None else float(choice.min)
    high = np.inf if choice.max is None else float(choice.max)
    single = (values.astype(np.float32) == values) & (values % 1 != 0)
    slack = np.where(single, SINGLE_PRECISION * np.abs(values), 0)
    if cyclic and high - low < 360:
        return (values + slack - low) % 360 <= (high - low) % 360 + 2 * slack
    return (low <= values + slack) & (values - slack <= high)


def _rounding_to(values: Array, number: str, cyclic: bool) -> Array:
    """The value that equals `number`, or else the only one that rounds to it, within 1%."""
    gaps = values - float(number)
    gaps = np.abs((gaps + 180) % 360 - 180 if cyclic else gaps)
    if (gaps == 0).any() or not np.isfinite(float(number)):
        return gaps == 0
    last_digit = 10.0 ** min(int(Decimal(number).as_tuple().exponent), 0)
    close = gaps <= min(last_digit / 2, abs(float(number)) / 100)
    return close & (close.sum() == 1)


def _some(values: Array) -> str:
    texts = [f"{value:.7g}" if isinstance(value, float) else value for value in np.sort(values)]
    return ", ".join(texts if len(texts) <= 30 else [*texts[:5], "...", *texts[-2:]]) or "no values"
