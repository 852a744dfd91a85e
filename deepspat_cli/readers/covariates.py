"""The covariates of rows: a file's own columns, and then the values of rasters at its sites."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from deepspat_cli.data import crs as systems
from deepspat_cli.data.cells import counted, span
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.errors import InputError, UncoveredError, log
from deepspat_cli.geometry.projection import in_range, transformed
from deepspat_cli.io.raster.header import Header
from deepspat_cli.io.raster.sampling import positions, sample
from deepspat_cli.readers.classes import labelled, were_fitted
from deepspat_cli.readers.labels import is_factor
from deepspat_cli.readers.numbers import extent, without_codes
from deepspat_cli.readers.rasters import Layer, Rasters
from deepspat_cli.readers.reprojection import crs_of
from deepspat_cli.readers.rows import RowReader


def read_covariates(
    rows: RowReader, names: Sequence[str], rasters: Rasters, fitted: Encoding | None
) -> None:
    """Once the sites are read. Factors are those that were `fitted`, or else look like one."""

    def read(name: str) -> None:
        rows.read_covariate(name, name in fitted.levels if fitted else is_factor(rows.source, name))
        if fitted and name in fitted.levels:
            rows.keep_to_levels(name, fitted.levels[name])

    lacking = [name for name in names if name not in rows.source.frame]
    layers = rasters.layers(lacking, rows.source.name)
    for name in names:
        if name not in layers:
            read(name)
    if not (layers and rows.kept.any()):
        return
    sampler = _Sampler(rows, rasters, fitted, [layer.header for layer in layers.values()])
    for name in lacking:
        sampler.add(name, layers[name])
        read(name)
    origins = (f"{name} from {layers[name].header.path.name}" for name in lacking)
    log.info(f"{rows.source.name} takes {', '.join(origins)}")


class _Sampler:
    """Adds the values of rasters to `rows`, as columns."""

    def __init__(
        self, rows: RowReader, rasters: Rasters, fitted: Encoding | None, headers: list[Header]
    ) -> None:
        self._rows, self._fitted = rows, fitted
        self._options = rasters.options or rows.source.options
        coords = rows.source.options.coords
        if len(coords) < 2:
            raise InputError("a raster needs two coordinates, and the model has one; give one --at")
        self._sites = rows.sites[0][:, [coords.index(name) for name in systems.east_first(coords)]]
        self._crs = (fitted.user_crs if fitted else None) or crs_of(rows.source)
        if self._crs is None and (shared := _shared_crs(headers, rows.source.name)):
            self._crs = shared
            rows.assume_crs(shared)
        self._sites_in = cache(self._moved_to)

    def add(self, name: str, layer: Layer) -> None:
        header, classes, fitted = layer.header, layer.band.classes, self._fitted
        if header.crs is None and self._crs:
            log.warning(
                f"{header.path} has no CRS, so it is taken to be in the run's, "
                f"{systems.title(self._crs)}; if it is not, assign its own in a GIS"
            )
        points = self._points_for(header)
        at = positions(header, points)
        at[~self._rows.kept] = np.nan
        is_class = bool(classes) or name in (
            *self._options.factors,
            *(fitted.levels if fitted else ()),
        )
        cleaned = partial(without_codes, missing=self._options.missing_in(name))
        values = sample(header, layer.number, at, is_class, cleaned)
        self._check_cover(name, header, points, np.isnan(at[:, 0]), np.isnan(values))
        low, high = extent(values)
        if fitted is None and low == high and self._rows.kept.sum() > 1:
            raise InputError(
                f"{header.path}: '{name}' is {low:.7g} at every site of {self._rows.source.name}, "
                "so its effect cannot be fitted; remove it from the covariates, or use a finer "
                "raster"
            )
        has_labels = were_fitted(classes, fitted.levels.get(name, ())) if fitted else bool(classes)
        column = labelled(values, classes) if has_labels else values
        self._rows.add_sampled(name, column, layer.band.unit, header.path)

    def _moved_to(self, crs: str | None) -> Array:
        if crs is None or self._crs is None or systems.same(crs, self._crs):
            return self._sites
        return transformed(self._sites, self._crs, crs)

    def _points_for(self, header: Header) -> Array:
        """[N, 2]: the sites in the raster's CRS, and in its own range of longitudes."""
        points, crs = self._sites_in(header.crs), header.crs or self._crs
        if crs is None or not systems.parsed(crs).is_geographic:
            return points
        middle = float(np.mean([x for x, _ in header.corners]))
        return np.column_stack([in_range(points[:, 0], middle - 180), points[:, 1]])

    def _check_cover(
        self, name: str, header: Header, points: Array, outside: Array, empty: Array
    ) -> None:
        """Refuse a raster that has a value at no site, and warn of any sites that it misses."""
        kept, source = self._rows.kept, self._rows.source
        if not kept.any():
            return
        if outside[kept].all():
            within = f", in {systems.title(header.crs)}" if header.crs else ""
            raise UncoveredError(
                f"{header.path} does not overlap {source.name}: it spans "
                f"{span(np.array(header.corners))} and the sites {span(points[kept])}{within}; "
                "check the CRS of each, or give a raster that covers the sites"
            )
        if empty[kept].all():
            raise UncoveredError(
                f"{header.path} has no data for '{name}' at any site of {source.name}; check the "
                "CRS of each, or give a raster that covers the sites"
            )
        for missed, where, cure in (
            (kept & outside, "outside", "give a wider raster"),
            (kept & empty & ~outside, "on cells with no data in", "fill the raster's gaps"),
        ):
            if count := int(missed.sum()):
                first = int(missed.argmax())
                x, y = self._sites[first]
                outcome = (
                    "The results of such cells are empty; if you need them,"
                    if self._fitted and source.grid
                    else "Such rows are left out; to keep them, check their coordinates, or"
                )
                log.warning(
                    f"{source.name} has {counted(count, 'site')} {where} {header.path}, and so "
                    f"without '{name}'. The first is {source.place_of(first)}, at {x:.8g}, "
                    f"{y:.8g}. {outcome} {cure}."
                )


def _shared_crs(headers: list[Header], subject: str) -> str | None:
    """For sites that have none of their own: that of the rasters, if they state one."""
    stated = {header.path: header.crs for header in headers if header.crs}
    if not stated:
        return None
    first, crs = next(iter(stated.items()))
    for path, other in stated.items():
        if not systems.same(crs, other):
            raise InputError(
                f"{subject} has no CRS, while {first} is in {systems.title(crs)} and {path} in "
                f"{systems.title(other)}; fit with that of the sites in data.crs"
            )
    log.warning(
        f"{subject} has no CRS, so it is taken to be in that of {first}, {systems.title(crs)}; "
        "if it is not, fit with its own in data.crs"
    )
    return crs
