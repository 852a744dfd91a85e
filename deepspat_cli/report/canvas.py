"""One look for all figures, drawn without a display and without pyplot's global state."""

from __future__ import annotations

import functools
import io
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec

import matplotlib
from matplotlib.figure import Figure

BLUE, PALE_BLUE, RED, GREY = "#1f6fb4", "#d3e3f2", "#d1342f", "#8a8f98"
STYLE: Any = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "text.parse_math": False,  # a column's name stays text
    "text.usetex": False,
}

Arguments = ParamSpec("Arguments")


def png(draw: Callable[Arguments, Figure]) -> Callable[Arguments, bytes]:
    """Make a function that draws a figure into one that gives its PNG."""

    @functools.wraps(draw)
    def rendered(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> bytes:
        content = io.BytesIO()
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # glyphs that the font lacks
            draw(*arguments, **keywords).savefig(content, format="png", dpi=120)
        return content.getvalue()

    return rendered


def panels(rows: int, columns: int, height: float = 3.4) -> tuple[Figure, Any]:
    """A figure, and its axes as a [rows, columns] array."""
    figure = Figure(figsize=(4.3 * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def grid_of(count: int, height: float = 3.4) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes, in rows of three, or of two where that leaves no hole."""
    columns = 2 if count == 4 else min(3, count)
    figure, axes = panels(-(-count // columns), columns, height)
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, list(axes.flat[:count])
