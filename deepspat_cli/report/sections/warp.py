"""What the warp does to space and to time."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.warps import warps
from deepspat_cli.report import charts, maps
from deepspat_cli.report.maps import Map, Mesh
from deepspat_cli.report.page import Section
from deepspat_cli.report.scene import Scene
from deepspat_cli.report.sections.rows import MOST_SITES, rows_to_map

LINES, POINTS_ON_A_LINE = 25, 200
FLAT = 1e-3
"""A field that varies by less, as a share, would be a blank panel."""


def meshes(scene: Scene) -> Section:
    fitted = scene.fitted
    sites, lines = fitted.sites[:: len(fitted.sites) // MOST_SITES + 1], _grid_lines(fitted.sites)
    points = np.vstack([lines.reshape(-1, sites.shape[1]), sites])

    def mesh(points: Array) -> Mesh:
        return Mesh(points[: -len(sites)].reshape(lines.shape), points[-len(sites) :])

    images = warps(fitted, points)
    warped = {
        "Warped space" + (f": {name}" if len(images) > 1 else ""): mesh(image)
        for name, image in images.items()
    }
    caption = (
        "A regular grid and the sites, before and after the warp. The process is stationary "
        "and isotropic in the warped space, so it varies fastest where the grid is stretched."
    )
    image = maps.warp(mesh(scene.shown(points)), warped, scene.axes, scene.length("warped"))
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
        rows, (points, shape), _ = rows_to_map(scene, scene.encoding.variance_covariates)
        sd = fitted.standard_deviation(rows)
        for name, own in zip(scene.responses, () if sd is None else sd.T, strict=False):
            if np.ptp(own) > FLAT * own.max():
                title = f"Standard deviation of {'the latent field' if scene.family else name}"
                fields.append(Map(title, points, own, shape, "magma", (0, own.max())))
    if not fields:
        return None
    layout = [fields[start : start + 3] for start in range(0, len(fields), 3)]
    return Section("Local scale", " ".join(captions), image=maps.fields(layout, scene.axes))


def time_warp(scene: Scene) -> Section | None:
    known, axis = scene.fitted.times, scene.encoding.time
    if known is None or axis is None:
        return None
    times = np.linspace(known[0], known[-1], 400)
    warped = scene.fitted.warp_time(times)
    if np.ptp(warped - times) < FLAT * np.ptp(times):
        return None
    name = f"{axis.column}, {axis.unit} since {axis.origin}" if axis.origin else axis.column
    image = charts.time_warp(times, warped, name)
    return Section("The time warp", "The field changes fastest where it is steep.", image=image)


def _log_stretch(scene: Scene) -> Array:
    fitted, coords = scene.fitted, scene.grid.data.coords
    base, steps = fitted.warp(coords), 1e-5 * np.diag(np.ptp(fitted.sites, axis=0))
    jacobian = np.stack([(fitted.warp(coords + step) - base) / step.sum() for step in steps], -1)
    return np.log2(np.abs(np.linalg.det(jacobian)).clip(1e-12)) / len(steps)


def _grid_lines(sites: Array) -> Array:
    """[lines, points, D]: across the box of `sites`, half way up any third coordinate."""
    along = np.linspace(0, 1, POINTS_ON_A_LINE)
    unit = along[None, :, None]
    if sites.shape[1] > 1:
        x, y = np.meshgrid(along, np.linspace(0, 1, LINES))
        unit = np.stack([np.r_[x, y], np.r_[y, x], np.full((2 * LINES, len(along)), 0.5)], -1)
    return sites.min(axis=0) + np.ptp(sites, axis=0) * unit[..., : sites.shape[1]]
