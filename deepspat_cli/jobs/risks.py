"""What `predict` asks of a model of extremes: at its own sites, with a contrast, and over areas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from deepspat_cli.data.columns import free_name
from deepspat_cli.data.dataset import Encoding, distinct
from deepspat_cli.errors import InputError, log
from deepspat_cli.geometry import ground
from deepspat_cli.jobs.areas import Areas
from deepspat_cli.jobs.layers import layers
from deepspat_cli.jobs.run_targets import rows_for
from deepspat_cli.jobs.targets import Targets, masked, table_of
from deepspat_cli.models.base import Fitted
from deepspat_cli.models.questions import Wanted
from deepspat_cli.readers import Supplied, Table, read_polygons
from deepspat_cli.readers.targets import with_supplied_covariates
from deepspat_cli.runs.run import Run


def check(fitted: Fitted, wanted: Wanted, of_areas: bool) -> None:
    if wanted.quantiles or wanted.exceed or wanted.contrast or of_areas:
        fitted.risks().check(wanted, of_areas)


def rows_or_sites(run: Run, fitted: Fitted, targets: Targets, encoding: Encoding | None) -> Table:
    """As `rows_for`, or else the run's sites, with the last replicate's covariates by default."""
    if targets.at is not None or targets.grid is not None:
        table = rows_for(run, fitted, targets, encoding)
        assert table
        return table
    supplied, table = targets.supplied(), table_of(fitted.own_rows(conditional=False))
    if supplied.times or supplied.replicates or supplied.levels:
        raise InputError(
            "the run's own sites take no --time, --replicate or --level; name a year or another "
            "covariate with --covariate, or give targets with --at or --grid"
        )
    if supplied.covariates:
        table = with_supplied_covariates(table, supplied)
    return (
        table
        if targets.mask is None
        else masked(table, read_polygons(targets.mask, fitted.encoding))
    )


def with_contrast(targets: Targets, wanted: Wanted, are_given: bool) -> Targets:
    """Targets that `are_given` need no values of its covariate."""
    if wanted.contrast is None:
        return targets
    name, (_, second) = wanted.contrast
    if name in (targets.covariates or {}):
        raise InputError(f"--contrast gives the values of {name}; leave it out of --covariate")
    return targets._replace(defaults={name: [second]}) if are_given else targets


def at_second_value(table: Table, wanted: Wanted) -> Table:
    """Of any contrast, in place of the targets' own."""
    if wanted.contrast is None or wanted.contrast.covariate in table.defaulted:
        return table
    (name, _), rows = wanted.contrast, wanted.contrast.second(table.data)
    value = table_of(rows.take(slice(1))).frame[name].iloc[0]
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    return replace(table, frame=table.frame.assign(**{name: value}), data=rows)


def joint(run: Run, fitted: Fitted, targets: Targets, periods: Sequence[float]) -> pd.DataFrame:
    risks, table = fitted.risks(), rows_or_sites(run, fitted, targets, encoding=None)
    return risks.joint(distinct(table.data.coords)[0], periods)


def of_areas(fitted: Fitted, areas: Areas, supplied: Supplied, wanted: Wanted) -> pd.DataFrame:
    """A block of the polygons for each value of any covariates."""
    areas.check_members()
    areas = areas._replace(table=at_second_value(areas.table, wanted))
    encoding, count, blocks = fitted.encoding, len(areas.polygons), []
    for labels, layer in layers(areas.table, supplied):
        results, points, outside = {}, np.zeros(count, dtype=int), np.full(count, np.nan)
        for number, rows, shares in areas.parts(layer):
            answers = fitted.risks().of_area(rows, shares, wanted)
            results[number] = {name: values.item() for name, values in answers.items()}
            points[number] = len(rows)
            outside[number] = shares @ fitted.predict(rows)["extrapolated"][:, 0]
        block = pd.DataFrame.from_dict(results, orient="index").reindex(range(count))
        block["area"] = ground.polygon_areas(areas.polygons.shapes, encoding)
        if unit := ground.area_unit(encoding):
            block["area_unit"] = unit
        if wanted.contrast:
            name = wanted.contrast.covariate
            labels = labels | {name: areas.table.frame[name].iloc[0]}
        for name, value in reversed(labels.items()):
            block.insert(0, free_name(name, block), value)
        blocks.append(block.assign(points=points, share_extrapolated=outside.clip(max=1)))
    table = pd.concat(blocks, ignore_index=True)
    for doubt in fitted.doubts_about({name: table[name].to_numpy() for name in table}):
        log.warning("%s", doubt)
    return areas.beside_the_polygons(table, fitted)
