"""A first spec: the packaged example, or one that is guessed from a data file."""

import os
from collections.abc import Iterator, Sequence
from importlib.resources import files
from pathlib import Path

from deepspat_cli.data.crs import title
from deepspat_cli.data.dataset import Encoding
from deepspat_cli.errors import InputError, log
from deepspat_cli.io.atomic import write_text
from deepspat_cli.readers import Table, guess_data, names, read_training
from deepspat_cli.readers.guess_family import guess_family
from deepspat_cli.readers.guess_rasters import data_and_rasters, with_rasters
from deepspat_cli.readers.patterns import expanded
from deepspat_cli.readers.roles import Guess
from deepspat_cli.spec.document import inline
from deepspat_cli.spec.loading import escape_path

MAX_LISTED = 40
REMARKS = {
    "coords": "one to three columns",
    "response": "the column to model",
    "layout": "long | wide (each matching column is a replicate) | pairs",
    "geographic": "degrees; distances are in km, on a map or on the sphere",
    "crs": "the system of the coordinates",
    "time": "for independent copies of the field, write replicate instead",
    "date_format": "days since 1900; or excel_1904, for a workbook that counts from 1904",
    "replicate": "labels independent copies of the field",
    "select": "a value, a list, or {min: ..., max: ...}; or name it as time or replicate",
    "missing": "these look like codes for a missing value",
    "sheet": "the sheet, data frame or layer to read",
    "covariates": "sampled from the rasters; the file's own columns may be added",
}
GAUSSIAN = """\
model:
  type: gaussian            # gaussian | max_stable | r_pareto | exceedances
{family}  # covariance: exponential # gaussian only; left out, a Matern with one or two scales

# warp:                     # left out, a default stack of layers
#   space: []               # the stationary model

# validation:               # score predictions of rows that are held out
#   fraction: 0.2
"""
PAIRS = """\
model:
  type: max_stable          # for extremal coefficients; r_pareto for exceedance probabilities
  method: wls
"""


def init(
    data: Path | str | Sequence[Path | str] | None = None,
    out: Path | str | None = None,
    force: bool = False,
) -> str:
    """The text of a commented spec for the file `data`, or of an example. It is written to `out`.

    `data` may also be a pattern, or several files. Rasters beside other files are covariates. The
    spec names the files relative to `out` or, with no `out`, to the working directory.
    """
    paths = [Path(data)] if isinstance(data, str | os.PathLike) else list(map(Path, data or ()))
    if out is not None:
        _check_free(Path(out), paths, force)
    if not paths:
        text = files("deepspat_cli.workflows").joinpath("example.yaml").read_text("utf-8")
    else:
        text = _guessed(paths, Path(out).parent if out is not None else Path())
    if out is not None:
        write_text(out, text)
    return text


def _check_free(out: Path, paths: list[Path], force: bool) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder; give the name of a file, such as spec.yaml")
    if out.resolve() in map(Path.resolve, expanded(paths)):
        raise InputError(f"{out} is the data file; give the spec a name of its own")
    if out.exists() and not force:
        raise InputError(f"{out} exists; choose another name, or replace it with --force")


def _guessed(paths: list[Path], folder: Path) -> str:
    paths, rasters = data_and_rasters(paths)
    guess = guess_data(paths if len(paths) > 1 else paths[0])
    if rasters:
        guess = with_rasters(guess, rasters)
    relative = [_relative(path, folder) for path in paths]
    for key, reason in guess.doubts.items():
        log.warning(f"data.{key} is only a guess: {reason}")
    encoding = family = None
    groups: list[str] = []
    try:
        table = read_training(guess.options)
        encoding = table.data.encoding
        others = [name for name in guess.others if name in table.frame]
        family, groups = guess_family(table, others), list(_groups(table, others))
    except InputError as fault:
        log.warning(f"the spec needs a change before it runs: {fault}")
    family_line, effort = "", []
    if family:
        family_line = _setting("family", family.family, family.reason, family.is_sure) + "\n"
    if family and family.effort:
        remark = "guessed from its name; needs model.family"
        effort = [_setting(*family.effort, remark, family.is_sure)]
    gaussian = GAUSSIAN.format(family=family_line) + _held_out(guess.held_out_by)
    lines = [
        "# The roles of the columns are guesses: check them, then run `deepspat fit` on this file.",
        "data:",
        f"  path: {inline(relative if len(paths) > 1 else relative[0])}",
        *_settings(guess),
        *_rasters([_relative(path, folder) for path in rasters]),
        *effort,
        *groups,
        *_crs_comment(None if guess.options.crs else encoding),
        *_comments(guess.others, has_covariates=bool(guess.options.covariates)),
        "",
        PAIRS if guess.options.layout == "pairs" else gaussian,
    ]
    return "\n".join(lines)


def _relative(data: Path, folder: Path) -> str:
    path = os.path.relpath(data.parent.resolve() / data.name, folder.resolve())
    return escape_path(f"./{path}" if path.startswith("~") else path)


def _settings(guess: Guess) -> Iterator[str]:
    values = guess.options.model_dump(exclude_defaults=True)
    for key, remark in REMARKS.items():
        if key in values:
            yield _setting(key, values[key], remark)
        if key in guess.doubts:
            yield " " * 26 + f"  # only a guess, as {guess.doubts[key]}"


def _setting(key: str, value: object, remark: str, is_sure: bool = True) -> str:
    return f"  {'' if is_sure else '# '}{key}: {inline(value)}".ljust(26) + f"  # {remark}"


def _rasters(paths: list[str]) -> Iterator[str]:
    if paths:
        yield f"  rasters: {inline(paths)}"
        yield _setting("factors", [], "list any raster whose numbers are classes", is_sure=False)


def _groups(table: Table, others: list[str]) -> Iterator[str]:
    """A suggestion of the columns, such as a vessel's, whose levels differ and repeat."""
    frame = table.frame
    if columns := [n for n in names.GROUP.among(others) if 1 < frame[n].nunique() < len(frame)]:
        yield _setting("groups", columns, "a random intercept for each level", is_sure=False)


def _crs_comment(encoding: Encoding | None) -> Iterator[str]:
    if encoding is None or encoding.projection or len(encoding.coords) < 2:
        return
    if encoding.crs:
        yield f"  # The file gives its CRS as {inline(title(encoding.crs))}."
    else:
        yield "  # For maps that a GIS can place, add the data's CRS, as in crs: EPSG:32632"


def _held_out(by: str | None) -> str:
    """The last line of the suggested `validation`, where single rows would leak."""
    if by is None:
        return ""
    whole = "sites, with all their rows" if by == "sites" else "profiles, at all their depths"
    return f"#   by: {inline(by)}".ljust(26) + f"  # hold out whole {whole}\n"


def _comments(others: dict[str, str], has_covariates: bool) -> Iterator[str]:
    """The unused columns. Names are spelt as YAML, so none can end its comment."""
    if others and not has_covariates:
        yield "  # covariates: []          # the mean depends on these; text columns become factors"
    if others:
        yield "  # The file's other columns:"
    for name, kind in list(others.items())[:MAX_LISTED]:
        yield f"  #   {inline(name)}".ljust(26) + f"  {kind}"
    if len(others) > MAX_LISTED:
        yield f"  #   and {len(others) - MAX_LISTED:,} more"
