"""Which rows are held out: at random, by site, by replicate, by a column, or in blocks of space."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError, RowsError
from deepspat_cli.geometry.tiles import tiles
from deepspat_cli.models.base import Holdout
from deepspat_cli.readers import Table
from deepspat_cli.spec.sections import Validation

BLOCKS_IN_A_FOLD = 4
LEAST_BLOCKS = 16


def column(validation: Validation | None) -> str | None:
    """The one whose groups are held out, if `by` names one."""
    return None if validation is None or validation.by in get_args(Holdout) else validation.by


def grouped(table: Table, validation: Validation | None) -> Dataset:
    """The rows of `table`, with their groups where validation is by a column."""
    if (name := column(validation)) is None:
        return table.data
    codes, _ = pd.factorize(table.frame.loc[table.kept, name])
    if (codes < 0).any():
        raise RowsError(
            f"validation.by: '{name}' is empty in a row; fill it in", (int(codes.argmin()),)
        )
    return replace(table.data, group=codes)


def unit(possible: Sequence[Holdout], validation: Validation) -> str:
    """What is held out: a column, or one of the things that a model finds `possible`."""
    by = validation.by or ("sites" if validation.blocks else possible[0])
    if by not in possible and not column(validation):
        raise InputError(f"validation.by is {by}; here it can be {' or '.join(possible)}")
    return by


def held_out(data: Dataset, validation: Validation, by: str, seed: int) -> list[Array]:
    """A mask of the rows for each fold, or one mask for a fraction."""
    folds = validation.folds or round(1 / min(validation.fraction or 1, 0.5))
    units = _units(data, validation, by, min(folds, 100))
    count, kind = units.max() + 1, "blocks" if validation.blocks else by
    kind = f"values of {by}" if column(validation) else kind
    rank = np.random.default_rng(seed).permutation(count)[units]
    if validation.fraction:
        if not 0 < (taken := round(validation.fraction * count)) < count:
            raise InputError(
                f"validation.fraction holds out {taken} of {count} {kind}; "
                "give one that leaves some on each side"
            )
        return [(rank < taken).any(axis=0)]
    if folds > count:
        raise InputError(f"validation.folds is {folds}, but there are {count} {kind}; lower it")
    return [(rank % folds == fold).any(axis=0) for fold in range(folds)]


@contextlib.contextmanager
def explaining_absent_levels(training: Dataset) -> Iterator[None]:
    """A model that refuses a factor's term cannot know that the level's rows were all held out."""
    try:
        yield
    except InputError as fault:
        for name, terms in training.covariate_terms().items():
            if name not in training.encoding.levels or f"'{name}." not in str(fault):
                continue
            counts = [int(term.sum()) for term in terms]
            counts.insert(0, len(training) - sum(counts))
            if 0 in counts:
                level = training.encoding.levels[name][counts.index(0)]
                raise InputError(
                    f"every row at which '{name}' is {level} is held out, so the effect of that "
                    "level cannot be fitted; merge it with another, leave its rows out with "
                    "data.missing, or hold out other rows"
                ) from None
        raise


def _units(data: Dataset, validation: Validation, by: str, folds: int) -> Array:
    """[1, N]: the unit of each row; or [2, N], for the two sites of a pair."""
    if data.group is not None:
        return np.unique(data.group, return_inverse=True)[1][None]
    if by in ("sites", "places") or validation.blocks:
        ends = [data.coords] if data.partner is None else [data.coords, data.partner]
        on_the_map = by == "places" or (validation.blocks and data.encoding.own_vertical)
        sites, index = distinct(
            np.vstack(ends)[:, : data.encoding.map_axes if on_the_map else None]
        )
        if validation.blocks:
            count = min(len(sites), max(LEAST_BLOCKS, BLOCKS_IN_A_FOLD * folds))
            index = tiles(sites, count)[index]
        return index.reshape(len(ends), -1)
    if by == "rows" or data.replicate is None:
        return np.arange(len(data))[None]
    return np.unique(data.replicate, return_inverse=True)[1][None]
