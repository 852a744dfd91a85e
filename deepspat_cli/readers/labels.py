"""Columns of labels: replicates, and the levels of factors."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data import calendars
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError
from deepspat_cli.io.numerals import BLANKS, NOT_NUMBERS, PLAIN
from deepspat_cli.readers.source import Source

QUANTITY = re.compile(r"[^\w\s]{0,2} ?\d[\d.,' ]*([eE][+-]?\d+)? ?(\W|°?[A-Za-z]{1,3})?|-?[Ii]nf")
"""A number, perhaps with a sign such as < or $ before it, or a unit after it."""


class LabelColumn(NamedTuple):
    codes: Array
    """[rows]: indexes into `names`; -1 where the label is missing."""
    names: list[str]

    def used(self) -> list[str]:
        """The names that occur, in natural order."""
        counts = np.bincount(self.codes + 1, minlength=len(self.names) + 1)[1:]
        return in_order(name for name, count in zip(self.names, counts, strict=True) if count)

    def among(self, known: Sequence[str]) -> Array:
        """[rows]: the index of each label in `known`, or -1."""
        index = {name: code for code, name in enumerate(known)}
        return np.array([*(index.get(name, -1) for name in self.names), -1])[self.codes]


def read_labels(source: Source, name: str) -> LabelColumn:
    try:
        codes, distinct = pd.factorize(source.frame[name])
    except TypeError:
        raise InputError(
            f"{source.name}: column '{name}' holds lists or records; choose one of single values"
        ) from None
    missing = {*BLANKS, *(label(code).lower() for code in source.options.missing_in(name))}
    texts = [None if (text := label(value)).lower() in missing else text for value in distinct]
    merged, names = pd.factorize(np.array(texts, dtype=object))
    return LabelColumn(np.append(merged, -1)[codes], list(names))


def label(value: Any) -> str:
    """One spelling for a value in every format: 2004.0 is 2004, and true is TRUE."""
    if isinstance(value, pd.Timestamp):
        return calendars.to_iso(np.array([value.to_datetime64()]))[0]
    text = unicodedata.normalize("NFC", str(value).strip())
    if text.lower() in ("true", "false"):
        return text.upper()
    return re.sub(r"^(-?\d+)\.0+$|^'([=+\-@].*)", r"\1\2", text)


def is_factor(source: Source, name: str) -> bool:
    """Whether a covariate holds levels, rather than numbers with perhaps some text among them."""
    column = source.frame[name]
    if name in source.options.factors or column.dtype.kind == "b":
        return True
    if column.dtype.kind in "iufM" or source.options.plane_axis(name) is not None:
        return False
    if isinstance(column.dtype, pd.CategoricalDtype):
        return name not in source.calendars
    cells = [cell for cell in read_labels(source, name).names if cell.lower() not in NOT_NUMBERS]
    quantities = sum(bool(QUANTITY.fullmatch(cell)) for cell in cells)
    return quantities < len(cells) / 2


def not_fitted(levels: Sequence[str]) -> str:
    """What a message says of a label that is none of a factor's `levels`."""
    return f"is not among the levels that were fitted: {', '.join(levels[:20])}"


def only_fitted_levels(name: str) -> str:
    """Why a time or a replicate that is a factor too cannot take a new value, and the cure."""
    return (
        f"As a factor, '{name}' has an effect only where it had data; leave out the other values "
        "or, to predict at them, fit again without it in data.covariates and data.factors"
    )


def look_alike(levels: Sequence[str]) -> tuple[str, str] | None:
    """Two levels that differ only in case, width, spacing or a final full stop."""
    seen: dict[str, str] = {}
    for level in levels:
        folded = "".join(unicodedata.normalize("NFKC", level).casefold().rstrip(".").split())
        if (first := seen.setdefault(folded, level)) != level:
            return first, level
    return None


def in_order(names: Iterable[str]) -> list[str]:
    def natural(name: str) -> tuple[Any, ...]:
        if re.match(PLAIN, name):
            return (0, float(name), name)
        parts = re.split(r"([0-9]{1,18})", name)
        return (1, [int(part) if index % 2 else part for index, part in enumerate(parts)], name)

    return sorted(names, key=natural)


def listed(texts: Iterable[str], known: Sequence[str]) -> list[str]:
    """The labels in an option's `texts`. Each is a list, unless it is a `known` label."""
    lists = ([text] if label(text) in known else text.split(",") for text in texts)
    return [label(word) for words in lists for word in words]
