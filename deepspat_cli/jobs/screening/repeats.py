"""Which values are copies, as a join of tables or a second download leaves them.

Two measurements in one cell of place and time differ by their noise. Equal ones thus say that
there is no noise, and a few are enough to drive the nugget to zero. But rounded values and counts
can be equal by chance, so ties are taken for copies only where chance does not explain them.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import pdtrc

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.geometry.neighbors import Index

SIGNIFICANCE = 1e-3
EXCESS = 3.0
"""Of the ties over those that chance would give, which is only roughly known."""
SAME_PLACE, NEIGHBOUR = 0.03, 6
"""Places are one if they are this share of the way to that neighbour, as after rounding."""
NEARER, LIKELIEST_TIE = 10.0, 0.7
"""Sites so close share a rounded value so many times as often as any two, up to a limit."""
MOST_PLACES_SEARCHED = 100_000
FEW_DIGITS = 1e-3
LEAST_ROUNDED, MOST_DECIMALS = 5, 6
"""It takes so many different values beside their rounding, since a few may be so by chance."""
CROWDED = 5
"""So many different values in a cell show its noise, and may tie by a rounding of its own."""


def copies(data: Dataset, always: bool) -> Array:
    """[N, P]: whether each value is a copy of an earlier one. With `always`, every tie is."""
    places, place = distinct(data.places)
    is_copy = _copies_at(place, data, always, is_exact=True)
    if (merged := _merged(places)).max() + 1 < len(places):
        rest = replace(data, values=np.where(is_copy, np.nan, data.values))
        is_copy |= _copies_at(merged[place], rest, always, is_exact=False)
    return is_copy


def _copies_at(place: Array, data: Dataset, always: bool, is_exact: bool) -> Array:
    """is_exact: rows that share a `place` [N] have the same coordinates, and not just near ones."""
    is_copy = np.zeros(data.values.shape, dtype=bool)
    if place.max() + 1 == len(data):
        return is_copy
    depth = data.coords[:, data.encoding.map_axes :]
    occasion = _numbered(place, depth, data.time, data.replicate, data.effort, data.membership)
    if occasion.max() + 1 == len(data):
        return is_copy
    cell = _numbered(occasion, data.covariates, data.variance_covariates, data.error_sd)
    censoring = np.zeros(is_copy.shape) if data.censoring is None else data.censoring
    for p, values in enumerate(data.values.T):
        seen, single = np.isfinite(values), _in_single_precision(_rounded_alike(values, occasion))
        rows = pd.DataFrame({"cell": occasion, "value": single, "side": censoring[:, p]})[seen]
        # Covariates tell rows apart, unless no value at all differs with them, as after a join.
        if not rows.drop_duplicates()["cell"].is_unique:
            rows["cell"] = cell[seen]
        is_tied = rows.duplicated()
        if is_tied.any() and (always or _are_beyond_chance(rows, is_exact)):
            is_copy[seen, p] = is_tied
    return is_copy


def _numbered(*keys: Array | None) -> Array:
    """[N]: a number that rows share if they are alike in all the `keys` that there are."""
    return distinct(np.column_stack([key for key in keys if key is not None]))[1]


def _rounded_alike(values: Array, cell: Array) -> Array:
    """[N]: with one value in a `cell`, if all that differ in theirs do so by one rounding."""
    by_cell = pd.Series(values).groupby(cell)
    low, high = by_cell.transform("min").to_numpy(), by_cell.transform("max").to_numpy()
    differs = (low < high) & np.isfinite(values)
    ends = np.array([low[differs], high[differs]])
    for decimals in range(MOST_DECIMALS + 1):
        is_near = np.ptp(ends, axis=0) < 0.501 / 10**decimals
        is_round = ends == ends.round(decimals)
        if (is_near & is_round.any(axis=0)).all() and len(set(ends[is_round])) >= LEAST_ROUNDED:
            return np.where(differs, low, values)
    return values


def _in_single_precision(values: Array) -> Array:
    """A copy may have passed through it. But values that differ only in their last digits stay."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    is_fine_enough = np.nanstd(values) > FEW_DIGITS * np.nanmax(np.abs(values))
    return single if is_fine_enough else values


def _merged(places: Array) -> Array:
    """[S]: a number that `places` share if they are all but one."""
    if not NEIGHBOUR < len(places) <= MOST_PLACES_SEARCHED:
        return np.arange(len(places))
    near = Index(places).nearest(places, NEIGHBOUR + 1)
    distances = np.linalg.norm(places[near] - places[:, None], axis=2)
    is_same = distances <= SAME_PLACE * distances[:, -1:]
    first = np.where(is_same, near, len(places)).min(axis=1)
    return np.unique(first, return_inverse=True)[1]


def _are_beyond_chance(rows: pd.DataFrame, is_exact: bool) -> bool:
    """Ties among censored values, or in a pile at an end such as zeros, are to be expected."""
    once = rows.drop_duplicates()
    ends = once["value"].agg(["min", "max"])
    piles = [end for end in ends if (once["value"] == end).sum() > 1]
    telling = rows[~rows["value"].isin(piles) & (rows["side"] == 0) & ~_is_crowded(rows)]
    ties = _pairs(telling, "cell", "value")
    if once["cell"].is_unique:  # no two measurements in a cell ever differ
        chance, count = _chance_of_a_tie(once), len(rows) - len(once)
        if is_exact:
            return ties > 0 or chance**count < SIGNIFICANCE
        return min(NEARER * chance, LIKELIEST_TIE) ** min(ties, count) < SIGNIFICANCE
    if ties == 0:
        return False
    pairs = _pairs(telling, "cell")
    expected = pairs * _chance_of_a_tie(telling) * _closeness(telling, differing=pairs - ties)
    return ties > EXCESS * expected and pdtrc(ties - 1, expected) < SIGNIFICANCE


def _is_crowded(rows: pd.DataFrame) -> pd.Series:
    """Whether each row's cell has many different values, of which some stand only once."""
    stands_once = ~rows.duplicated(keep=False)
    is_varied = rows.groupby("cell")["value"].transform("nunique") >= CROWDED
    return is_varied & stands_once.groupby(rows["cell"]).transform("any")


def _pairs(rows: pd.DataFrame, *shared: str) -> int:
    """How many pairs of `rows` are alike in the `shared` columns."""
    counts = rows.groupby(list(shared)).size()
    return int((counts * (counts - 1) // 2).sum())


def _chance_of_a_tie(rows: pd.DataFrame) -> float:
    """Between rows of different cells."""
    pairs = len(rows) * (len(rows) - 1) // 2 - _pairs(rows, "cell")
    return (_pairs(rows, "value") - _pairs(rows, "cell", "value")) / max(pairs, 1)


def _closeness(rows: pd.DataFrame, differing: int) -> float:
    """How many times nearer in rank the `differing` pairs in a cell are than any two rows."""
    if not differing:
        return 1.0
    ranks = rows["value"].rank()
    by_cell = ranks.groupby(rows["cell"])
    within = (by_cell.size() ** 2 * by_cell.var(ddof=0)).sum() / differing
    return max(1.0, float(np.sqrt(2 * ranks.var() / within)))
