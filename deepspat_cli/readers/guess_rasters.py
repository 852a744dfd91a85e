"""Rasters that `init` is given beside a table are that table's covariates."""

from pathlib import Path

from deepspat_cli.data.crs import is_longitude_latitude
from deepspat_cli.io.raster.files import is_raster
from deepspat_cli.readers.rasters import Layer, Rasters, present_and_absent
from deepspat_cli.readers.roles import Guess


def data_and_rasters(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """The files or patterns for `data.path`, and those for `data.rasters`.

    Rasters on their own are the data.
    """
    rasters = [path for path in paths if _names_rasters(path)]
    tables = [path for path in paths if path not in rasters]
    return (tables, rasters) if tables else (paths, [])


def _names_rasters(path: Path) -> bool:
    files, _ = present_and_absent([path])
    return bool(files) and all(file.is_file() and is_raster(file) for file in files)


def with_rasters(guess: Guess, rasters: list[Path]) -> Guess:
    """Every band is a covariate. Sites with no CRS are guessed to be in that of the rasters."""
    options = guess.options.model_copy(update={"rasters": rasters})
    layers = Rasters(options).layers_of_spec()
    taken = {*options.coords, *options.responses, options.time, options.replicate}
    covariates = [name for name in dict.fromkeys(map(_name, layers)) if name not in taken]
    options = options.model_copy(update={"covariates": covariates})
    guess = guess._replace(
        options=options,
        others={name: kind for name, kind in guess.others.items() if name not in covariates},
    )
    stated = {layer.header.crs for layer in layers}
    projected = [crs for crs in stated if crs and not is_longitude_latitude(crs)]
    if not guess.lacks_crs or len(projected) != 1:
        return guess
    return guess._replace(
        options=options.model_copy(update={"crs": projected[0]}),
        doubts=guess.doubts | {"crs": "the table states none, and this is that of the rasters"},
    )


def _name(layer: Layer) -> str:
    """The file's name for a lone band, since descriptions such as Band 1 recur."""
    return layer.names[-1]
