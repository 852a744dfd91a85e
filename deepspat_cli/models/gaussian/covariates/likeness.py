"""Covariates that others all but determine, so that the data cannot tell their effects apart."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.standard import Standard

ALIKE = 0.9
"""The share of its variance that the others explain: a variance inflation factor of ten."""
MOST_PARTNERS = 3
ROWS_PER_PARTNER, MOST_ROWS = 10, 5000
MOST_NAMED = 4


def partners(data: Dataset) -> dict[str, list[str]]:
    """For each such covariate among those that are numbers, the few that determine it."""
    numeric = data.take(slice(None, None, len(data) // MOST_ROWS + 1)).numeric_covariates()
    names = [name for name in data.encoding.covariates if name in numeric]
    if len(names) < 2:
        return {}
    columns = np.column_stack([numeric[name] for name in names])
    columns, most = Standard.of(columns)(columns), min(MOST_PARTNERS, len(data) // ROWS_PER_PARTNER)
    found = {name: _explaining(columns, number, most) for number, name in enumerate(names)}
    return {name: [names[k] for k in others] for name, others in found.items() if others}


def sentence(alike: dict[str, list[str]]) -> str:
    """Of some `partners`."""
    sets = {frozenset([name, *others]): [name, *others] for name, others in reversed(alike.items())}
    each = [" and ".join(f"'{name}'" for name in names) for names in reversed(sets.values())]
    more = f"; and {len(each) - MOST_NAMED} more sets" if len(each) > MOST_NAMED else ""
    return (
        f"Some covariates are too alike to be told apart: {'; '.join(each[:MOST_NAMED])}{more}. "
        "That does not harm the predictions. But they share one effect between them, and each can "
        "look unimportant because the others stand in for it."
    )


def _explaining(columns: Array, target: int, most: int) -> list[int]:
    """By forward selection among standardised `columns`. Empty if so many do not suffice."""
    chosen: list[int] = []
    while len(chosen) < most and columns[:, target].any():
        gains = (columns[:, target] @ columns) ** 2 / np.sum(columns**2, axis=0).clip(1e-9)
        gains[[target, *chosen]] = -1
        if gains.max() <= 0:
            break
        chosen.append(int(gains.argmax()))
        best = columns[:, chosen[-1]]
        columns = columns - np.outer(best, best @ columns) / (best @ best)
        if np.mean(columns[:, target] ** 2) <= 1 - ALIKE:
            return chosen
    return []
