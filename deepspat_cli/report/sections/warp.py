"""What the warp does to space and to time."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.projection import to_model_coords
from deepspat_cli.geometry.sphere import RADIUS, degrees, local_axes
from deepspat_cli.models.warps import warps
from deepspat_cli.report import charts, maps
from deepspat_cli.report.maps import Map, Mesh
from deepspat_cli.report.page import Section
from deepspat_cli.report.scene import MOST_SITES, Scene

LINES, POINTS_ON_A_LINE = 25, 200
FLAT = 1e-3
"""A field that varies by less, as a share, would be a blank panel."""
STEP = 1e-5
"""Of the differences that give the stretch, as a share of the domain."""
STEEP = "The field changes fastest where it is steep."


def meshes(scene: Scene) -> Section:
    fitted, sphere = scene.fitted, scene.encoding.sphere
    sites, lines = fitted.sites[:: len(fitted.sites) // MOST_SITES + 1], _grid_lines(scene)
    points = np.vstack([lines.reshape(-1, sites.shape[1]), sites])

    def mesh(points: Array) -> Mesh:
        return Mesh(points[: -len(sites)].reshape(*lines.shape[:2], -1), points[-len(sites) :])

    images, warped = warps(fitted, points), {}
    for name, moved in images.items():
        title = "Warped space" + f": {name}" * (len(images) > 1)
        warped[title] = mesh(np.column_stack(degrees(moved[:, :3])) if sphere else moved)
    caption = (
        "A regular grid and the sites, before and after the warp. The process is stationary "
        "and isotropic in the warped space, so it varies fastest where the grid is stretched."
    )
    if len(scene.encoding.coords) == 3:
        caption += f" The grid is at {maps.level_name(scene.chart.labels[2], lines[..., -1])}."
    if fitted.mapped_field:
        caption += f" Each field has its own warp, and this is that of the {fitted.mapped_field}."
    image = maps.warp(mesh(scene.shown(points)), warped, scene.chart, scene.length("warped"))
    return Section("The warp", caption, image=image)


def local_scale(scene: Scene) -> Section | None:
    fitted, fields, captions = scene.fitted, [], []
    stretch = _log_stretch(scene)
    if np.ptp(stretch) > FLAT:
        reach = max(0.5, float(np.quantile(np.abs(stretch), 0.99)))
        points, shape = scene.places(scene.grid)
        fields.append(Map("Local stretch, log2", points, stretch, shape, "RdBu_r", (-reach, reach)))
        captions.append("At a stretch of 1, lengths are doubled, and so the local range is halved.")
    if fitted.predicts:
        rows, (points, shape), _ = scene.rows_to_map(scene.encoding.variance_covariates)
        sd = fitted.standard_deviation(rows)
        for name, field in zip(scene.responses, () if sd is None else sd.T, strict=False):
            if np.ptp(field) > FLAT * field.max():
                title = f"Standard deviation of {'the latent field' if scene.family else name}"
                fields.append(Map(title, points, field, shape, "magma", (0, field.max())))
    if not fields:
        return None
    layout = [fields[start : start + 3] for start in range(0, len(fields), 3)]
    return Section("Local scale", " ".join(captions), image=maps.fields(layout, scene.chart))


def vertical_warp(scene: Scene) -> Section | None:
    """On average over some of the sites, and scaled to keep its ends."""
    fitted = scene.fitted
    if not scene.encoding.own_vertical:
        return None
    heights = np.linspace(fitted.sites[:, -1].min(), fitted.sites[:, -1].max(), POINTS_ON_A_LINE)
    places = fitted.sites[:: len(fitted.sites) // LINES + 1, :-1]
    points = np.c_[np.repeat(places, len(heights), axis=0), np.tile(heights, len(places))]
    warped = fitted.warp(points)[:, -1].reshape(len(places), -1).mean(axis=0)
    warped = np.interp(warped, warped[[0, -1]], heights[[0, -1]])
    if np.ptp(warped - heights) <= FLAT * np.ptp(heights):
        return None
    name = scene.chart.labels[2]
    image = charts.axis_warp(heights, warped, name, f"warped {name}")
    return Section("The vertical warp", STEEP, image=image)


def time_warp(scene: Scene) -> Section | None:
    known, axis = scene.fitted.times, scene.encoding.time
    if known is None or axis is None:
        return None
    times = np.linspace(known[0], known[-1], 400)
    warped = scene.fitted.warp_time(times)
    if np.ptp(warped - times) < FLAT * np.ptp(times):
        return None
    name = f"{axis.column}, {axis.unit} since {axis.origin}" if axis.origin else axis.column
    image = charts.axis_warp(times, warped, name, "warped time")
    return Section("The time warp", STEEP, image=image)


def _log_stretch(scene: Scene) -> Array:
    """The mean over directions, leaving out a vertical whose unit is its own."""
    fitted, coords = scene.fitted, scene.grid.data.coords
    axes = coords.shape[1] - scene.encoding.own_vertical
    if scene.encoding.sphere:
        east, north, _ = np.moveaxis(local_axes(*degrees(coords[:, :3])), 1, 0)
        steps = STEP * RADIUS * np.array([east, north])
    else:
        steps = STEP * np.diag(np.ptp(fitted.sites[:, :axes], axis=0))[:, None]
    base, slopes = fitted.warp(coords), []
    for step in steps:
        moved = fitted.warp(np.c_[coords[:, :axes] + step, coords[:, axes:]])
        slopes.append((moved - base)[:, :axes] / np.linalg.norm(step, axis=1, keepdims=True))
    squared_volume = np.linalg.det(np.einsum("ind,jnd->nij", slopes, slopes))
    return np.log2(squared_volume.clip(1e-24)) / (2 * len(steps))


def _grid_lines(scene: Scene) -> Array:
    """[lines, points, D]: across the box of the sites, half way up any third coordinate."""
    encoding = scene.encoding
    points = scene.places(scene.grid).points if encoding.sphere else scene.fitted.sites
    along = np.linspace(0, 1, POINTS_ON_A_LINE)
    unit = along[None, :, None]
    if points.shape[1] > 1:
        x, y = np.meshgrid(along, np.linspace(0, 1, LINES))
        unit = np.stack([np.r_[x, y], np.r_[y, x], np.full((2 * LINES, len(along)), 0.5)], -1)
    lines = points.min(axis=0) + np.ptp(points, axis=0) * unit[..., : points.shape[1]]
    if encoding.sphere:
        return np.array([to_model_coords(line, encoding) for line in lines])
    return lines
