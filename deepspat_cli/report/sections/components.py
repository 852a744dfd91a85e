"""A panel for each component of a Gaussian model: its posterior mean, where that says most."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from deepspat_cli.data import calendars
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.geometry.projection import place_name
from deepspat_cli.models.decomposition import Effect
from deepspat_cli.report import components
from deepspat_cli.report.components import Curves
from deepspat_cli.report.maps import Map
from deepspat_cli.report.page import Section
from deepspat_cli.report.scene import Scene, with_unit

MOST_TIMES = 2000
MOST_DOTS = 800
CYCLE_POINTS, CYCLE_STATIONS = 60, 40
LOCAL_TIMES, LOCAL_STATIONS = 120, 3


def panels(scene: Scene) -> Section | None:
    if (decomposition := scene.fitted.decomposition) is None:
        return None
    effects = decomposition.effects()
    drawn = [PANELS[effect.component](scene, effect) for effect in effects]
    if not any(effect.component == "common" for effect in effects):
        drawn += _scales_alone(scene)
    _, _, where = scene.rows_to_map([])
    caption = (
        f"The posterior mean of each component of {scene.responses[0]}, in the leading model and "
        f"on the scale of any transform or link. The field is {where}. Maps hold any covariates at "
        "their means, and their dots are the sites themselves, with all that is their own. Any "
        "scale of the time multiplies the field, the local errors and the noise."
    )
    return Section("Each component", caption, image=components.figure(drawn, scene.chart))


def _lasting(scene: Scene, effect: Effect) -> Map:
    """About its mean, since the intercept takes any level."""
    sites = _at_sites(scene.fitted.data, MOST_DOTS + 1)
    on_grid, at_sites = (effect.mean(rows)[:, 0] for rows in (_on_grid(scene), sites))
    level = at_sites.mean()
    return _anomaly_map(scene, effect.title, on_grid - level, sites, at_sites - level)


def _common(scene: Scene, effect: Effect) -> Curves:
    assert scene.fitted.decomposition
    times = _evenly(_times(scene), MOST_TIMES)
    curves = _through_time(scene, effect, _central_site(scene), times)
    return curves._replace(scales=scene.fitted.decomposition.time_scales(times))


def _scales_alone(scene: Scene) -> list[Curves]:
    assert scene.fitted.decomposition
    if scene.fitted.times is None:
        return []
    times = _evenly(scene.fitted.times, MOST_TIMES)
    if (scales := scene.fitted.decomposition.time_scales(times)) is None:
        return []
    return [_curves(scene, "Scale of each time", times, scales[:, None])]


def _seasonal(scene: Scene, effect: Effect) -> Curves:
    sites = _at_sites(scene.fitted.data, CYCLE_STATIONS)
    curves = _through_time(scene, effect, sites, _one_period(scene, effect))
    return curves._replace(title=f"{effect.title}, at {len(sites)} sites")


def _field(scene: Scene, effect: Effect) -> Map:
    data, grid = scene.fitted.data, _on_grid(scene)
    is_then = np.ones(len(data), dtype=bool)
    for of_data, of_grid in zip(data.occasions, grid.occasions, strict=True):
        is_then &= of_data == of_grid[0]
    sites = _at_sites(data.take(is_then), MOST_DOTS + 1)
    on_grid, at_sites = (effect.mean(rows)[:, 0] for rows in (grid, sites))
    title = effect.title if data.time is None else f"{effect.title} at one time"
    return _anomaly_map(scene, title, on_grid, sites, at_sites)


def _local(scene: Scene, effect: Effect) -> Curves:
    """In the middle of the record, at the stations that have most readings then."""
    data, times = scene.fitted.data, _times(scene)
    times = times[max(0, len(times) - LOCAL_TIMES) // 2 :][:LOCAL_TIMES]
    data = data.take(np.isin(data.times, times))
    _, first, counts = np.unique(distinct(data.coords)[1], return_index=True, return_counts=True)
    fullest = data.take(first[np.argsort(-counts, kind="stable")[:LOCAL_STATIONS]])
    names = [place_name(site, scene.encoding) for site in fullest.coords]
    return _through_time(scene, effect, fullest, times)._replace(names=names)


def _varying(scene: Scene, effect: Effect) -> Map | Curves:
    if effect.in_time:
        times = _one_period(scene, effect) if effect.period else _evenly(_times(scene), MOST_TIMES)
        return _through_time(scene, effect, _central_site(scene), times)
    points, shape = scene.places(scene.grid)
    return Map(effect.title, points, effect.mean(_on_grid(scene))[:, 0], shape)


PANELS: dict[str, Callable[[Scene, Effect], Map | Curves]] = {
    "lasting": _lasting,
    "common": _common,
    "seasonal": _seasonal,
    "field": _field,
    "local": _local,
    "varying": _varying,
}


def _anomaly_map(scene: Scene, title: str, on_grid: Array, sites: Dataset, at_sites: Array) -> Map:
    """Dots would hide the map if they were many, and would be at other levels in a volume."""
    points, shape = scene.places(scene.grid)
    has_dots = len(sites) <= MOST_DOTS and points.shape[1] < 3
    dots = (scene.shown(sites.coords), at_sites) if has_dots else None
    reach = float(np.abs(np.r_[on_grid, at_sites]).max())
    return Map(title, points, on_grid, shape, "RdBu_r", (-reach, reach), dots=dots)


def _through_time(scene: Scene, effect: Effect, sites: Dataset, times: Array) -> Curves:
    rows = sites.take(np.tile(np.arange(len(sites)), len(times)))
    values = effect.mean(replace(rows, time=np.repeat(times, len(sites))))[:, 0]
    return _curves(scene, effect.title, times, values.reshape(len(times), len(sites)))


def _curves(scene: Scene, title: str, times: Array, values: Array) -> Curves:
    axis = scene.encoding.time
    assert axis
    if axis.origin and axis.calendar == calendars.STANDARD:
        return Curves(title, axis.column, calendars.from_days(times, axis), values)
    unit = f"days since {axis.origin}" if axis.origin else axis.unit
    return Curves(title, with_unit(axis.column, unit), times, values)


def _on_grid(scene: Scene) -> Dataset:
    """At the time and in the replicate of the report's maps, with covariates at their means."""
    data, (grid, _, _) = scene.fitted.data, scene.rows_to_map([])
    means = {
        role: np.tile(getattr(data, role).mean(axis=0), (len(grid), 1))
        for role in ("covariates", "variance_covariates")
    }
    return Dataset.at(data.encoding, grid.coords, time=grid.time, replicate=grid.replicate, **means)


def _at_sites(data: Dataset, most: int) -> Dataset:
    """One row at each of up to so many sites."""
    _, first = np.unique(distinct(data.coords)[1], return_index=True)
    return data.take(_evenly(first, most))


def _central_site(scene: Scene) -> Dataset:
    data = scene.fitted.data
    return data.take(np.linalg.norm(data.coords - data.coords.mean(axis=0), axis=1).argmin()[None])


def _times(scene: Scene) -> Array:
    assert scene.fitted.times is not None
    return scene.fitted.times


def _one_period(scene: Scene, effect: Effect) -> Array:
    assert effect.period
    return _times(scene)[0] + np.linspace(0, effect.period, CYCLE_POINTS)


def _evenly(values: Array, most: int) -> Array:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]
