"""What a user should know before trusting a fit to extremes, in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.errors import InputError, log
from deepspat_cli.geometry.projection import place_name
from deepspat_cli.models.base import Finding
from deepspat_cli.models.extremes.margins.record import LEAST_VALUES

LEVEL = 0.05
"""Of each site's test of fit."""
SURPRISE = 0.01
"""So many failures are a warning if chance would give them less often than this."""
LARGEST_RELATIVE_SD = 0.5
"""Of the highest return level, against its height above the location."""
MOST_ZEROS = 0.1
NAMED_SITES = 5
TOLERANCE = 0.04
"""A smaller misfit of a coefficient changes no decision, however certain it is."""
RANK_BIAS = 1.5
"""Over the number of events: by so much the empirical coefficient of independent sites is low."""
STANDARD_ERRORS = 3.0
LASTING = "brown_resnick"
"""The one dependence that does not fade."""
MOST_TIED = 0.1
"""The share of the sites whose threshold may lie among their tied lowest values."""
TWINS = 0.02
"""Of the usual distance from a site to its nearest."""


class Cures(NamedTuple):
    """For a dependence that does not fit."""

    by_distance: str
    if_too_lasting: str
    """Where the data's weakens faster with the level than the model's."""
    if_too_fading: str


def refuse_poor_threshold(values: Array, level: float) -> None:
    """For `values` [T, S] that are to be censored below their quantile at this `level`."""
    lowest, counts = np.nanmin(values, axis=0), np.isfinite(values).sum(axis=0)
    usual = np.median(counts)
    if usual * (1 - level) < LEAST_VALUES:
        raise InputError(
            f"there are too few exceedances: a usual site has {usual:,.0f} values, of which "
            f"{usual * (1 - level):.0f} are above their {level:g} quantile, and a fit needs "
            f"{LEAST_VALUES}; lower model.threshold_quantile, use a longer record or, for block "
            "maxima, set model.type to max_stable"
        )
    _refuse_tied_highest(values, counts, level)
    ties = np.sum(values == lowest, axis=0) / counts
    if not (tied := ties > level).any():
        return
    needed = math.ceil(1000 * np.quantile(ties, 1 - MOST_TIED, method="higher") + 1) / 1000
    fault = (
        f"at {tied.sum()} of {len(tied)} sites the {level:g} quantile is among the tied lowest "
        f"values, as up to {ties.max():.1%} of a site's are {abs(lowest[ties.argmax()]):g}"
    )
    if tied.mean() <= MOST_TIED:
        log.warning(f"{fault}; those sites will seem less dependent on the others than they are")
        return
    raised = f"raise model.threshold_quantile to {needed:g} or more, " if needed < 1 else ""
    raise InputError(f"{fault}; {raised}keep a wetter model.season, or sum over longer steps")


def _refuse_tied_highest(values: Array, counts: Array, level: float) -> None:
    """As in the minima of rain, or with a gauge that overflows."""
    ties = np.sum(values == np.nanmax(values, axis=0), axis=0)
    tied = (ties > 1) & (ties >= (1 - level) * counts) & (ties < counts)
    if tied.mean() > MOST_TIED:
        raise InputError(
            f"at {tied.sum()} of {len(tied)} sites the {level:g} quantile is among the tied "
            "highest values, or with model.minima the lowest, so nothing passes it; lower "
            "model.threshold_quantile, or sum over longer steps"
        )


def of_margins(
    table: pd.DataFrame, sites: Array, encoding: Encoding, kind: str
) -> Iterator[Finding]:
    """From margins.parquet."""

    def named(chosen: pd.Series, worst_first: pd.Series) -> str:
        index = worst_first[chosen].sort_values().index
        places = [f"({place_name(sites[site], encoding)})" for site in index[:NAMED_SITES]]
        more = f" and {len(index) - NAMED_SITES} more" if len(index) > NAMED_SITES else ""
        return ", ".join(places) + more

    pooling = "" if kind.startswith("spatial") else f" `margins: spatial_{kind}` pools the sites."
    if (short := table["shape"].isna()).any():
        yield Finding.doubt(
            f"{_sites(short)} left out of the margins, for having fewer than {LEAST_VALUES} values "
            f"that differ: {named(short, table['n'])}. Ranks serve there in the dependence."
            + pooling
        )
    if "shape_borrowed" in table and (borrowed := table["shape_borrowed"]).any():
        yield Finding.doubt(
            f"At {borrowed.sum()} of {len(table)} sites the record is too short or too irregular "
            "to give a shape, which was drawn towards the network's: "
            f"{named(borrowed, table['n'])}. See `shape_borrowed` in margins.parquet.{pooling}"
        )
    if "zeros" in table and (dry := table["zeros"] > MOST_ZEROS * table["n"]).any():
        yield Finding.doubt(
            f"At {dry.sum()} of {len(table)} sites over {MOST_ZEROS:.0%} of the maxima are zero: "
            f"{named(dry, -table['zeros'])}. They count only as low values, so the return levels "
            "rest on the others. If zero means missing, list it in data.missing; otherwise take "
            "longer blocks."
        )
    level, relative_sd = _relative_sd(table)
    if (vague := relative_sd > LARGEST_RELATIVE_SD).any():
        yield Finding.doubt(
            f"`{level}` is hardly determined at {vague.sum()} of {len(table)} sites: "
            f"{named(vague, -relative_sd)}. Read it with `{level}_sd`.{pooling}"
        )
    failed, tested = table["p_value"] < LEVEL, table["p_value"].count()
    outcome = f"{failed.sum()} of {tested} sites fail the test of fit at the {LEVEL:.0%} level"
    if tested and bdtrc(failed.sum() - 1, tested, LEVEL) < SURPRISE:
        cure = "raise model.tail_quantile" if "exceedance_rate" in table else "take longer blocks"
        yield Finding.doubt(
            f"{outcome}, where chance would give about {LEVEL * tested:.0f}. The worst are "
            f"{named(failed, -table['anderson_darling'])}. Distrust their return levels; look for "
            f"faults in their records, keep one model.season, or {cure}."
        )
    elif tested:
        yield Finding.sound(f"The margins fit: {outcome}, which is no more than chance gives.")


