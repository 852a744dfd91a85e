"""Faults in where the rows are, which a fit would survive and be the worse for."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from deepspat_cli.data.cells import counted
from deepspat_cli.data.columns import as_text
from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.geometry.projection import place_name
from deepspat_cli.models.base import Finding
from deepspat_cli.readers import Table

MOST_STRAYS, STRAY_SHARE = 10, 0.05
"""More sites than either are a second region, and no slip."""
STRAY_DISTANCE = 3.0
"""From the box of all the others, in its longest sides."""
LEAST_SITES = 8
CROWDED = 3.0
"""The mean number of rows in one cell of place, time and replicate. Duplicates give two."""
MOST_ROWS_TRIED = 50_000
"""For the search of a column that tells rows apart."""


def findings(table: Table, name: str) -> Iterator[Finding]:
    """Of the usable rows of the file `name`."""
    if table.data.partner is None:
        yield from _stray_sites(table, name)
        yield from _crowded_sites(table, name)


def _stray_sites(table: Table, name: str) -> Iterator[Finding]:
    data = table.data
    sites, site = distinct(data.places)
    if not len(strays := _far_from_the_rest(sites)):
        return
    rows = np.flatnonzero(np.isin(site, strays))
    numbers = ", ".join(table.row_numbers(rows[:MOST_STRAYS]))
    subject = f"row {numbers} is" if len(rows) == 1 else f"rows {numbers} are"
    yield Finding.doubt(
        f"In {name}, {subject} far from all other sites, at "
        f"{place_name(data.coords[rows[0]], data.encoding)}. That squeezes the rest into a corner "
        "of the domain, and spoils the warp. Correct the coordinates, or remove the row."
    )


def _far_from_the_rest(sites: Array) -> Array:
    if len(sites) < LEAST_SITES:
        return np.empty(0, dtype=int)
    outermost_first = np.argsort(-np.abs(sites - np.median(sites, axis=0)).max(axis=1))
    inner = sites[outermost_first[MOST_STRAYS:]]
    corners = [inner.min(axis=0), inner.max(axis=0)] if len(inner) else []
    outer = np.vstack([sites[outermost_first[:MOST_STRAYS]], *corners])
    for count in range(int(np.clip(STRAY_SHARE * len(sites), 1, MOST_STRAYS)), 0, -1):
        suspects, rest = outer[:count], outer[count:]
        low, high = rest.min(axis=0), rest.max(axis=0)
        beyond = np.maximum(low - suspects, suspects - high).max(axis=1)
        if beyond.min() > STRAY_DISTANCE * (high - low).max():
            return outermost_first[:count]
    return np.empty(0, dtype=int)


def _crowded_sites(table: Table, name: str) -> Iterator[Finding]:
    data = table.data
    cells, cell = distinct(np.column_stack([data.coords, *data.occasions]))
    if len(data) < CROWDED * len(cells):
        return
    columns = _telling_apart(table, cell)
    hint = f" {' or '.join(map(repr, columns))} would tell them apart." if columns else ""
    yield Finding.doubt(
        f"In {name}, {len(data):,} rows share {counted(len(cells), 'site')}, and the spec has no "
        f"column to tell a site's rows apart, so their differences are all taken for noise.{hint} "
        "Unless they are repeated measurements, give their time as data.time, their depth in "
        "data.coords, or their label as data.replicate."
    )


def _telling_apart(table: Table, cell: Array) -> list[str]:
    """The columns in which a cell's rows differ, and that repeat themselves between cells."""
    frame, encoding = table.frame[table.kept].head(MOST_ROWS_TRIED), table.data.encoding
    telling = []
    for name in frame.columns.drop([*encoding.coords, *encoding.responses], errors="ignore"):
        codes, values = pd.factorize(as_text(frame[name]))
        different = len(distinct(np.c_[cell[: len(frame)], codes])[0])
        if different == len(frame) and len(values) <= len(frame) / 2:
            telling.append(str(name))
    return telling[:3]
