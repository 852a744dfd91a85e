"""Empirical variograms, with the fitted one and by direction."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from deepspat_cli.report.canvas import RED, panels, png

BINS = 14
REACH = 0.6
"""The quantile of the distances up to which it is drawn. Beyond, few rows make all the pairs."""
LEAST_PAIRS = 20
DIRECTIONS = {0: "#1f6fb4", 45: "#3aa17e", 90: "#d9962b", 135: "#8d62b8"}


@png
def before_and_after(pairs: dict[str, pd.DataFrame], distance: str, warped: str) -> Figure:
    """From each response's `Fitted.semivariances`, with the labels of the two axes."""
    figure, axes = panels(len(pairs), 2)
    for (response, table), (left, right) in zip(pairs.items(), axes, strict=True):
        _variogram(left, table, prefix="")
        _variogram(right, table, prefix="warped_")
        top = max(ax.get_ylim()[1] for ax in (left, right))
        left.set(title="Before the warp", xlabel=distance, ylabel=f"semivariance of {response}")
        right.set(title="After the warp", xlabel=warped)
        for ax in (left, right):
            ax.set(xlim=(0, None), ylim=(0, top))
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels))
    return figure


def _variogram(ax: Any, pairs: pd.DataFrame, prefix: str) -> None:
    distance = pairs[f"{prefix}distance"]
    near = pairs[distance <= distance.quantile(REACH)].assign(lag=distance)
    # Narrower bins near zero, where the curve bends most and kriging depends on it most.
    near["bin"] = np.ceil(BINS * (near["lag"] / max(near["lag"].max(), 1e-300)) ** 0.7)
    overall = _binned(near, least=min(LEAST_PAIRS, len(near) // BINS))
    ax.plot(overall["lag"], overall["empirical"], "ko", markersize=4, label="data", zorder=3)
    ax.plot(overall["lag"], overall["fitted"], color=RED, linewidth=2, label="fitted", zorder=2)
    if f"{prefix}direction" not in near:
        return
    sector = 45 * (np.round(near[f"{prefix}direction"] / 45) % len(DIRECTIONS))
    for angle, colour in DIRECTIONS.items():
        bins = _binned(near[(sector == angle) & (near["lag"] > 0)], LEAST_PAIRS)
        style = {"color": colour, "linewidth": 0.9, "zorder": 1}
        ax.plot(bins["lag"], bins["empirical"], label=f"{angle}°", **style)


def _binned(pairs: pd.DataFrame, least: int) -> pd.DataFrame:
    bins = pairs.groupby("bin")
    return bins[["lag", "empirical", "fitted"]].mean()[bins.size() >= least]
