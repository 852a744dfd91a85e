"""Figures over space: fields, and the warp itself. Of three coordinates they show slices."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from deepspat_cli.data.dataset import Array
from deepspat_cli.report.canvas import BLUE, GREY, RED, grid_of, panels, png
from deepspat_cli.report.globe import Globe

MOST_POINTS = 40_000
TITLE_WIDTH = 40
SLICES = 3


class Chart(NamedTuple):
    """How the user's coordinates are put on paper."""

    labels: Sequence[str]
    on_sphere: bool = False

    def globe(self, *points: Array) -> Globe | None:
        """The part of the Earth that holds all the `points`, each [N, D]."""
        joined = np.vstack(points)
        return Globe.around(joined[np.isfinite(joined).all(axis=1)]) if self.on_sphere else None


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
    dots: tuple[Array, Array] | None = None
    """The points [S, D] and the values [S] of some sites, to draw on a surface within `limits`."""

    @property
    def is_grid(self) -> bool:
        return len(self.shape or ()) > 1 and bool(np.isfinite(self.points).all())

    def slices(self) -> list[Map]:
        """Of a volume: a grid's first, middle and last levels, or equal shares of other points."""
        if self.points.shape[1] < 3:
            return [self]
        heights = self.points[:, 2]
        if self.is_grid:
            levels = np.quantile(heights, np.linspace(0, 1, SLICES), method="lower")
            return [self._part(heights == level) for level in np.unique(levels)]
        bounds = np.quantile(heights, np.arange(1, SLICES) / SLICES, method="lower")
        band = np.searchsorted(bounds, heights)
        return [self._part(band == number) for number in np.unique(band)]

    def one_level(self) -> Map:
        """A grid in a volume is cut at its reference site, or half way up."""
        if not self.is_grid or self.points.shape[1] < 3:
            return self
        heights = self.points[:, 2]
        wanted = np.median(heights) if self.marked is None else self.marked[2]
        return self._part(heights == heights[np.abs(heights - wanted).argmin()])

    def _part(self, chosen: Array) -> Map:
        shape = self.shape[-2:] if self.shape and self.is_grid else None
        return self._replace(points=self.points[chosen], values=self.values[chosen], shape=shape)


class Mesh(NamedTuple):
    """Grid lines and sites in one space."""

    lines: Array  # [lines, points on each, D]
    sites: Array  # [S, D]


@png
def fields(rows: Sequence[Sequence[Map]], chart: Chart) -> Figure:
    globe = chart.globe(*(field.points for row in rows for field in row))
    figure, axes = panels(len(rows), max(map(len, rows)), _height(rows[0][0].points, globe))
    for row, row_axes in zip(rows, axes, strict=True):
        for field, ax in zip(row, row_axes, strict=False):
            draw(ax, field, chart, globe)
        for ax in row_axes[len(row) :]:
            ax.remove()
    return figure


def draw(ax: Any, field: Map, chart: Chart, globe: Globe | None) -> None:
    field, labels = field.one_level(), chart.labels
    ax.set(xlabel=labels[0], ylabel="".join(labels[1:2]))
    title = textwrap.wrap(field.title, TITLE_WIDTH)
    if len(labels) == 3:
        title.append(level_name(labels[2], field.points[:, 2]))
    ax.set_title("\n".join(title))
    if len(labels) == 1:
        _curve(ax, field)
    else:
        _surface(ax, field, globe)


@png
def warp(original: Mesh, warped: Mapping[str, Mesh], chart: Chart, label: str) -> Figure:
    """On the sphere, the warped meshes are in degrees too."""
    labels, globe = chart.labels, chart.globe(original.sites)
    globe = globe and globe.whole()
    if len(labels) == 1:
        figure, [[ax]] = panels(1, 1)
        for title, mesh in warped.items():
            ax.plot(original.lines.ravel(), mesh.lines.ravel(), label=title)
        ax.set(xlabel=labels[0], ylabel=label)
        ax.legend()
        return figure
    meshes = {"Original space": original, **warped}
    height = _height(original.sites, globe) + 0.5 * (globe is None)
    figure, axes = grid_of(len(meshes), height)
    for (title, mesh), ax in zip(meshes.items(), axes, strict=True):
        names = labels if mesh is original else [label, ""]
        ax.set(title=title, xlabel=names[0], ylabel=names[1])
        _mesh(ax, mesh, globe)
    return figure


