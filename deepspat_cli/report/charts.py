"""Figures that are not maps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.base import ReturnCurve
from deepspat_cli.report.canvas import BLUE, GREY, PALE_BLUE, RED, grid_of, panels, png

COMPARED = ("rmspe", "crps", "coefficient_error", "pairwise_log_likelihood", "gradient_score")
MOST_RUNS = 60
LEGEND_LINE = 0.18
"""In inches."""


class AxisLabels(NamedTuple):
    distance: str
    warped_distance: str
    measure: str


@png
def training(history: pd.DataFrame) -> Figure:
    """Stages minimise different objectives, so each is measured from its own end."""
    height = max(3.0, LEGEND_LINE * (history["stage"].nunique() + 1))
    figure, [[left, right]] = panels(1, 2, height)
    for stage, steps in history.groupby("stage", sort=False):
        left.plot(steps["step"], steps["objective"] - steps["objective"].min(), ".-", label=stage)
        right.plot(steps["step"], steps["gradient_norm"], ".-")
    for ax, label in ((left, "objective above the stage's least"), (right, "gradient norm")):
        ax.set_yscale("symlog", linthresh=0.1)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set(xlabel="step", ylabel=label, ylim=(0, None))
    figure.legend(loc="outside right upper", fontsize=8)
    return figure


@png
def calibration(pits: dict[str, Array]) -> Figure:
    """From each response's predicted probabilities of falling below its held-out values."""
    figure, [[left, right]] = panels(1, 2, height=3.2)
    levels = np.linspace(0, 1, 101)
    right.plot([0, 1], [0, 1], "--", color=GREY)
    left.axhline(1, linestyle="--", color=GREY)
    for pit in pits.values():
        left.hist(pit, bins=20, range=(0, 1), density=True, histtype="step", linewidth=1.5)
        right.plot(np.quantile(np.abs(2 * pit - 1), levels), levels)
    left.set(xlabel="predicted probability below the observation", ylabel="density")
    right.set(xlabel="nominal level of the interval", ylabel="share of observations covered")
    right.legend(right.lines[1:], list(pits))
    return figure


@png
def axis_warp(axis: Array, warped: Array, name: str, warped_name: str) -> Figure:
    figure, [[ax]] = panels(1, 1)
    ax.plot(axis[[0, -1]], axis[[0, -1]], "--", color=GREY, label="no warp")
    ax.plot(axis, warped, color=BLUE, label="fitted")
    ax.set(xlabel=name, ylabel=warped_name)
    ax.legend()
    return figure


@png
def return_levels(curves: dict[str, ReturnCurve], response: str) -> Figure:
    """By title."""
    figure, axes = grid_of(len(curves), height=3.0)
    for (title, curve), ax in zip(curves.items(), axes, strict=True):
        ax.fill_between(curve.periods, curve.lower, curve.upper, color=PALE_BLUE)
        ax.plot(curve.periods, curve.levels, color=BLUE)
        ax.plot(curve.observed_periods, curve.observed, "k.", markersize=4)
        ax.set(title=title, xlabel=f"return period, {curve.unit}s", ylabel=response, xscale="log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    return figure


@png
def against_distance(
    pairs: pd.DataFrame, bands: pd.DataFrame | None, lags: Array, curve: Array, labels: AxisLabels
) -> Figure:
    figure, [[left, right]] = panels(1, 2)
    shown = pairs.iloc[:: len(pairs) // 20_000 + 1]
    style = {"s": np.clip(3000 / len(shown), 1.5, 16), "alpha": np.clip(3000 / len(shown), 0.2, 1)}
    for ax, name in ((left, "distance"), (right, "warped_distance")):
        ax.scatter(shown[name], shown["empirical"], color=GREY, linewidths=0, **style)
        ax.set(xlabel=getattr(labels, name), ylabel=f"empirical {labels.measure}")
    if bands is not None:
        middles, errors = (bands["from"] + bands["to"]) / 2, 2 * bands["std_error"]
        left.errorbar(
            middles, bands["empirical"], errors, fmt="ko", markersize=4, label="data, by band"
        )
        left.plot(middles, bands["fitted"], color=RED, label="fitted, by band")
        left.legend()
    right.plot(lags, curve, color=RED, label="fitted")
    right.sharey(left)
    right.legend()
    return figure


@png
def against_level(table: pd.DataFrame) -> Figure:
    """From chi.parquet. Each step along the axis makes an event so many times rarer."""
    figure, [[ax]] = panels(1, 1)
    rarity, chi, reach = 1 / (1 - table["level"]), table["empirical"], 2 * table["std_error"]
    ax.fill_between(rarity, (chi - reach).clip(0), (chi + reach).clip(upper=1), color=PALE_BLUE)
    ax.plot(rarity, chi, "o-", color=BLUE, markersize=4, label="data")
    ax.plot(rarity, table["fitted"], color=RED, label="fitted")
    ax.set(xlabel="quantile u", ylabel="mean chi(u)", xscale="log", ylim=(0, None))
    ax.set_xticks(rarity, [f"{level:.4g}" for level in table["level"]], rotation=45)
    ax.minorticks_off()
    ax.legend()
    return figure


def comparison(table: pd.DataFrame) -> bytes | None:
    measures = [name for name in COMPARED if name in table]
    return _dots(table.head(MOST_RUNS), measures) if measures else None


@png
def _dots(table: pd.DataFrame, measures: list[str]) -> Figure:
    figure, [axes] = panels(1, len(measures), height=1.2 + 0.28 * len(table))
    labels = table["run"]
    if table["response"].nunique() > 1:
        labels = labels + ": " + table["response"].fillna("")
    for ax, measure in zip(axes, measures, strict=True):
        errors = 2 * table.get(f"{measure}_gap_se", np.nan)
        ax.errorbar(table[measure], range(len(table)), xerr=errors, fmt="o", color=BLUE)
        if f"{measure}_gap" in table:
            for best in table.loc[table[f"{measure}_gap"] == 0, measure]:
                ax.axvline(best, linestyle="--", color=GREY, linewidth=1)
        ax.set(xlabel=measure, ylim=(len(table) - 0.5, -0.5))
        ax.set_yticks(range(len(table)), labels if ax is axes[0] else [""] * len(table))
        ax.grid(axis="y", color="#e4e6ea")
    return figure
