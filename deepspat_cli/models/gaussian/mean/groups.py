"""A random intercept for each level of a column of `data.groups`, such as each vessel.

The effects of the levels are independent and normal, with the variance `group_variance.<column>`.
Those of the fitted levels are a penalised term of the mean. Nothing is known of any other level, so
its effect is part of the noise of an observation, and is no error of the map.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.errors import InputError
from deepspat_cli.models.gaussian.mean.smooth import BasisTerm
from deepspat_cli.models.gaussian.mean.term import Term
from deepspat_cli.models.gaussian.standard import Scales
from deepspat_cli.runtime import resources
from deepspat_cli.training.parameters import Values

MOST_EFFECTS = 2000
"""Of all groups and responses. Every step of a fit takes a time that grows as their square."""
COPIES = 40
"""Of the design's columns and of their Gram matrix. A fit of 10,000 rows with 500 levels raised
the peak memory by about so many."""


class Levels(NamedTuple):
    """An indicator for each of the `labels`."""

    column: str
    labels: list[str]

    @classmethod
    def of(cls, column: str, data: Dataset) -> Levels:
        """Those that these rows have. A level that is held out whole is thus a new one."""
        labels, codes = data.encoding.groups[column], np.unique(data.members_of(column))
        return cls(column, [labels[code - 1] for code in codes if code])

    @property
    def names(self) -> list[str]:
        return [f"{self.column}.{label}" for label in self.labels]

    @property
    def shares(self) -> Array:
        return np.ones(len(self.labels))

    def at(self, data: Dataset) -> Array:
        return 1.0 * (self.numbers(data)[:, None] == np.arange(len(self.labels)))

    def numbers(self, data: Dataset) -> Array:
        """[N]: the place of each row's level among the `labels`, or -1."""
        places = {label: place for place, label in enumerate(self.labels)}
        of_codes = [places.get(label, -1) for label in data.encoding.groups.get(self.column, [])]
        return np.array([-1, *of_codes])[data.members_of(self.column)]


def term_of(column: str, data: Dataset, scales: Scales) -> BasisTerm:
    return BasisTerm(Levels.of(column, data), f"group_variance.{column}", scales)


def unexplained(terms: Sequence[Term], values: Values, data: Dataset) -> Array:
    """[N]: the variance of the effects of those levels that the `terms` do not have."""
    variance = np.zeros(len(data))
    for term in terms:
        if isinstance(term, BasisTerm) and isinstance(term.functions, Levels):
            variance += float(values[term.variance]) * (term.functions.numbers(data) < 0)
    return variance


def check(data: Dataset) -> None:
    """Refuse a group whose variance these training rows cannot tell."""
    for column in data.encoding.groups:
        labels = Levels.of(column, data).labels
        if len(labels) == 1:
            raise InputError(
                f"data.groups: '{column}' has only one level, {labels[0]}, in the rows that are "
                "fitted, so its effect cannot be told from the intercept; remove it from "
                "data.groups, or fit rows of several levels"
            )
        if len(labels) == len(data):
            raise InputError(
                f"data.groups: '{column}' has a different level in every row, so its effects "
                "cannot be told from the noise; remove it, or name a column whose levels repeat"
            )


def memory(data: Dataset) -> int:
    """The bytes that the effects add to a fit. It refuses more than can be held."""
    counts = {name: len(Levels.of(name, data).labels) for name in data.encoding.groups}
    effects = sum(counts.values()) * len(data.encoding.responses)
    needed = 8 * COPIES * effects * (int(np.isfinite(data.values).sum()) + effects)
    if effects > MOST_EFFECTS:
        limit = f"a model can have {MOST_EFFECTS:,} effects, counting each level for each response"
    elif effects and needed > resources.memory():
        limit = (
            f"with {len(data):,} rows they need about {needed / 2**30:,.1f} GiB of memory, of "
            f"which {resources.memory() / 2**30:,.1f} GiB are allotted"
        )
    else:
        return needed
    largest = max(counts, key=counts.__getitem__)
    raise InputError(
        f"data.groups: '{largest}' has {counts[largest]:,} levels, and {limit}; merge some "
        "levels, keep fewer with data.select, or remove it from data.groups"
    )
