"""Whether a family suits the data: its residuals, and its means against what was observed."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from deepspat_cli.data.dataset import Array
from deepspat_cli.report.canvas import BLUE, GREY, RED, panels, png
from deepspat_cli.report.page import Section
from deepspat_cli.report.scene import Scene
from deepspat_cli.report.sections.predictions import unfitted_rows

BINS, LEAST_IN_A_BIN = 12, 15
MOST_POINTS = 4000
REACH = 1e-6
"""A level is kept this far from 0 and 1, so that a wild value stays on the page."""


def quantile_residuals(scene: Scene) -> Section | None:
    table, kind = _rows(scene)
    if table is None:
        return None
    residuals = ndtri(table["pit"].to_numpy(float).clip(REACH, 1 - REACH))
    caption = (
        f"Of {kind} rows: the normal score of each value's predicted level, drawn at random among "
        "the levels that a count or a zero covers. If the family suits the data they are standard "
        "normal, whatever the prediction. Ends that bend away from the dashes ask for a family "
        "with more dispersion."
    )
    image = _residuals(residuals, (table["mean"] / table["effort"]).to_numpy(float))
    return Section("Randomised quantile residuals", caption, image=image)


def reliability(scene: Scene) -> Section | None:
    table, kind = _rows(scene)
    if table is None:
        return None
    effort, name = scene.encoding.effort, scene.responses[0]
    label = f"{name} / {effort.column}" if effort else name
    caption = (
        f"The {kind} rows, grouped by their predicted mean. If the predictions can be taken at "
        "face value, each group's observed mean is on the dashes. Bars reach two standard errors."
    )
    return Section("Reliability", caption, image=_reliability(binned(table), label))


def binned(rows: pd.DataFrame) -> pd.DataFrame:
    """For groups of equal size: `predicted`, `observed` and `std_error`, for one unit of effort."""
    count = int(np.clip(len(rows) // LEAST_IN_A_BIN, 1, BINS))
    rank = (rows["mean"] / rows["effort"]).rank(method="first") - 1
    group = rank * count // len(rows)
    sums = rows[["mean", "observed", "effort"]].groupby(group).sum()
    observed = sums["observed"] / sums["effort"]
    squares = ((rows["observed"] - rows["effort"] * group.map(observed)) ** 2).groupby(group).sum()
    columns = {"predicted": sums["mean"], "observed": sums["observed"], "std_error": squares**0.5}
    return pd.DataFrame(columns).div(sums["effort"], axis=0)


def _rows(scene: Scene) -> tuple[pd.DataFrame | None, str]:
    """With `mean`, `observed`, `pit` and `effort`. None unless the model has a family."""
    table, kind = unfitted_rows(scene)
    if table is None or not scene.family:
        return None, kind
    amounts = 1.0
    if effort := scene.encoding.effort:
        amounts = table[effort.key]
    return table[["mean", "observed", "pit"]].assign(effort=amounts).astype(float), kind


@png
def _residuals(residuals: Array, means: Array) -> Figure:
    figure, [[left, right]] = panels(1, 2, height=3.4)
    expected = ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    left.axline((0, 0), slope=1, linestyle="--", color=GREY)
    left.plot(expected, np.sort(residuals), ".", color=BLUE, markersize=3)
    left.set(xlabel="standard normal quantile", ylabel="residual")

    ordered = residuals[np.argsort(means, kind="stable")]
    rank, some = np.linspace(0, 1, len(ordered)), slice(None, None, len(means) // MOST_POINTS + 1)
    right.scatter(rank[some], ordered[some], s=5, color=BLUE, alpha=0.4, linewidths=0)
    count = int(np.clip(len(ordered) // (4 * LEAST_IN_A_BIN), 1, BINS))
    middles = [part.mean() for part in np.array_split(rank, count)]
    for level in (0.1, 0.5, 0.9):
        right.axhline(ndtri(level), linestyle="--", color=GREY)
        quantiles = [np.quantile(part, level) for part in np.array_split(ordered, count)]
        right.plot(middles, quantiles, ".-", color=RED)
    right.set(
        xlabel="rank of the predicted mean", ylabel="residual, with its 10, 50 and 90% points"
    )
    return figure


@png
def _reliability(bins: pd.DataFrame, label: str) -> Figure:
    figure, [[ax]] = panels(1, 1, height=3.6)
    ends = bins["predicted"].agg(["min", "max"])
    ax.plot(ends, ends, "--", color=GREY)
    ax.errorbar(bins["predicted"], bins["observed"], 2 * bins["std_error"], fmt="o", color=BLUE)
    ax.set(xlabel=f"predicted {label}", ylabel=f"observed {label}")
    return figure
