"""Figures over space: fields, and the warp itself. Of three coordinates they show two."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from deepspat_cli.data.dataset import Array
from deepspat_cli.report.canvas import BLUE, GREY, RED, panels, png

MOST_POINTS = 40_000
TITLE_WIDTH = 40


class Map(NamedTuple):
    title: str
    points: Array  # [N, D]
    values: Array  # [N]
    shape: tuple[int, ...] | None = None
    """If the points fill a grid: its sizes, the last running fastest."""
    colours: str = "viridis"
    limits: tuple[float, float] | None = None
    marked: Array | None = None
    """[D]: a reference site."""


class Mesh(NamedTuple):
    """Grid lines and sites in one space."""

    lines: Array  # [lines, points on each, D]
    sites: Array  # [S, D]


@png
def fields(rows: Sequence[Sequence[Map]], coords: Sequence[str]) -> Figure:
    figure, axes = panels(len(rows), max(map(len, rows)), _height(rows[0][0].points))
    for row, row_axes in zip(rows, axes, strict=True):
        for field, ax in zip(row, row_axes, strict=False):
            note = (_curve if len(coords) == 1 else _surface)(ax, field)
            ax.set(xlabel=coords[0], ylabel="".join(coords[1:2]))
            ax.set_title(
                "\n".join([*textwrap.wrap(field.title, TITLE_WIDTH), *filter(None, [note])])
            )
        for ax in row_axes[len(row) :]:
            ax.remove()
    return figure


@png
def warp(original: Mesh, warped: Mapping[str, Mesh], coords: Sequence[str], label: str) -> Figure:
    if len(coords) == 1:
        figure, [[ax]] = panels(1, 1)
        for title, mesh in warped.items():
            ax.plot(original.lines.ravel(), mesh.lines.ravel(), label=title)
        ax.set(xlabel=coords[0], ylabel=label)
        ax.legend()
        return figure
    meshes = {"Original space": original, **warped}
    figure, axes = panels(-(-len(meshes) // 3), min(3, len(meshes)), _height(original.sites) + 0.5)
    every = len(original.sites) // 3000 + 1
    for (title, mesh), ax in zip(meshes.items(), axes.flat, strict=False):
        ax.add_collection(LineCollection(list(mesh.lines[..., :2]), colors=GREY, linewidths=0.5))
        ax.scatter(
            *mesh.sites[::every, :2].T,
            s=np.clip(1500 / len(mesh.sites), 3, 14),
            color=BLUE,
            linewidths=0,
            zorder=2,
        )
        ax.set(title=title, aspect=_aspect(mesh.sites), xlabel=label)
        _sparse_ticks(ax, mesh.sites)
    for ax in axes.flat[len(meshes) :]:
        ax.remove()
    axes[0, 0].set(xlabel=coords[0], ylabel=coords[1])
    return figure


def _surface(ax: Any, field: Map) -> str:
    """Gives a note on which slice of a volume it shows."""
    note = ""
    low, high = field.limits or (None, None)
    style = {"cmap": field.colours, "vmin": low, "vmax": high}
    if field.shape and len(field.shape) > 1 and np.isfinite(field.points).all():
        heights = field.points[:: np.prod(field.shape[-2:]), -1]
        wanted = np.median(heights) if field.marked is None else field.marked[-1]
        level = np.abs(heights - wanted).argmin()
        x, y, values = (
            np.reshape(column, (-1, *field.shape[-2:]))[level]
            for column in (*field.points.T[:2], field.values)
        )
        if field.points.shape[1] == 3:
            note = f"at a third coordinate of {heights[level]:.3g}"
        drawn = ax.pcolormesh(x, y, values, shading="nearest", **style)
    else:
        every = len(field.values) // MOST_POINTS + 1
        size = np.clip(25_000 / len(field.values), 2, 60)
        x, y = field.points[::every, :2].T
        outline = {"linewidths": 0.25 * (size > 10), "edgecolors": GREY}  # white is a value too
        drawn = ax.scatter(x, y, c=field.values[::every], s=size, **outline, **style)
    if field.marked is not None:
        ax.plot(*field.marked[:2], "o", color=RED, markeredgecolor="white", markersize=7)
    ax.set_aspect(_aspect(field.points))
    ax.figure.colorbar(drawn, cax=ax.inset_axes([1.03, 0, 0.04, 1]))
    _sparse_ticks(ax, field.points)
    return note


def _curve(ax: Any, field: Map) -> str:
    order = np.argsort(field.points[:, 0])
    ax.plot(field.points[order, 0], field.values[order], "-" if field.shape else ".", color=BLUE)
    if field.marked is not None:
        ax.axvline(field.marked[0], color=RED, linewidth=1)
    return ""


def _sparse_ticks(ax: Any, points: Array) -> None:
    """Eastings have seven digits, and a tall map leaves them little room."""
    ax.ticklabel_format(useOffset=False, style="plain")
    narrow = _aspect(points) == "equal" and _proportion(points) > 1.5
    ax.locator_params(axis="x", nbins=2 if narrow else 4)


def _proportion(points: Array) -> float:
    sides = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    return sides[1] / sides[0] if len(sides) > 1 and sides[:2].all() else 0.0


def _aspect(points: Array) -> str:
    return "equal" if 0.15 < _proportion(points) < 6 else "auto"


def _height(points: Array) -> float:
    return float(np.clip(3.0 * _proportion(points) + 0.7, 2.2, 4.2))
