"""The rows of a simulation from a spec, which has no data to take them from."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from deepspat_cli.data.cells import counted
from deepspat_cli.data.dataset import Array, Dataset, Encoding, TimeAxis
from deepspat_cli.errors import InputError
from deepspat_cli.geometry.projection import to_model_coords
from deepspat_cli.jobs.space import space_to_simulate
from deepspat_cli.jobs.targets import Targets, table_of
from deepspat_cli.readers import Rasters, Table, geography, read_targets
from deepspat_cli.readers.labels import label
from deepspat_cli.readers.reprojection import stated_crs
from deepspat_cli.readers.targets import with_sampled_covariates
from deepspat_cli.spec import Spec
from deepspat_cli.spec.sections import Simulation

SITES = 1000
"""Where neither the spec nor an option says how many."""
WHOLE_STEPS = (0, 1)
"""The times whose step a range in --time follows, where the spec has none."""
LATTICE = 9
LEVELS = 10
"""Of a group that no file gives."""
GLOBE = [(-180.0, 180.0), (-90.0, 90.0)]


def invented_rows(
    spec: Spec, options: Simulation, targets: Targets, rng: np.random.Generator
) -> Table:
    data = spec.data
    if data.layout != "long":
        raise InputError("simulate writes the long layout; remove data.layout")
    if targets.covariates and targets.at is None:
        raise InputError("with a spec, --covariate goes with --at; elsewhere covariates are random")
    encoding = Encoding(
        coords=data.coords,
        responses=data.responses,
        covariates=data.covariates,
        variance_covariates=spec.model.variance_covariates(),
        time=TimeAxis(column=data.time) if data.time else None,
        crs=stated_crs(data),
        effort=data.effort,
        groups={name: [] for name in data.group_columns},
    )
    record = np.array(options.times if len(options.times or []) > 1 else WHOLE_STEPS)
    targets = targets.with_ranges_spelt_out(data, encoding.time, record)
    space = space_to_simulate(spec)
    corners = _corners(options, len(data.coords), space.domain == "sphere")
    if targets.at is not None:
        located = read_targets(targets.files[0], data, encoding, coords_only=True).data
        encoding, extent = located.encoding, located.coords
    else:  # points all over the box, whose corners may be one place on the Earth
        extent = np.array(list(product(*np.linspace(corners[0], corners[1], LATTICE).T)))
    encoding = geography.placed(encoding, extent, space, data.geographic, "the simulation")
    if targets.at is not None:
        table = targets.read(data, encoding, corners)
        assert table
        return table

    times = [float(time) for time in _numbers(targets.times) or options.times or []]
    if bool(times) != bool(data.time) or targets.replicates:
        raise InputError("give simulate.times just where data.time is set, and --n for replicates")
    if targets.mask and not targets.grid:
        raise InputError("--mask goes with --at or --grid")
    bare = encoding.model_copy(update={"covariates": [], "variance_covariates": [], "groups": {}})
    if shape := targets.grid or options.grid:
        labels = [f"{time:.15g}" for time in times]
        cube = Targets(grid=shape, times=labels, mask=targets.mask, corners=corners)
        table = cube.read(data, bare, corners)
        assert table
        if options.sites and not targets.grid:
            table = _thinned(table, options.sites, max(1, len(times)), rng)
    else:
        points = _scattered(corners, options.sites or SITES, encoding.sphere, rng)
        coords = np.tile(to_model_coords(points, encoding), (max(1, len(times)), 1))
        time = np.repeat(times, len(points)) if times else None
        table = table_of(Dataset.at(bare, coords, time=time))
    table = _with_group_columns(table, encoding, rng)
    if data.rasters:
        return with_sampled_covariates(table, encoding, Rasters(data))
    return _with_covariates(table, encoding, rng)


def _numbers(texts: object) -> list[float]:
    try:
        return np.array(texts, dtype=float).tolist()
    except ValueError:
        raise InputError("--time should be numbers when simulating from a spec") from None


def _corners(options: Simulation, dims: int, sphere: bool) -> Array:
    """[2, D]"""
    usual = [*(GLOBE if sphere else []), *[(-0.5, 0.5)] * dims][:dims]
    corners = np.array(options.bounds or usual).T
    if corners.shape[1] != dims or (corners[0] >= corners[1]).any():
        each = "the coordinate" if dims == 1 else f"each of {dims} coordinates"
        raise InputError(f"simulate.bounds: give [least, greatest] for {each}")
    return corners


def _scattered(corners: Array, count: int, sphere: bool, rng: np.random.Generator) -> Array:
    """[count, D], with the same chance for equal areas."""
    low, high = corners.copy()
    if sphere:
        low[1], high[1] = np.sin(np.radians(corners[:, 1]))
    points = rng.uniform(low, high, (count, len(low)))
    if sphere:
        points[:, 1] = np.degrees(np.arcsin(points[:, 1]))
    return points


def _thinned(table: Table, count: int, times: int, rng: np.random.Generator) -> Table:
    cells = len(table.data) // times
    if count > cells:
        raise InputError(
            f"simulate.sites is {count:,}; the grid has only {counted(cells, 'point')}"
        )
    chosen = np.tile(rng.permutation(cells) < count, times)
    frame = table.frame[chosen].reset_index(drop=True)
    return Table(frame, table.data.take(chosen), table.kept[chosen], {})


def _with_group_columns(table: Table, encoding: Encoding, rng: np.random.Generator) -> Table:
    """The rows are dealt evenly and at random to the levels, unless the group is the time."""
    count = len(table.frame)
    lacking = [name for name in encoding.groups if name not in table.frame]
    columns = {name: 1 + rng.permutation(count) % LEVELS for name in lacking}
    return replace(table, frame=table.frame.assign(**columns))


def _with_covariates(table: Table, encoding: Encoding, rng: np.random.Generator) -> Table:
    """A covariate that is not a coordinate or the time is standard normal."""
    frame: pd.DataFrame = table.frame
    for name in encoding.all_covariates:
        if name not in frame:
            frame[name] = rng.standard_normal(len(frame))
    if encoding.effort and encoding.effort.column not in frame:
        frame[encoding.effort.column] = 1
    membership = None
    if encoding.groups:
        coded = {name: pd.factorize(frame.loc[table.kept, name], True) for name in encoding.groups}
        labels = {name: list(map(label, levels)) for name, (_, levels) in coded.items()}
        encoding = encoding.model_copy(update={"groups": labels})
        membership = 1 + np.column_stack([codes for codes, _ in coded.values()])
    rows = replace(
        table.data,
        encoding=encoding,
        membership=membership,
        covariates=frame.loc[table.kept, encoding.covariates].to_numpy(float),
        variance_covariates=frame.loc[table.kept, encoding.variance_covariates].to_numpy(float),
    )
    return replace(table, data=rows)
