"""The figures of a run's report: what each shows, computed from the fitted model."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.geometry.projection import place_name, to_user_coords
from deepspat_cli.models.base import Fitted
from deepspat_cli.models.warps import warps
from deepspat_cli.readers import Table, grid_targets, time_labels
from deepspat_cli.report import charts, maps
from deepspat_cli.report.dependence import Dependence
from deepspat_cli.report.maps import Map, Mesh
from deepspat_cli.report.page import Section
from deepspat_cli.runs.folder import FIGURES
from deepspat_cli.runs.run import Run

GRIDS = {1: [400], 2: [100, 100], 3: [50, 50, 5]}
LINES, POINTS_ON_A_LINE = 25, 200
LEAST_SITES, MOST_SITES = 10, 20_000
MOST_RESPONSES = 4
PLOTTED_SITES = 6


def default_grid(fitted: Fitted) -> Table:
    shape = GRIDS[fitted.sites.shape[1]]
    return grid_targets(shape, fitted.sites, fitted.encoding, coords_only=True)


class Figures:
    def __init__(self, run: Run, fitted: Fitted, dependence: Dependence) -> None:
        self.run, self.fitted, self.dependence = run, fitted, dependence
        self.names, self.grid = fitted.encoding.coords, default_grid(fitted)
        self.responses = fitted.encoding.responses[:MOST_RESPONSES]

    def __iter__(self) -> Iterator[tuple[str, Section]]:
        """Each section that applies to this run, after the name of its file."""
        sections = ((name, getattr(self, f"_{name}")()) for name in FIGURES)
        return ((name, section) for name, section in sections if section)

    def _return_levels(self) -> Section | None:
        if (at_sites := self.run.table("margins")) is None:
            return None
        levels = [name for name in at_sites if re.fullmatch(r"return_level_[^_]+(_years)?", name)]
        columns, points, shape, when = self._margins(at_sites)
        level = levels[-1]
        period = level.removeprefix("return_level_").removesuffix("_years")
        unit = "year" if "_years" in level else at_sites.get("return_period_unit", ["replicate"])[0]
        titles = {level: f"The {period}-{unit} level", f"{level}_sd": "Its standard deviation"}
        titles |= {name: name.capitalize() for name in ("location", "threshold", "scale", "shape")}
        fields = [
            Map(
                title,
                points,
                np.ravel(columns[name]),
                shape,
                "magma" if "_sd" in name else "viridis",
            )
            for name, title in titles.items()
            if name in columns
        ]
        caption = (
            f"The level of {self.responses[0]} that is passed once in {period} {unit}s on average, "
            f"and the parameters behind it{when}. See margins.parquet."
        )
        layout = [fields[:-3], fields[-3:]]
        return Section("Return levels", caption, image=maps.fields(layout, self.names))

    def _margins(self, at_sites: pd.DataFrame) -> tuple[Any, Array, tuple[int, ...] | None, str]:
        """Columns to map, their points and shape, and a description. On the grid if possible."""
        encoding, own = self.fitted.encoding, self.fitted.own_rows(conditional=False)
        when = ", with the covariates of the last replicate" * bool(encoding.covariates)
        if not np.ptp(own.covariates, axis=0).any():
            covariates = np.tile(own.covariates[0], (len(self.grid.data), 1))
            columns = self.fitted.predict(replace(self.grid.data, covariates=covariates))
            if "shape" in columns:
                return columns, self._shown(self.grid.data.coords), _shape(self.grid), when
        return at_sites, self._shown(self.fitted.sites), None, f", at the sites{when}"

    def _return_plots(self) -> Section | None:
        if (table := self.run.table("margins")) is None:
            return None
        fitted = table[table["shape"].notna() & (table["n"] > 0)]
        best_first = fitted.sort_values("anderson_darling", na_position="first").index
        sites = best_first[np.unique(np.linspace(0, len(fitted) - 1, PLOTTED_SITES).astype(int))]
        curves = {
            place_name(curve.site, self.fitted.encoding): curve
            for curve in self.fitted.return_curves(sites)
        }
        caption = (
            "Fitted levels with their 95% intervals, and each site's own extremes as dots. The "
            "sites run from the best fit to the worst. With covariates, all is as in the last "
            "replicate."
        )
        image = charts.return_levels(curves, self.responses[0])
        return Section("Return levels against the data", caption, image=image)

    def _warp(self) -> Section:
        sites = self.fitted.sites[:: len(self.fitted.sites) // MOST_SITES + 1]
        lines = _grid_lines(self.fitted.sites)
        points = np.vstack([lines.reshape(-1, len(self.names)), sites])

        def mesh(points: Array) -> Mesh:
            return Mesh(points[: -len(sites)].reshape(lines.shape), points[-len(sites) :])

        images = warps(self.fitted, points)
        warped = {
            "Warped space" + (f": {name}" if len(images) > 1 else ""): mesh(image)
            for name, image in images.items()
        }
        caption = (
            "A regular grid and the sites, before and after the warp. The process is stationary "
            "and isotropic in the warped space, so it varies fastest where the grid is stretched."
        )
        image = maps.warp(mesh(self._shown(points)), warped, self.names)
        return Section("The warp", caption, image=image)

    def _local_scale(self) -> Section:
        coords, step = self.grid.data.coords, 1e-5 * np.diag(np.ptp(self.fitted.sites, axis=0))
        base = self.fitted.warp(coords)
        jacobian = np.stack([(self.fitted.warp(coords + h) - base) / h.sum() for h in step], -1)
        stretch = np.log2(np.abs(np.linalg.det(jacobian)).clip(1e-12)) / len(self.names)
        reach = max(0.5, float(np.quantile(np.abs(stretch), 0.99)))
        fields = [self._on_grid("Local stretch, log2", stretch, "RdBu_r", (-reach, reach))]
        rows, shape, _ = self._rows(self.fitted.encoding.variance_covariates)
        if (sd := self.fitted.standard_deviation(rows)) is not None:
            points = self._shown(rows.coords)
            fields += [
                Map(f"Standard deviation of {name}", points, own, shape, "magma", (0, own.max()))
                for name, own in zip(self.responses, sd.T, strict=False)
            ]
        caption = "At a stretch of 1, lengths are doubled, and so the local range is halved."
        layout = [fields[start : start + 3] for start in range(0, len(fields), 3)]
        return Section("Local scale", caption, image=maps.fields(layout, self.names))

    def _time_warp(self) -> Section | None:
        known, axis = self.fitted.times, self.fitted.encoding.time
        if known is None or axis is None:
            return None
        times = np.linspace(known[0], known[-1], 400)
        name = f"{axis.column}, {axis.unit} since {axis.origin}" if axis.origin else axis.column
        image = charts.time_warp(times, self.fitted.warp_time(times), name)
        return Section("The time warp", "The field changes fastest where it is steep.", image=image)

    def _dependence(self) -> Section:
        references, table, found, empirical = self.dependence
        (name, values), (_, errors) = found.items()
        label, marks = name.replace("_", " "), self._shown(references)
        points = self._unwrapped(table.frame[self.names].to_numpy(float))
        shape = _shape(table)

        def row(title: str, fields: Array, where: Array = points, **style: Any) -> list[Map]:
            limits = (np.nanmin(fields), np.nanmax(fields))
            template = Map(title, where, fields[0], shape, limits=limits)._replace(**style)
            pairs = zip(fields, marks, strict=True)
            return [template._replace(values=field, marked=mark) for field, mark in pairs]

        if values.ndim > 2:
            first = self.responses[0]
            rows = [
                row(f"Correlation of {other} with {first}", values[:, 0, q])
                for q, other in enumerate(self.responses)
            ]
        elif empirical is None:
            rows = [row(label.capitalize(), values)]
        else:
            both = np.hstack([empirical, values])
            limits = (np.nanmin(both), min(2.0, np.nanmax(both)))
            sites = self._shown(self.fitted.sites)
            rows = [
                row(f"Empirical {label}", empirical, sites, shape=None, limits=limits),
                row(f"Fitted {label}", values, limits=limits),
            ]
            if np.isfinite(errors).any():
                rows.append(row("Its standard deviation", errors, colours="magma"))
        caption = f"The {label} between the red site and each other point. See dependence.nc."
        return Section("Dependence", caption, image=maps.fields(rows, self.names))

    def _distance(self) -> Section | None:
        if (pairs := self.run.table("pairs")) is None:
            return None
        distances = np.linspace(0, pairs["warped_distance"].max(), 300)
        if (curve := self.fitted.dependence_curve(distances)) is None:
            return None
        label = next(iter(self.dependence.maps)).replace("_", " ")
        image = charts.against_distance(pairs, distances, curve, label)
        caption = "A good warp gathers the pairs of sites about the fitted curve."
        return Section("Dependence against distance", caption, image=image)

    def _prediction(self) -> Section | None:
        if not self.fitted.predicts:
            return None
        encoding = self.fitted.encoding
        rows, shape, where = self._rows(encoding.covariates + encoding.variance_covariates)
        predicted, points = self.fitted.predict(rows), self._shown(rows.coords)
        layout = [
            [
                Map(f"Prediction of {name}", points, predicted["mean"][:, p], shape),
                Map("Its standard error", points, predicted["sd"][:, p], shape, "magma"),
            ]
            for p, name in enumerate(self.responses)
        ]
        caption = f"Of the noise-free process, {where}."
        return Section("Predictions", caption, image=maps.fields(layout, self.names))

    def _calibration(self) -> Section | None:
        if (table := self.run.table("predictions")) is None:
            return None
        if "pit" not in table:  # format 1, whose laws are all normal
            noise_free = self.run.spec.validation and self.run.spec.validation.truth
            sd = table["sd" if noise_free else "sd_obs"]
            table["pit"] = ndtr((table["observed"] - table["mean"]) / sd)
        groups = table["pit"].dropna().groupby(table["response"], sort=False)
        image = charts.calibration({str(name): levels.to_numpy() for name, levels in groups})
        caption = "Of held-out rows. If the intervals are honest, the curves follow the dashes."
        return Section("Calibration", caption, image=image)

    def _training(self) -> Section | None:
        history = self.run.table("history")
        return None if history is None else Section("Training", image=charts.training(history))

    def _rows(self, covariates: list[str]) -> tuple[Dataset, tuple[int, ...] | None, str]:
        """Rows to map: the grid or, if `covariates` are needed, the sites; and a description."""
        data, encoding = self.fitted.data, self.fitted.encoding
        rows, shape, where = self.grid.data, _shape(self.grid), "on a grid"
        chosen, when = np.ones(len(data), dtype=bool), ""
        if data.replicate is not None:
            chosen &= data.replicate == (code := data.replicate[0])
            rows = replace(rows, replicate=np.full(len(rows), code))
            when += f", for {encoding.replicate} {encoding.replicates[code]}"
        if data.time is not None and encoding.time:
            chosen &= data.time == (moment := np.quantile(data.time[chosen], 0.5, method="lower"))
            rows = replace(rows, time=np.full(len(rows), moment))
            when += f", at time {time_labels(np.array([moment]), encoding)[0]}"
        if covariates:
            if chosen.sum() < LEAST_SITES:
                chosen, when = np.ones(len(data), dtype=bool), ", each at its own time"
            rows = data.take(np.flatnonzero(chosen)[:: chosen.sum() // MOST_SITES + 1])
            shape, where = None, "at the data's rows, where the covariates are known"
        return rows, shape, where + when

    def _on_grid(self, title: str, values: Array, colours: str, limits: tuple[float, float]) -> Map:
        shape = _shape(self.grid)
        return Map(title, self._shown(self.grid.data.coords), values, shape, colours, limits)

    def _shown(self, coords: Array) -> Array:
        return self._unwrapped(to_user_coords(coords, self.fitted.encoding))

    def _unwrapped(self, points: Array) -> Array:
        """The user's `points`, with longitudes that run on across the date line."""
        encoding = self.fitted.encoding
        if encoding.projection is None:
            return points
        centre = to_user_coords(np.zeros((1, len(self.names))), encoding)[0, 0]
        return np.c_[(points[:, 0] - centre + 180) % 360 - 180 + centre, points[:, 1:]]


def _shape(table: Table) -> tuple[int, ...] | None:
    return table.grid.shape if table.grid else None


def _grid_lines(sites: Array) -> Array:
    """[lines, points, D]: across the box of `sites`, half way up any third coordinate."""
    along = np.linspace(0, 1, POINTS_ON_A_LINE)
    unit = along[None, :, None]
    if sites.shape[1] > 1:
        x, y = np.meshgrid(along, np.linspace(0, 1, LINES))
        unit = np.stack([np.r_[x, y], np.r_[y, x], np.full((2 * LINES, len(along)), 0.5)], -1)
    return sites.min(axis=0) + np.ptp(sites, axis=0) * unit[..., : sites.shape[1]]
