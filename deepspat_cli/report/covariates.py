"""Figures of the covariates' effects and importance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from deepspat_cli.data.dataset import Array
from deepspat_cli.predictive.paired import CLEAR
from deepspat_cli.report.canvas import BLUE, GREY, PALE_BLUE, grid_of, panels, png

MOST_TICKS = 300
LONGEST_LABEL = 16


@png
def effects(curves: Mapping[str, pd.DataFrame], seen: Mapping[str, Array], label: str) -> Figure:
    """By covariate, on one scale. `seen` has the fitted values of those that are numbers."""
    figure, axes = grid_of(len(curves), height=2.7)
    for (name, curve), ax in zip(curves.items(), axes, strict=True):
        if name in seen:
            _curve(ax, curve, seen[name])
        else:
            _levels(ax, curve)
        ax.set(xlabel=name, ylabel=label)
        if ax is not axes[0]:
            ax.sharey(axes[0])
    axes[0].autoscale(axis="y")
    return figure


def _curve(ax: Any, curve: pd.DataFrame, seen: Array) -> None:
    ax.fill_between(curve["value"], curve["lower"], curve["upper"], color=PALE_BLUE)
    ax.plot(curve["value"], curve["mean"], color=BLUE)
    ticks = seen[:: len(seen) // MOST_TICKS + 1]
    ticks = ticks[(curve["value"].min() <= ticks) & (ticks <= curve["value"].max())]
    ax.plot(ticks, np.full(len(ticks), 0.02), "|", color=GREY, transform=ax.get_xaxis_transform())


def _levels(ax: Any, curve: pd.DataFrame) -> None:
    places = np.arange(len(curve))
    ax.vlines(places, curve["lower"], curve["upper"], color=BLUE, linewidth=1.5)
    ax.plot(places, curve["mean"], "o", color=BLUE, markersize=4)
    labels = [level[:LONGEST_LABEL] for level in curve["level"]]
    ax.set_xticks(places, labels, rotation=30, horizontalalignment="right")
    ax.set_xlim(-0.5, len(curve) - 0.5)


@png
def importance(tables: Mapping[str, pd.DataFrame]) -> Figure:
    """By response, each with its rows in order."""
    height = 1.0 + 0.25 * max(map(len, tables.values()))
    figure, [axes] = panels(1, len(tables), height)
    for (response, table), ax in zip(tables.items(), axes, strict=True):
        places, errors = range(len(table)), CLEAR * table["importance_sd"]
        ax.axvline(0, linestyle="--", color=GREY, linewidth=1)
        ax.errorbar(table["importance"], places, xerr=errors, fmt="o", color=BLUE)
        ax.set_yticks(places, table["covariate"] + np.where(table["alike"].isna(), "", " *"))
        ax.set(xlabel=f"rise in the CRPS of {response}", ylim=(len(table) - 0.5, -0.5))
    return figure
