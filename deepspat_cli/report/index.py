"""The totals of `predict --total` through time, and the path of their centre of gravity."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from deepspat_cli.data import calendars
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.readers import names
from deepspat_cli.readers.labels import label
from deepspat_cli.report.canvas import BLUE, panels, png

MOST_BARS = 40
"""With more times, the limits are a band."""
MOST_SERIES = 10
MOST_TICKS = 12
TICK_LETTERS = 4
"""Longer labels, such as dates, are slanted."""


@png
def index_plot(table: pd.DataFrame, encoding: Encoding) -> Figure:
    """A row of panels for each response: its total, and each coordinate of its centre.

    The columns before `response` tell the totals apart. One is the axis, and the others give a
    line for each of their values.
    """
    labels = list(table.columns[: list(table).index("response")])
    along = _axis_column(labels, encoding)
    others = [name for name in labels if name != along]
    titles = {"total": "Total"} | {
        f"centre_{name}": f"Centre of gravity, {name}"
        for name in encoding.coords[:2]
        if table[f"centre_{name}"].notna().any()
    }
    positions, ticks = _positions(table, along, encoding)
    figure, axes = panels(len(encoding.responses), len(titles))
    for response, row in zip(encoding.responses, axes, strict=True):
        rows = table[table["response"] == response]
        series = list(rows.groupby(others, sort=False)) if others else [((), rows)]
        for number, (ax, (column, title)) in enumerate(zip(row, titles.items(), strict=True)):
            is_longitude = number == 1 and encoding.projection is not None
            for key, line in series[:MOST_SERIES]:
                values = line[[column, f"{column}_lower", f"{column}_upper"]].to_numpy().T
                if is_longitude:  # a centre that crosses the date line moves a little, not a turn
                    values = values - 360 * np.round((values[0] - rows[column].max()) / 360)
                name = ", ".join(f"{n} {label(v)}" for n, v in zip(others, key, strict=True))
                _draw(ax, positions[line.index], values, name)
            limits = ", with 95% limits" if rows[f"{column}_lower"].notna().any() else ""
            ax.set(title=title + limits, xlabel=along or "")
            _mark(ax, positions, ticks)
        row[0].set_ylabel(f"weighted sum of {response}")
        if (rows["total_lower"] >= 0).all():
            row[0].set_ylim(bottom=0)
        if others:
            shown = f"the first {MOST_SERIES} of {len(series)}" * (len(series) > MOST_SERIES)
            row[0].legend(title=shown, fontsize=8)
    return figure


def _axis_column(labels: list[str], encoding: Encoding) -> str | None:
    time = encoding.time and encoding.time.column
    preferred = [time, *names.TIME.among(labels), encoding.replicate, *labels]
    return next((name for name in preferred if name in labels), None)


def _positions(
    table: pd.DataFrame, column: str | None, encoding: Encoding
) -> tuple[Array, dict[float, str]]:
    """Where each row is along the axis and, unless those are plain numbers, what to write there."""
    if column is None:
        return np.zeros(len(table)), {0.0: ""}
    texts, axis = [label(value) for value in table[column]], encoding.time
    try:
        if not (axis and axis.origin and column == axis.column):
            return np.array(texts, dtype=float), {}
        positions = calendars.to_days(calendars.from_iso(texts, axis.calendar), axis)
    except ValueError:
        positions = pd.factorize(np.array(texts))[0]
    return positions, dict(zip(positions.tolist(), texts, strict=True))


def _draw(ax: Any, positions: Array, values: Array, name: str) -> None:
    """values: [3, times], the estimates and their limits."""
    estimate, lower, upper = values
    style = {"label": name} if name else {"color": BLUE}
    if len(positions) > MOST_BARS:
        (line,) = ax.plot(positions, estimate, linewidth=1, **style)
        ax.fill_between(positions, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    else:
        (line,) = ax.plot(positions, estimate, "o-", markersize=4, linewidth=1, **style)
        ax.vlines(positions, lower, upper, color=line.get_color(), alpha=0.5, linewidth=2)


def _mark(ax: Any, positions: Array, ticks: dict[float, str]) -> None:
    ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 7))
    if ticks:
        chosen = list(ticks)[:: -(-len(ticks) // MOST_TICKS)]
        texts = [ticks[position] for position in chosen]
        slanted = {"rotation": 40, "ha": "right"} if max(map(len, texts)) > TICK_LETTERS else {}
        ax.set_xticks(chosen, texts, **slanted)
    else:
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=not (positions % 1).any()))
