"""The arguments and options that several commands share, and how their text is read."""

import json
import math
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import deepspat_cli
from deepspat_cli.errors import InputError

Texts = list[str] | None

flag = partial(Option, metavar="")
"""An option with no value. Typer's help would show `<bool>` after it, as if it took one."""

SpecPath = Annotated[Path, Argument(metavar="SPEC", help="A YAML spec.")]
Overrides = Annotated[
    Texts, Option("--set", metavar="KEY=VALUE", help="Change the spec, as in model.solver=nngp.")
]
At = Annotated[Path | None, Option(metavar="FILE", help="At the rows or the grid of this file.")]
AtSeveral = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="At this file's rows or grid. Repeat it to add rasters."),
]
Grid = Annotated[str | None, Option(metavar="NX,NY", help="On a regular grid over the domain.")]
OutFile = Annotated[
    Path | None,
    Option(
        "--out",
        metavar="FILE",
        help=".parquet, .csv, .nc, .tif or .gpkg. Left out, CSV is printed.",
    ),
]
Times = Annotated[
    Texts,
    Option("--time", metavar="T,...", help="Times, dates or ranges A..B, for rows that have none."),
]
Levels = Annotated[
    Texts, Option("--level", metavar="Z,...", help="Depths or heights, for rows that have none.")
]
Replicates = Annotated[
    Texts, Option("--replicate", metavar="LABEL", help="A replicate, for rows that have none.")
]
Covariates = Annotated[
    Texts,
    Option("--covariate", metavar="NAME=V,...", help="A covariate's values, for rows with none."),
]
Mask = Annotated[
    Path | None, Option(metavar="POLYGONS", help="Leave the results empty outside these.")
]
Flat = Annotated[
    bool, flag("--flat", help="In NetCDF, a variable for each response, draw or reference.")
]
ClusterKind = Annotated[
    str | None,
    Option("--cluster", metavar="WHERE", help="local, slurm, pbs, none, or a scheduler's address."),
]
WorkerCount = Annotated[int | None, Option(min=1, help="How many Dask workers or jobs to start.")]
ClusterOptions = Annotated[
    Texts,
    Option("--cluster-option", metavar="KEY=VALUE", help="As in queue=short, or tls_ca_file=F."),
]
Verbose = Annotated[bool, flag("--verbose", help="Print the parameters and inner workings too.")]
Debug = Annotated[bool, flag("--debug", help="Show the traceback of an error.")]


def shape(grid: str | None) -> list[int] | None:
    try:
        return None if grid is None else [int(word) for word in grid.split(",")]
    except ValueError:
        raise InputError(f"--grid {grid}: give whole numbers, as in --grid 200,100") from None


def point(text: str) -> list[float]:
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)):
        raise InputError(f"--reference {text}: give coordinates, as in --reference 85.3,27.7")
    return numbers


def listed(values: Texts) -> list[str]:
    """An option that may be repeated, or hold a list with commas."""
    return [word.strip() for value in values or [] for word in value.split(",")]


def numbers(option: str, values: Texts) -> list[float]:
    try:
        return [float(word) for word in listed(values)]
    except ValueError:
        given = ",".join(values or [])
        raise InputError(f"{option} {given}: give numbers with commas between them") from None


def covariates(options: Texts, flag: str = "--covariate") -> dict[str, list[str]]:
    by_name: dict[str, list[str]] = {}
    for option in options or []:
        name, _, values = option.partition("=")
        if not values:
            raise InputError(f"{flag} {option}: write NAME=VALUES, as in year=1950,2020")
        by_name.setdefault(name, []).extend(listed([values]))
    return by_name


def cluster(kind: str | None, workers: int | None, options: Texts) -> Any:
    if kind is None and workers is None and not options:
        return None
    return deepspat_cli.Cluster(kind or "local", workers, dict(map(_keyword, options or [])))


def _keyword(option: str) -> tuple[str, Any]:
    key, equals, value = option.partition("=")
    if not equals:
        raise InputError(f"--cluster-option {option}: write KEY=VALUE, as in queue=short")
    try:
        return key, json.loads(value)
    except ValueError:
        return key, value
