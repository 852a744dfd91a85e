"""What a user should know before trusting a fit to extremes, in plain words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from deepspat_cli.data.dataset import Array, Encoding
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


def _relative_sd(table: pd.DataFrame) -> tuple[str, pd.Series]:
    """Of the level that is least certain."""
    location = table["location" if "location" in table else "threshold"]
    levels = [name for name in table if f"{name}_sd" in table]
    level = max(levels, key=lambda name: table[f"{name}_sd"].fillna(0).median())
    height = np.maximum((table[level] - location).abs(), table["scale"])
    return level, table[f"{level}_sd"] / height


def _sites(chosen: pd.Series) -> str:
    return "1 site is" if chosen.sum() == 1 else f"{chosen.sum()} sites are"
