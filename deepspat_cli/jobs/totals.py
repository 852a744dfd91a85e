"""--total: the table of the weighted sum over each layer of the targets, and its warnings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.cells import counted
from deepspat_cli.data.columns import free_name
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import log
from deepspat_cli.jobs.centres import cartesian, centre_columns
from deepspat_cli.jobs.layers import Labels, title
from deepspat_cli.jobs.summed_rows import SummedRows
from deepspat_cli.models.base import Breakdown, Columns, Fitted
from deepspat_cli.runtime import progress

TOTALS = {"total": "mean", "total_sd": "sd", "total_lower": "lower", "total_upper": "upper"}
"""Each is the sum of the weights times this result for the weighted mean."""
NOTABLE_SHARE = 0.1
"""Of a total or of its weights. Extrapolated targets that have so much get a warning."""
SLIGHT_SHARE = 0.01
"""Of a total. Most grids have a few cells beyond the data's covariates, which add less."""
DOMINANCE = 3.0
"""Targets dominate a total if their share of it is so many times their share of the weights."""


class Extrapolated(NamedTuple):
    """The extrapolated targets of one total."""

    of_total: float
    of_weights: float
    targets: int
    labels: Labels

    @property
    def is_notable(self) -> bool:
        return max(self.of_total, self.of_weights) >= NOTABLE_SHARE


def totals(fitted: Fitted, summed: SummedRows) -> pd.DataFrame:
    """A row for each response, within each layer."""
    responses, places = fitted.encoding.responses, cartesian(summed.data)
    blocks, averages, extrapolated = [], [], []
    is_far = np.zeros(len(summed.data), dtype=bool)
    for done, (labels, rows) in enumerate(summed.layers, 1):
        size = summed.weights[rows].sum()
        found = fitted.breakdown(summed.data.take(rows), summed.weights[rows] / size, places[rows])
        columns = {name: size * found.average[of_mean] for name, of_mean in TOTALS.items()}
        columns |= centre_columns(found, places[rows], fitted.encoding)
        shares = _shares_extrapolated(found)
        block = pd.DataFrame({"response": responses, **columns})
        block = block.assign(points=len(rows), weight=size, share_extrapolated=shares)
        for name, value in reversed(labels.items()):
            block.insert(0, free_name(name, block), value)
        blocks.append(block)

        averages.append(found.average)
        is_far[rows] = found.extrapolated
        of_weights, count = found.average["share_extrapolated"][0], found.extrapolated.sum()
        for response, share in zip(responses, shares, strict=True):
            named = labels | ({"response": response} if len(responses) > 1 else {})
            extrapolated.append(Extrapolated(share, of_weights, count, named))
        progress.report("totals", done, len(summed.layers), "totals")

    table = pd.concat(blocks, ignore_index=True)
    _warn_of_extrapolation(extrapolated)
    _remark(table, fitted, averages)
    if any(one.of_total >= SLIGHT_SHARE or one.is_notable for one in extrapolated):
        for doubt in fitted.covariate_ranges.doubts(summed.data.take(is_far), len(is_far)):
            log.warning("%s", doubt)
    return table


def _shares_extrapolated(breakdown: Breakdown) -> Array:
    """[P]. Parts count by their size, so that the share lies between 0 and 1 whatever the signs."""
    sizes = np.abs(breakdown.parts)
    whole = sizes.sum(axis=0)
    return (sizes[breakdown.extrapolated].sum(axis=0) / np.where(whole > 0, whole, 1)).clip(max=1)


def _warn_of_extrapolation(each: list[Extrapolated]) -> None:
    notable = [one for one in each if one.is_notable]
    dominated = [one for one in notable if one.of_total >= DOMINANCE * one.of_weights]
    if not (chosen := dominated or notable):
        return
    worst = max(chosen, key=lambda one: one.of_total)
    others = f" The same holds for {counted(len(chosen) - 1, 'other total')}." * (len(chosen) > 1)
    fault = "is dominated by a few" if dominated else "rests in part on"
    log.warning(
        f"the total{title(worst.labels, ' for ')} {fault} extrapolated targets: "
        f"{worst.of_total:.0%} of it comes from {counted(worst.targets, 'target')} with "
        f"{100 * worst.of_weights:.3g}% of the weight.{others} The model knows little there but "
        "its trend. `predict` without --total marks them as `extrapolated`; check their "
        "coordinates, times and covariates, or leave them out with --mask or a weight of 0"
    )


def _remark(table: pd.DataFrame, fitted: Fitted, averages: list[Columns]) -> None:
    results = {name: np.array([each[name] for each in averages]) for name in TOTALS.values()}
    for doubt in fitted.doubts_about(results):
        log.warning("%s", doubt)
    if blank := int(table[f"centre_{fitted.encoding.coords[0]}"].isna().sum()):
        log.info(
            f"the centre of gravity is left empty for {counted(blank, 'total')}, as it has no "
            "meaning where predictions are negative"
        )
