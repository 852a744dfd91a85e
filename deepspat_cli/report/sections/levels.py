"""Return levels: as maps, and against the data."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from deepspat_cli.geometry.projection import place_name
from deepspat_cli.models.base import Columns
from deepspat_cli.report import charts, maps
from deepspat_cli.report.maps import Map
from deepspat_cli.report.page import Section
from deepspat_cli.report.scene import Places, Scene

LEVEL = re.compile(r"return_level_(?P<period>[^_]+)(?P<years>_years)?")
PLOTTED_SITES = 6


def level_maps(scene: Scene) -> Section | None:
    if (at_sites := scene.run.table("margins")) is None:
        return None
    *_, level = filter(None, map(LEVEL.fullmatch, at_sites))
    period, name = level["period"], level[0]
    unit = "year" if level["years"] else at_sites.get("return_period_unit", ["replicate"])[0]
    columns, (points, shape), where = _margins(scene, at_sites)

    def row(titles: dict[str, str]) -> list[Map]:
        return [
            Map(
                title, points, np.ravel(columns[key]), shape, "magma" if "_sd" in key else "viridis"
            )
            for key, title in titles.items()
            if key in columns and np.unique(columns[key]).size > 1
        ]

    parameters = row({key: key.capitalize() for key in ("location", "threshold", "scale", "shape")})
    titles = {name: f"The {period}-{unit} level", f"{name}_sd": "Its standard deviation"}
    if len(parameters) > len(titles):
        titles[f"{name}_upper"] = "The top of its 95% interval"
    layout = [row(titles) + parameters] if len(parameters) == 1 else [row(titles), parameters]
    if not any(layout):
        return None
    caption = (
        f"The level of {scene.responses[0]} that is passed once in {period} {unit}s on average, "
        f"and those of its parameters that vary{where}. See margins.parquet."
    )
    return Section(
        "Return levels", caption, image=maps.fields([*filter(None, layout)], scene.chart)
    )


def level_plots(scene: Scene) -> Section | None:
    if (table := scene.run.table("margins")) is None:
        return None
    fitted = table[table["shape"].notna() & (table["n"] > 0)]
    best_first = fitted.sort_values("anderson_darling", na_position="first").index
    sites = best_first[np.unique(np.linspace(0, len(fitted) - 1, PLOTTED_SITES).astype(int))]
    curves = {place_name(c.site, scene.encoding): c for c in scene.fitted.return_curves(sites)}
    caption = (
        "Fitted levels with their 95% intervals, and each site's own extremes as dots. The sites "
        "run from the best fit to the worst."
    )
    if scene.encoding.covariates:
        caption += " Both are moved to the covariates of the last replicate."
    image = charts.return_levels(curves, scene.responses[0])
    return Section("Return levels against the data", caption, image=image)


def _margins(scene: Scene, at_sites: pd.DataFrame) -> tuple[Columns | pd.DataFrame, Places, str]:
    """Columns to map, on the grid if they are known there; and a description."""
    fitted, grid = scene.fitted, scene.grid.data
    known = fitted.own_rows(conditional=False).covariates
    when = ", with the covariates of the last replicate" * bool(scene.encoding.covariates)
    if not np.ptp(known, axis=0).any():
        columns = fitted.predict(replace(grid, covariates=np.tile(known[0], (len(grid), 1))))
        if "shape" in columns:
            return columns, scene.places(scene.grid), when
    return at_sites, Places(scene.shown(fitted.sites)), f", at the sites{when}"
