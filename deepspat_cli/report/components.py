"""The figure of a model's components, in which maps and curves stand side by side."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from deepspat_cli.data.dataset import Array
from deepspat_cli.report import maps
from deepspat_cli.report.canvas import BLUE, GREY, grid_of, png
from deepspat_cli.report.maps import Chart, Map


class Curves(NamedTuple):
    title: str
    time_label: str
    times: Array  # [T], numbers or dates
    values: Array  # [T, curves]
    names: Sequence[str] = ()
    """For a legend. Without them the curves share one colour."""
    scales: Array | None = None
    """[T]: of each time, which are drawn beneath."""


@png
def figure(panels: Sequence[Map | Curves], chart: Chart) -> Figure:
    drawn, axes = grid_of(len(panels))
    for panel, ax in zip(panels, axes, strict=True):
        if isinstance(panel, Map):
            maps.draw(ax, panel, chart, chart.globe(panel.points))
        else:
            _curves(ax, panel)
    return drawn


def _curves(ax: Any, curves: Curves) -> None:
    if curves.scales is not None:
        cells = ax.get_subplotspec().subgridspec(2, 1, height_ratios=(2, 1))
        ax.remove()
        ax, lowest = cells.subplots(sharex=True)
        lowest.plot(curves.times, curves.scales, color=GREY, linewidth=0.8)
        lowest.set(ylabel="scale of the time", ylim=(0, None))
    else:
        lowest = ax
    if curves.names:
        ax.legend(ax.plot(curves.times, curves.values, linewidth=0.9), curves.names, fontsize=7)
    else:
        alpha = max(0.25, curves.values.shape[1] ** -0.5)
        ax.plot(curves.times, curves.values, color=BLUE, linewidth=0.9, alpha=alpha)
    ax.set_title(textwrap.fill(curves.title, maps.TITLE_WIDTH))
    lowest.set_xlabel(curves.time_label)
    if curves.times.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        lowest.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
