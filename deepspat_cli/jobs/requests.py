"""The options of `predict` that make no sense, alone or together, refused before any work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from deepspat_cli.errors import InputError, log
from deepspat_cli.io.tables import (
    AREA_ENDINGS,
    TABLE_ENDINGS,
    check_output,
)
from deepspat_cli.jobs import periods
from deepspat_cli.jobs.targets import (
    is_among,
)
from deepspat_cli.models.questions import Contrast, Wanted
from deepspat_cli.readers.labels import label
from deepspat_cli.runtime.cluster import Cluster


def wanted_from(
    cross_covariance: bool,
    quantiles: Sequence[float],
    exceed: Sequence[float],
    contrast: Mapping[str, Sequence[object]] | None,
) -> Wanted:
    if not all(0 < level < 1 for level in quantiles):
        raise InputError("--quantiles should lie between 0 and 1, as in --quantiles 0.05,0.5")
    if not np.isfinite(exceed).all():
        raise InputError("--exceed should be finite numbers, as in --exceed 50,100")
    numbers = tuple(map(float, quantiles)), tuple(map(float, exceed))
    return Wanted(cross_covariance, *numbers, _contrast(contrast) if contrast else None)


def _contrast(given: Mapping[str, Sequence[object]]) -> Contrast:
    (name, listed), *others = given.items()
    values = [label(value) for value in np.atleast_1d(np.array(listed, dtype=object))]
    if others or len(values) != 2 or values[0] == values[1]:
        raise InputError(
            "--contrast takes one covariate and two different values, as in year=1950,2020"
        )
    return Contrast(name, (values[0], values[1]))


def check_joint(periods: Sequence[float], has_others: bool, out: Path | str | None) -> None:
    if not all(0 < period < np.inf for period in periods):
        raise InputError("--joint should be return periods, as in --joint 10,100")
    if has_others:
        raise InputError(
            "--joint gives a table of its own; leave out --exceed, --contrast, --quantiles, "
            "--covariate, --areas, --total and --over"
        )
    if out is not None:
        check_output(out, TABLE_ENDINGS)


def check_over(over: str, wanted: Wanted, cluster: Cluster | None) -> None:
    periods.check_over(over)
    if wanted.cross_covariance:
        raise InputError(
            "--cross-covariance is for single times; leave it out, or leave out --over"
        )
    if cluster is not None and not cluster.serial:
        log.warning("--over does all of its work in this process, so the cluster is not used")


def check_areas(mask: Path | str | None, out: Path | str | None) -> None:
    if mask is not None:
        raise InputError("--areas gives means over its own polygons; leave out --mask")
    if out is not None:
        check_output(out, AREA_ENDINGS)


def check_total(
    has_targets: bool,
    areas: Path | str | None,
    over: str | None,
    cluster: Cluster | None,
    out: Path | str | None,
) -> None:
    if areas is not None:
        raise InputError(
            "--areas gives a total for each polygon already; leave out --total or, for one sum "
            "over the targets inside the polygons, give them to --mask"
        )
    if not has_targets:
        raise InputError("--total sums over targets; give them with --at FILE or --grid NX,NY")
    if over is not None:
        raise InputError(
            "--total gives a sum for each time; leave out --over or, for totals that are averaged "
            "over periods, use --areas in place of --total"
        )
    if out is not None:
        check_output(out, TABLE_ENDINGS)
    if cluster is not None and not cluster.serial:
        log.warning("--total does all of its work in this process, so the cluster is not used")


def check_plot(out: Path, *inputs: Path | str | None) -> None:
    plot = out.with_suffix(".png")
    if plot.is_dir() or is_among(plot, inputs):
        fault = "is a folder" if plot.is_dir() else "holds input data"
        raise InputError(f"the plot would go to {plot}, which {fault}; choose another --out")