def of_dependence(
    bands: pd.DataFrame, events: int, measure: str, unit: str | None, cure: str
) -> Iterator[Finding]:
    """From bands.parquet."""
    misfit, words = (bands["fitted"] - bands["empirical"]).abs(), measure.replace("_", " ")
    allowed = np.maximum(TOLERANCE + RANK_BIAS / events, STANDARD_ERRORS * bands["std_error"])
    if misfit.isna().all():
        return
    if not (misfit > allowed).any():
        yield Finding.sound(
            f"There are too few data to check the dependence: the {words} misses the data's by up "
            f"to {misfit.max():.3f} at some distance, which chance could explain."
            if misfit.max() > 2 * TOLERANCE
            else f"The dependence fits: at every distance the {words} is within "
            f"{misfit.max():.3f} of the data's, on average over the pairs."
        )
        return
    worst = bands.loc[misfit[misfit > allowed].idxmax()]
    yield Finding.doubt(
        f"The dependence does not fit: for sites {worst['from']:.3g} to {worst['to']:.3g} "
        f"{unit + ' ' if unit else ''}apart, the model's {words} is {worst['fitted']:.3f} and the "
        f"data's is {worst['empirical']:.3f} (± {worst['std_error']:.3f}). Simulated events will "
        f"have the wrong extent; {cure}."
    )


def of_levels(table: pd.DataFrame, cures: Cures) -> Iterator[Finding]:
    """From chi.parquet. A level with few exceedances has no standard error to go by."""
    table = table[table["exceedances"] >= LEAST_VALUES]
    if len(table) < 2:
        return
    excess, lowest, highest = table["fitted"] - table["empirical"], table.iloc[0], table.iloc[-1]
    courses = (
        f"from the {lowest['level']:.4g} quantile to the {highest['level']:.4g}, the mean chi(u) "
        f"goes from {lowest['empirical']:.2f} to {highest['empirical']:.2f} (± "
        f"{highest['std_error']:.2f}) in the data, and from {lowest['fitted']:.2f} to "
        f"{highest['fitted']:.2f} in the model"
    )
    misses = excess.abs() > np.maximum(TOLERANCE, STANDARD_ERRORS * table["std_error"])
    if not misses.any():
        outcome = "The model follows the dependence as events become rarer"
        if excess.abs().max() > 2 * TOLERANCE:
            outcome = "There are too few data to check how the dependence changes with the level"
        yield Finding.sound(f"{outcome}: {courses}.")
        return
    # Where the rarest events do not show the sign of the misfit, its trend does.
    is_too_lasting = excess.iloc[-1] > (0 if misses.iloc[-1] else excess.iloc[0])
    harm, cure = "understated", cures.if_too_fading
    if is_too_lasting:
        harm, cure = "overstated, and one somewhere understated", cures.if_too_lasting
    yield Finding.doubt(
        f"The dependence does not fit at every level: {courses}. The chance of a very rare event "
        f"everywhere at once will be {harm}; {cure}."
    )


def of_the_choice(selection: dict[str, Any]) -> Iterator[Finding]:
    """Of `dependence: auto`. Two kinds that both fade give much the same answers."""
    if not (chosen := selection.get("dependence")):
        return
    close = selection.get("not clearly worse")
    rivals = close.split(", ") if close else []
    if rivals and LASTING in (chosen, *rivals):
        rival = rivals[0] if chosen == LASTING else LASTING
        yield Finding.doubt(
            f"The data do not show whether the dependence lasts however rare an event is: {chosen} "
            f"was chosen, but {rival} is not clearly worse. The limits of `--areas` and `--joint` "
            f"do not allow for that, so fit with `model.dependence: {rival}` too, and report both."
        )
    else:
        course = "lasts however rare an event is" if chosen == LASTING else "fades in rarer events"
        yield Finding.sound(f"Held-out times chose the dependence {chosen}, which {course}.")


def of_twins(sites: Array, encoding: Encoding) -> Iterator[Finding]:
    """A cause of a dependence that does not fit. No model of extremes has a nugget."""
    from scipy.spatial import KDTree

    distances = KDTree(sites).query(sites, k=2)[0][:, 1]
    if (is_twin := distances < TWINS * np.median(distances)).any():
        yield Finding.doubt(
            f"{_sites(is_twin)} almost at the place of another, as at "
            f"({place_name(sites[distances.argmin()], encoding)}). The model takes their extremes "
            "to be nearly the same, so a difference between them can distort the whole dependence; "
            "keep one site of each such pair."
        )


def _relative_sd(table: pd.DataFrame) -> tuple[str, pd.Series]:
    """Of the level that is least certain."""
    location = table["location" if "location" in table else "threshold"]
    levels = [name for name in table if f"{name}_sd" in table]
    level = max(levels, key=lambda name: table[f"{name}_sd"].fillna(0).median())
    height = np.maximum((table[level] - location).abs(), table["scale"])
    return level, table[f"{level}_sd"] / height


def _sites(chosen: pd.Series | Array) -> str:
    return "1 site is" if chosen.sum() == 1 else f"{chosen.sum()} sites are"
