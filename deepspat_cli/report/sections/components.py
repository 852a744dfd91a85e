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
    drawn = [PANELS[effect.component](scene, effect) for effect in decomposition.effects()]
    _, _, where = scene.rows_to_map(_covariates_of_field(decomposition.effects()))
    caption = (
        f"The posterior mean of each component of {scene.responses[0]}, in the leading model and "
        f"on the scale of any transform or link. The field is shown {where}. Dots on a lasting "
        "pattern include each station's own part. Any scale of the time multiplies the field, the "
        "local errors and the noise."
    )
    return Section("Each component", caption, image=components.figure(drawn, scene.chart))


def _covariates_of_field(effects: list[Effect]) -> list[str]:
    return [name for effect in effects for name in effect.covariates]


def _lasting(scene: Scene, effect: Effect) -> Map:
    """About its mean at the sites, since the intercept takes any level."""
    sites, (points, shape) = scene.fitted.sites, scene.places(scene.grid)
    some = _evenly(sites, MOST_DOTS)
    at_sites = effect.mean(_rows(scene, some))[:, 0]
    on_grid = effect.mean(_rows(scene, scene.grid.data.coords))[:, 0] - at_sites.mean()
    at_sites -= at_sites.mean()
    dots = (scene.shown(some), at_sites) if len(some) == len(sites) else None
    limits = _about_zero(np.r_[on_grid, at_sites])
    return Map(effect.title, points, on_grid, shape, "RdBu_r", limits, dots=dots)


def _common(scene: Scene, effect: Effect) -> Curves:
    assert scene.fitted.decomposition
    times = _evenly(_times(scene), MOST_TIMES)
    curves = _through_time(scene, effect, _central_site(scene), times)
    return curves._replace(scales=scene.fitted.decomposition.time_scales(times))


def _seasonal(scene: Scene, effect: Effect) -> Curves:
    sites = _evenly(scene.fitted.sites, CYCLE_STATIONS)
    curves = _through_time(scene, effect, sites, _one_period(scene, effect))
    return curves._replace(title=f"{effect.title}, at {len(sites)} sites")


def _field(scene: Scene, effect: Effect) -> Map:
    rows, (points, shape), _ = scene.rows_to_map(list(effect.covariates))
    if not effect.covariates:
        rows = Dataset.at(scene.encoding, rows.coords, time=rows.time, replicate=rows.replicate)
    values = effect.mean(rows)[:, 0]
    title = effect.title + " at one time" * (rows.time is not None and not np.ptp(rows.time))
    return Map(title, points, values, shape, "RdBu_r", _about_zero(values))


def _local(scene: Scene, effect: Effect) -> Curves:
    """In the middle of the record, at the stations that have most readings then."""
    data, times = scene.fitted.data, _times(scene)
    times = times[max(0, len(times) - LOCAL_TIMES) // 2 :][:LOCAL_TIMES]
    sites, site = distinct(data.coords[np.isin(data.times, times)])
    fullest = sites[np.argsort(-np.bincount(site), kind="stable")[:LOCAL_STATIONS]]
    names = [place_name(each, scene.encoding) for each in fullest]
    return _through_time(scene, effect, fullest, times)._replace(names=names)


def _varying(scene: Scene, effect: Effect) -> Map | Curves:
    if effect.in_time:
        times = _one_period(scene, effect) if effect.period else _evenly(_times(scene), MOST_TIMES)
        return _through_time(scene, effect, _central_site(scene), times)
    points, shape = scene.places(scene.grid)
    return Map(effect.title, points, effect.mean(_rows(scene, scene.grid.data.coords))[:, 0], shape)


PANELS: dict[str, Callable[[Scene, Effect], Map | Curves]] = {
    "lasting": _lasting,
    "common": _common,
    "seasonal": _seasonal,
    "field": _field,
    "local": _local,
    "varying": _varying,
}


def _through_time(scene: Scene, effect: Effect, sites: Array, times: Array) -> Curves:
    rows = _rows(scene, np.tile(sites, (len(times), 1)))
    values = effect.mean(replace(rows, time=np.repeat(times, len(sites))))[:, 0]
    axis, values = scene.encoding.time, values.reshape(len(times), len(sites))
    assert axis
    if axis.origin and axis.calendar == calendars.STANDARD:
        return Curves(effect.title, axis.column, calendars.from_days(times, axis), values)
    unit = f"days since {axis.origin}" if axis.origin else axis.unit
    return Curves(effect.title, with_unit(axis.column, unit), times, values)


def _rows(scene: Scene, coords: Array) -> Dataset:
    """With no covariates, at the time and in the replicate of the report's maps."""
    mapped, _, _ = scene.rows_to_map([])
    occasion = {"time": mapped.time, "replicate": mapped.replicate}
    columns = {key: np.full(len(coords), at[0]) for key, at in occasion.items() if at is not None}
    return Dataset.at(scene.encoding, coords, **columns)


def _times(scene: Scene) -> Array:
    assert scene.fitted.times is not None
    return scene.fitted.times


def _one_period(scene: Scene, effect: Effect) -> Array:
    assert effect.period
    return _times(scene)[0] + np.linspace(0, effect.period, CYCLE_POINTS)


def _central_site(scene: Scene) -> Array:
    """[1, D]"""
    sites = scene.fitted.sites
    return sites[[np.linalg.norm(sites - sites.mean(axis=0), axis=1).argmin()]]


def _evenly(values: Array, most: int) -> Array:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]


def _about_zero(values: Array) -> tuple[float, float]:
    reach = float(np.abs(values).max())
    return -reach, reach