def level_name(label: str, heights: Array) -> str:
    low, high = np.nanmin(heights), np.nanmax(heights)
    return f"{label} from {low:.4g} to {high:.4g}" if high > low else f"{label} = {low:.4g}"


def _mesh(ax: Any, mesh: Mesh, globe: Globe | None) -> None:
    lines, sites = list(mesh.lines[..., :2]), mesh.sites[:: len(mesh.sites) // 3000 + 1, :2]
    if globe:
        lines, sites = globe.lines(mesh.lines), globe.projected(sites)
    ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.5))
    size = np.clip(1500 / len(mesh.sites), 1 if globe else 3, 14)
    ax.scatter(*sites.T, s=size, color=BLUE, linewidths=0, zorder=2)
    if globe:
        globe.outline(ax, graticule=False)
    else:
        _scale_axes(ax, mesh.sites)


def _surface(ax: Any, field: Map, globe: Globe | None) -> None:
    def on_paper(points: Array) -> Array:
        return globe.projected(points) if globe else points[..., :2]

    low, high = field.limits or (None, None)
    style = {"cmap": field.colours, "vmin": low, "vmax": high}
    if cells := _cells(field, globe):
        drawn = ax.pcolormesh(*cells, field.values.reshape(field.shape), **style)
    else:
        every = len(field.values) // MOST_POINTS + 1
        size = np.clip((8_000 if globe else 25_000) / len(field.values), 2, 60)
        x, y = on_paper(field.points[::every]).T
        outline = {"linewidths": 0.25 * (size > 10), "edgecolors": GREY}  # white is a value too
        drawn = ax.scatter(x, y, c=field.values[::every], s=size, **outline, **style)
    if field.dots is not None:
        sites, values = field.dots
        ax.scatter(*on_paper(sites).T, c=values, s=18, linewidths=0.4, edgecolors="black", **style)
    if field.marked is not None:
        ax.plot(*on_paper(field.marked), "o", color=RED, markeredgecolor="white", markersize=7)
    ax.figure.colorbar(drawn, cax=ax.inset_axes([1.03, 0, 0.04, 1]))
    if globe:
        globe.outline(ax)
    else:
        _scale_axes(ax, field.points)


def _cells(field: Map, globe: Globe | None) -> tuple[Array, Array] | None:
    """A grid's centres or corners on paper. None if its values are to be drawn as dots."""
    if not field.is_grid:
        return None
    x, y = (axis.reshape(field.shape) for axis in field.points.T[:2])
    if globe is None:
        return x, y
    is_regular = not (np.ptp(x, axis=0).any() or np.ptp(y, axis=1).any())
    steps = np.diff(x[0])
    if not is_regular or (steps.min(initial=0) < 0 < steps.max(initial=0)):
        return None  # some cells may lie across the map's edge
    corners = globe.cell_corners(x[0], y[:, 0])
    return corners[..., 0], corners[..., 1]


def _curve(ax: Any, field: Map) -> None:
    order = np.argsort(field.points[:, 0])
    ax.plot(field.points[order, 0], field.values[order], "-" if field.shape else ".", color=BLUE)
    if field.dots is not None:
        ax.plot(*field.dots, ".", color=GREY)
    if field.marked is not None:
        ax.axvline(field.marked[0], color=RED, linewidth=1)


def _scale_axes(ax: Any, points: Array) -> None:
    """With few ticks: eastings have seven digits, and a tall map leaves them little room."""
    proportion = _proportion(points)
    to_scale = 0.15 < proportion < 6
    ax.set_aspect("equal" if to_scale else "auto")
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(axis="x", nbins=2 if to_scale and proportion > 1.5 else 4)


def _proportion(points: Array) -> float:
    sides = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    return sides[1] / sides[0] if len(sides) > 1 and sides[:2].all() else 0.0


def _height(points: Array, globe: Globe | None) -> float:
    proportion = globe.proportion if globe else _proportion(points)
    return float(np.clip(3.0 * proportion + 0.7, 2.2, 4.2))
