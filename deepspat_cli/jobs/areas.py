"""--areas: the rows that stand for each polygon, and the table of their means and totals."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from deepspat_cli.data.cells import those_that_have
from deepspat_cli.data.columns import free_name, make_room
from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.errors import InputError, log
from deepspat_cli.geometry import cells, ground
from deepspat_cli.geometry.ground import PolygonPoints, polygon_areas
from deepspat_cli.geometry.projection import in_range
from deepspat_cli.jobs.layers import layer_numbers, layers
from deepspat_cli.jobs.periods import COLUMN, Periods, count_times
from deepspat_cli.models.base import Columns, Fitted
from deepspat_cli.models.questions import OverTime
from deepspat_cli.readers import Polygons, Rasters, Supplied, Table, point_targets
from deepspat_cli.runtime import progress

POINTS, LEAST_POINTS, POINTS_IN_ALL = 1000, 100, 100_000
"""In a polygon that is given no rows: fewer where there are many polygons."""
ROWS_OVER_TIME = 2_000_000
"""Points times times, in all the polygons, beyond which means over time take fewer points."""
FEW_POINTS = 20
LEAST_COVER = 0.95
"""Of a polygon, by the rows that are given for it: both by their box and by their reach."""
FOR_ANY_PLACE = "fit with model.margins: spatial_gev or spatial_gpd for levels between the sites"
RESULTS = ("mean", "sd", "lower", "upper")


class Areas(NamedTuple):
    polygons: Polygons
    table: Table
    members: list[Array]
    """For each polygon, its rows of `table.data`."""
    points: Array
    """[rows, 2], in the polygons' coordinates."""
    weights: Array
    """[rows]: the area that each stands for. It is NaN where that depends on the polygon."""
    are_sites: bool = False
    """Whether the rows are the run's own sites, since it can answer nowhere else."""

    @classmethod
    def of_rows(
        cls, polygons: Polygons, table: Table, supplied: Supplied, are_sites: bool = False
    ) -> Areas:
        """Each row stands for the ground that is nearest to it."""
        encoding = table.data.encoding
        points = table.frame.loc[table.kept, encoding.coords[:2]].to_numpy(float, copy=True)
        if polygons.least_longitude is not None:
            points[:, 0] = in_range(points[:, 0], polygons.least_longitude)
        shapely.prepare(polygons.shapes)
        members = [np.flatnonzero(shapely.intersects_xy(s, *points.T)) for s in polygons.shapes]
        areas = cls(
            polygons, table, members, points, _cell_areas(points, table, supplied), are_sites
        )
        _warn_of_partial_cover(areas)
        return areas

    @classmethod
    def of_lattices(
        cls,
        polygons: Polygons,
        encoding: Encoding,
        supplied: Supplied,
        rasters: Rasters,
        over_time: bool = False,
    ) -> Areas:
        if len(encoding.coords) > 2 and not supplied.levels:
            raise InputError(
                f"--areas needs values of {encoding.coords[2]} too; add --level, --grid NX,NY,NZ "
                "or --at, and each level gets a mean"
            )
        in_all = POINTS_IN_ALL
        if over_time and supplied.times:
            in_all = min(in_all, ROWS_OVER_TIME // len(supplied.times))
        count = int(np.clip(in_all // len(polygons), LEAST_POINTS, POINTS))
        lattices = [PolygonPoints.within(shape, count, encoding) for shape in polygons.shapes]
        points, areas = (np.concatenate(parts) for parts in zip(*lattices, strict=True))
        table = point_targets(points, encoding, supplied, rasters)
        blocks, counts = len(table.frame) // len(points), [len(each.points) for each in lattices]
        owner = np.tile(np.repeat(np.arange(len(polygons)), counts), blocks)
        sizes = np.bincount(owner[table.kept], minlength=len(polygons))
        if (partial := sizes < LEAST_COVER * np.bincount(owner)).any():
            log.warning(
                f"{_named(polygons, partial)} parts with no covariates. The mean is of the rest, "
                "and the total takes it to hold throughout; give rasters that cover the polygons"
            )
        members = np.split(np.argsort(owner[table.kept], kind="stable"), np.cumsum(sizes)[:-1])
        point = np.flatnonzero(table.kept) % len(points)
        return cls(polygons, table, members, points[point], areas[point])

    def predicted(self, fitted: Fitted, supplied: Supplied) -> pd.DataFrame:
        """A block of the polygons for each response, within one for each time, level or value."""
        self.check_members()
        self._warn_of_effort()
        sizes = polygon_areas(self.polygons.shapes, fitted.encoding)
        blocks = [
            self._block(labels, *self._averages(fitted, layer), sizes)
            for labels, layer in layers(self.table, supplied)
        ]
        return self._of_means(pd.concat(blocks, ignore_index=True), fitted)

    def over_time(
        self, fitted: Fitted, supplied: Supplied, periods: Periods, asked: OverTime
    ) -> pd.DataFrame:
        """As `predicted`, with a block for each of the `periods` in place of each time."""
        self.check_members()
        self._warn_of_effort()
        layer_labels, layer = layer_numbers(self.table, supplied)
        labels, block_of_row = self._blocks_by_period(layer_labels, layer, periods)
        rows, polygon, shares = self._shares_by_layer(layer)
        slots = block_of_row[rows] * len(self.polygons) + polygon
        filled, leading, groups = np.unique(slots, return_index=True, return_inverse=True)
        data = self.table.data.take(rows)
        times = count_times(groups, data)
        periods.warn_if_partial(periods.of_row[rows[leading]], times)
        columns = fitted.means_over_time(data, groups, shares, asked._replace(of_areas=True))

        def by_block(values: Array, blank: float) -> Array:
            """From [G, ...] to [blocks, polygons, ...], with `blank` for a polygon with no rows."""
            full = np.full((len(labels) * len(self.polygons), *values.shape[1:]), blank)
            full[filled] = values
            return full.reshape(len(labels), len(self.polygons), *values.shape[1:])

        results = {name: by_block(values, np.nan) for name, values in columns.items()}
        points, times = by_block(np.bincount(groups) // times, 0), by_block(times, 0)
        sizes, blocks = polygon_areas(self.polygons.shapes, fitted.encoding), []
        for number, its_labels in enumerate(labels):
            its_results = {name: values[number].T for name, values in results.items()}
            block = self._block(its_labels, its_results, points[number], sizes)
            blocks.append(block.assign(times=np.resize(times[number], len(block))))
        return self._of_means(pd.concat(blocks, ignore_index=True), fitted)

    def _blocks_by_period(
        self, labels: list[dict[str, Any]], layer: Array, periods: Periods
    ) -> tuple[list[dict[str, Any]], Array]:
        """The labels of each block of results, and the block [rows] that each row goes into.

        labels, layer: as `layer_numbers` gives them.
        """
        axis = self.table.data.encoding.time
        assert axis
        period, block = np.empty((2, len(labels)), dtype=int)
        period[layer] = periods.of_row
        blocks: dict[tuple, int] = {}
        for number in np.argsort(period, kind="stable"):
            others = {n: value for n, value in labels[number].items() if n != axis.column}
            its_labels = {free_name(name, [COLUMN]): value for name, value in others.items()}
            its_labels[COLUMN] = periods.labels[period[number]]
            block[number] = blocks.setdefault(tuple(its_labels.items()), len(blocks))
        return [dict(pairs) for pairs in blocks], block[layer]

    def _shares_by_layer(self, layer: Array) -> tuple[Array, Array, Array]:
        """The rows of every polygon, the polygon of each, and its share of that in its `layer`."""
        parts = []
        for number, members in enumerate(self.members):
            if not len(members):
                continue
            members = members[np.argsort(layer[members], kind="stable")]
            points = np.empty((0, 2))
            for rows in np.split(members, np.flatnonzero(np.diff(layer[members])) + 1):
                if not np.array_equal(points, self.points[rows]):  # most times have the same
                    points = self.points[rows]
                    shares = self._shares(rows, self.polygons.shapes[number])
                parts.append((rows, np.full(len(rows), number), shares))
        rows, polygon, shares = map(np.concatenate, zip(*parts, strict=True))
        return rows[shares > 0], polygon[shares > 0], shares[shares > 0]

    def check_members(self) -> None:
        if not any(map(len, self.members)):
            raise InputError(
                f"{self.polygons.name}: no target is inside its polygons; check the file and its "
                f"CRS, {self.cure('use a finer grid, or leave out --grid and --at')}"
            )

    def cure(self, of_targets: str) -> str:
        """For too few rows."""
        return FOR_ANY_PLACE if self.are_sites else of_targets

    def _warn_of_effort(self) -> None:
        rows = self.table.data
        if (effort := rows.encoding.effort) and (rows.efforts != 1).any():
            log.warning(
                f"--areas is for one unit of {effort.key}, so '{effort.column}' is not used; to "
                "weigh the targets by it, use --total with --mask"
            )

    def _of_means(self, ours: pd.DataFrame, fitted: Fitted) -> pd.DataFrame:
        table, by_response = (
            self.beside_the_polygons(ours, fitted),
            ours.groupby("response", sort=False),
        )
        results = {
            name: np.column_stack([rows[name] for _, rows in by_response]) for name in RESULTS
        }
        for doubt in fitted.doubts_about(results):
            log.warning("%s", doubt)
        return table

    def beside_the_polygons(self, ours: pd.DataFrame, fitted: Fitted) -> pd.DataFrame:
        """ours: blocks of a row for each polygon, with its `points` and `share_extrapolated`."""
        self._warn_of_empty_and_outside(ours)
        inside = self.table.data.take(np.unique(np.concatenate(self.members)))
        for doubt in fitted.covariate_ranges.doubts(inside):
            log.warning("%s", doubt)
        theirs = self.polygons.frame
        theirs = pd.concat([theirs] * (len(ours) // len(theirs)), ignore_index=True)
        return pd.concat([theirs.rename(columns=make_room(theirs, ours)), ours], axis=1)

    def parts(self, layer: Array) -> Iterator[tuple[int, Dataset, Array]]:
        """For each polygon that has rows in a `layer`: its number, those rows, and their shares."""
        for number, members in enumerate(self.members):
            if len(rows := members[layer[members]]):
                shares = self._shares(rows, self.polygons.shapes[number])
                yield number, self.table.data.take(rows), shares
                progress.report("areas", number + 1, len(self.polygons), "polygons")

    def _averages(self, fitted: Fitted, layer: Array) -> tuple[Columns, Array]:
        """Results [P, polygons] for the rows of one `layer`, and each polygon's count of rows."""
        encoding, polygons = fitted.encoding, self.polygons
        shape = (len(encoding.responses), len(polygons))
        results = {name: np.full(shape, np.nan) for name in (*RESULTS, "share_extrapolated")}
        counts = np.zeros(len(polygons), dtype=int)
        for number, rows, shares in self.parts(layer):
            counts[number] = len(rows)
            for name, values in fitted.average(rows, shares).items():
                results[name][:, number] = values
        return results, counts

    def _block(
        self, labels: dict[str, Any], results: Columns, counts: Array, sizes: Array
    ) -> pd.DataFrame:
        encoding = self.table.data.encoding
        size = np.tile(sizes, len(encoding.responses))
        ours = pd.DataFrame({name: values.ravel() for name, values in results.items()})
        ours.insert(0, "response", np.repeat(encoding.responses, len(self.polygons)))
        ours = ours.assign(area=size, total=size * ours["mean"], total_sd=size * ours["sd"])
        if unit := ground.area_unit(encoding):
            ours["area_unit"] = unit
        ours["points"] = np.tile(counts, len(encoding.responses))
        ours["share_extrapolated"] = ours.pop("share_extrapolated").clip(upper=1)
        ours = ours.assign(total_lower=size * ours["lower"], total_upper=size * ours["upper"])
        for name, value in reversed(labels.items()):
            ours.insert(0, free_name(name, ours), value)
        return ours

    def _shares(self, rows: Array, shape: Any) -> Array:
        """Of the polygon `shape`, for its `rows` of one layer."""
        areas = self.weights[rows]
        if np.isnan(areas).any():
            areas = cells.of_scattered(self.points[rows], shape, self.table.data.encoding)
        else:
            areas = areas * cells.share_inside(self.points[rows], shape)
        return areas / areas.sum()

    def _warn_of_empty_and_outside(self, table: pd.DataFrame) -> None:
        def anywhere(chosen: pd.Series) -> Array:
            return chosen.to_numpy().reshape(-1, len(self.polygons)).any(axis=0)

        if (empty := anywhere(table["points"] == 0)).any():
            log.warning(
                f"{_named(self.polygons, empty)} no target inside, and so no results; "
                + self.cure("use a finer or wider grid, or leave out --grid and --at")
            )
        if (sparse := anywhere(table["points"].between(1, FEW_POINTS - 1))).any():
            log.warning(
                f"{_named(self.polygons, sparse)} under {FEW_POINTS} targets inside, so the mean "
                "and its sd are those of a few points, not of the area; "
                + self.cure("use a finer grid, or leave out --grid and --at")
            )
        wholly = anywhere(table["share_extrapolated"] > 1 - 1e-9)
        partly = anywhere(table["share_extrapolated"] > 1 - LEAST_COVER) & ~wholly
        check = "the CRS" + " and the time" * (self.table.data.time is not None)
        check += " and the covariates" * bool(self.table.data.numeric_covariates())
        for chosen, extent in ((wholly, "no part inside"), (partly, "parts outside")):
            if chosen.any():
                log.warning(
                    f"{_named(self.polygons, chosen)} {extent} the domain of the data, beyond "
                    f"which the model knows little but its trend; see `share_extrapolated`, and "
                    f"check {check}"
                )


def _cell_areas(points: Array, table: Table, supplied: Supplied) -> Array:
    """[rows], as `Areas.weights`. Each layer may have targets of its own, or the last one's."""
    areas, last = np.full(len(points), np.nan), None
    for _, layer in layers(table, supplied):
        if last is not None and np.array_equal(points[layer], points[last]):
            areas[layer] = areas[last]
        elif (of_grid := cells.of_a_grid(points[layer], table.data.encoding)) is not None:
            areas[layer] = of_grid
        last = layer
    return areas


def _warn_of_partial_cover(areas: Areas) -> None:
    polygons, points, encoding = areas.polygons, areas.points, areas.table.data.encoding
    box = shapely.box(*cells.bounds(points))
    cover = shapely.area(shapely.intersection(polygons.shapes, box)) / shapely.area(polygons.shapes)
    cover = np.minimum(cover, cells.shares_reached(points, polygons.shapes, encoding))
    if (
        partial := (cover < LEAST_COVER) & np.array([len(rows) > 0 for rows in areas.members])
    ).any():
        log.warning(
            f"{_named(polygons, partial)} parts beyond the targets. The mean is of the rest, and "
            "the total takes it to hold throughout; "
            + areas.cure("give targets that cover the polygons")
        )


def _named(polygons: Polygons, chosen: Array) -> str:
    numbers = np.flatnonzero(chosen) + 1
    return f"{polygons.name}: {those_that_have('feature', numbers.tolist(), len(numbers))}"
