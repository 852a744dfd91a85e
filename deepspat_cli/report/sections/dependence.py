"""How dependence falls with distance, and how it looks about a site."""

from __future__ import annotations

from typing import Any

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.report import charts, maps, variogram
from deepspat_cli.report.maps import Map
from deepspat_cli.report.page import Section
from deepspat_cli.report.scene import Scene


def variograms(scene: Scene) -> Section | None:
    each = {name: scene.fitted.semivariances(p) for p, name in enumerate(scene.responses)}
    pairs = {name: table for name, table in each.items() if table is not None and len(table)}
    if not pairs:
        return None
    caption = (
        "Of the residuals from the trend, on the scale on which the leading model is Gaussian. The "
        "fitted curve is the model's mean over the same pairs. Directions are clockwise from "
        "north, or from the second axis; a good warp brings them together."
    )
    image = variogram.before_and_after(
        pairs, scene.length("distance"), scene.length("warped distance")
    )
    return Section("Variograms", caption, image=image)


def against_distance(scene: Scene) -> Section | None:
    if (pairs := scene.run.table("pairs")) is None:
        return None
    distances = np.linspace(0, pairs["warped_distance"].max(), 300)
    if (curve := scene.fitted.dependence_curve(distances)) is None:
        return None
    measure = _label(scene.fitted.measure, scene.fitted.level)
    labels = charts.AxisLabels(scene.length("distance"), scene.length("warped distance"), measure)
    image = charts.against_distance(pairs, scene.run.table("bands"), distances, curve, labels)
    caption = "A good warp gathers the pairs of sites about the fitted curve."
    return Section("Dependence against distance", caption, image=image)


def against_level(scene: Scene) -> Section | None:
    if (table := scene.fitted.chi_by_level) is None or len(table) < 2:
        return None
    caption = (
        "chi(u) is the chance that one site passes its quantile u, given that another does. This "
        "is its mean over all pairs of sites, with a 95% band for the data's, which is rough at "
        "the highest levels. Where the data's falls and the model's does not, the model makes rare "
        "events too widespread."
    )
    return Section("Dependence against the level", caption, image=charts.against_level(table))


def dependence_maps(scene: Scene) -> Section:
    dependence, empirical = scene.dependence, scene.dependence.empirical
    (name, values), (_, errors) = dependence.maps.items()
    label, marks = _label(name, dependence.level), scene.shown(dependence.references)
    points, shape = scene.places(dependence.table)

    def row(title: str, fields: Array, where: Array = points, **style: Any) -> list[Map]:
        limits = (np.nanmin(fields), np.nanmax(fields))
        template = Map(title, where, fields[0], shape, limits=limits)._replace(**style)
        pairs = zip(fields, marks, strict=True)
        return [template._replace(values=field, marked=mark) for field, mark in pairs]

    if values.ndim > 2:
        rows = [
            row(f"Correlation of {other} with {scene.responses[0]}", values[:, 0, q])
            for q, other in enumerate(scene.responses)
        ]
    elif empirical is None:
        rows = [row(label.capitalize(), values)]
    else:
        both = np.hstack([empirical, values])
        limits = (np.nanmin(both), min(2.0, np.nanmax(both)))
        sites = scene.shown(scene.fitted.sites)
        rows = [row(f"Fitted {label}", values, limits=limits)]
        if dependence.has_estimates:
            rows.insert(0, row(f"Empirical {label}", empirical, sites, shape=None, limits=limits))
        if np.isfinite(errors).any():
            rows.append(row("Its standard deviation", errors, colours="magma"))
    caption = f"The {label} between the red site and each other point. See dependence.nc."
    if dependence.level is not None and not dependence.has_estimates:
        caption += " The record is too short to show this level, so all rests on the model."
    if field := scene.fitted.mapped_field:
        caption += f" It is that of the field of the {field}."
    return Section("Dependence", caption, image=maps.fields(rows, scene.chart))


def _label(measure: str, level: float | None) -> str:
    return measure.replace("_", " ") + ("" if level is None else f"({level:g})")
