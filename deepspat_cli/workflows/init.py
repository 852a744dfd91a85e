"""A first spec: the packaged example, or one that is guessed from a data file."""

import logging
import os
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path

from deepspat_cli.errors import InputError
from deepspat_cli.io.atomic import write_text
from deepspat_cli.readers import Data, guess_data, read_training
from deepspat_cli.spec.document import inline
from deepspat_cli.spec.paths import escape_path

log = logging.getLogger("deepspat")

MAX_LISTED = 40
REMARKS = {
    "coords": "one to three columns",
    "response": "the column to model",
    "layout": "long | wide (each matching column is a replicate) | pairs",
    "geographic": "degrees, projected to km about the data's centre",
    "time": "for independent copies of the field, write replicate instead",
    "replicate": "labels independent copies of the field",
    "select": "a value, a list, or {min: ..., max: ...}; or name it as time or replicate",
    "missing": "these look like codes for a missing value",
}
GAUSSIAN = """\
model:
  type: gaussian            # gaussian | max_stable | r_pareto
  # covariance: exponential # gaussian only; left out, a Matern with one or two scales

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


def init(data: Path | str | None = None, out: Path | str | None = None, force: bool = False) -> str:
    """The text of a commented spec for the file `data`, or of an example. It is written to `out`.

    The spec names `data` relative to `out` or, with no `out`, to the working directory.
    """
    if out is not None:
        _check_free(Path(out), data, force)
    if data is None:
        text = files("deepspat_cli.workflows").joinpath("example.yaml").read_text("utf-8")
    else:
        text = _guessed(Path(data), Path(out).parent if out is not None else Path())
    if out is not None:
        write_text(out, text)
    return text


def _check_free(out: Path, data: Path | str | None, force: bool) -> None:
    if out.is_dir():
        raise InputError(f"{out} is a folder; give the name of a file, such as spec.yaml")
    if data is not None and out.resolve() == Path(data).resolve():
        raise InputError(f"{out} is the data file; give the spec a name of its own")
    if out.exists() and not force:
        raise InputError(f"{out} exists; choose another name, or replace it with --force")


def _guessed(data: Path, folder: Path) -> str:
    options, others = guess_data(data)
    try:
        read_training(options)
    except InputError as fault:
        log.warning(f"the spec needs a change before it runs: {fault}")
    lines = [
        "# The roles of the columns are guesses: check them, then run `deepspat fit` on this file.",
        "data:",
        f"  path: {inline(_relative(data, folder))}",
        *_settings(options),
        *_comments(others),
        "",
        PAIRS if options.layout == "pairs" else GAUSSIAN,
    ]
    return "\n".join(lines)


def _relative(data: Path, folder: Path) -> str:
    path = os.path.relpath(data.parent.resolve() / data.name, folder.resolve())
    return escape_path(f"./{path}" if path.startswith("~") else path)


def _settings(options: Data) -> Iterator[str]:
    values = options.model_dump(exclude_defaults=True)
    for key, remark in REMARKS.items():
        if key in values:
            yield f"  {key}: {inline(values[key])}".ljust(26) + f"  # {remark}"


def _comments(others: dict[str, str]) -> Iterator[str]:
    """The unused columns. Names are spelt as YAML, so none can end its comment."""
    if others:
        yield "  # covariates: []          # a linear trend; text columns become factors"
        yield "  # The file's other columns:"
    for name, kind in list(others.items())[:MAX_LISTED]:
        yield f"  #   {inline(name)}".ljust(26) + f"  {kind}"
    if len(others) > MAX_LISTED:
        yield f"  #   and {len(others) - MAX_LISTED:,} more"
