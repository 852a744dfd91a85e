"""Which band of which raster gives each covariate that a file lacks."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from deepspat_cli.errors import InputError, log
from deepspat_cli.io.raster.files import is_raster
from deepspat_cli.io.raster.header import Band, Header, read_header
from deepspat_cli.io.request import fold
from deepspat_cli.options import suggest
from deepspat_cli.readers.options import Data
from deepspat_cli.readers.patterns import expanded, is_pattern

SIDECAR_IMAGES = (".ovr", ".msk")
"""The overviews and the mask that a GIS leaves beside a raster, which are TIFF files too."""


class Layer(NamedTuple):
    """One band of one raster."""

    header: Header
    number: int
    """From 0."""

    @property
    def band(self) -> Band:
        return self.header.bands[self.number]

    @property
    def names(self) -> list[str]:
        return self.header.names(self.band)


class Rasters(NamedTuple):
    options: Data | None = None
    """For its `rasters`, and for its codes of missing values."""
    stacked: Sequence[Path] = ()
    """The files of --at after the first. They take precedence over `data.rasters`."""

    @property
    def of_spec(self) -> list[Path]:
        return self.options.rasters if self.options else []

    @property
    def are_given(self) -> bool:
        return bool(self.stacked or self.of_spec)

    def layers_of_spec(self) -> list[Layer]:
        """Every band of those `data.rasters` that are present."""
        return _layers_in(present_and_absent(self.of_spec)[0], "data.rasters")

    def may_have(self, name: str) -> bool:
        """Whether a band is called so, or a raster that might have one is absent."""
        present, absent = present_and_absent(self.of_spec)
        layers = _layers_in(self.stacked, "--at, after its first file,")
        layers += _layers_in(present, "data.rasters")
        return bool(absent) or any(fold(name) in map(fold, layer.names) for layer in layers)

    def layers(self, names: Sequence[str], subject: str) -> dict[str, Layer]:
        """For each of the covariates `names`, which the rows called `subject` lack.

        `data.rasters` is opened only if it is needed, since a run outlives its data.
        """
        offered = _layers_in(self.stacked, "--at, after its first file,")
        found = _matching(names, offered, "--at")
        used = {layer.header.path for layer in found.values()}
        for path in (path for path in self.stacked if path not in used):
            log.warning(
                f"{path} is not used, as it has no covariate that {subject} lacks; if it should "
                "be, give the file or its band the covariate's name"
            )
        if lacking := [name for name in names if name not in found]:
            present, absent = present_and_absent(self.of_spec)
            of_spec = _layers_in(present, "data.rasters")
            found |= _matching(lacking, of_spec, "data.rasters")
            for name in (name for name in lacking if name not in found):
                raise _not_found(name, subject, [*offered, *of_spec], absent)
        return found


NO_RASTERS = Rasters()


def present_and_absent(paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """The files, and the entries that lead to none. A pattern passes over what is no raster."""
    present, absent = [], []
    for path in paths:
        files = [file for file in expanded([path]) if file.exists()]
        if is_pattern(path):
            files = [file for file in files if file.suffix.lower() not in SIDECAR_IMAGES]
            files = [file for file in files if file.is_file() and is_raster(file)]
        present += files
        absent += [] if files else [path]
    return expanded(present), absent


def _layers_in(paths: Sequence[Path], key: str) -> list[Layer]:
    for path in paths:
        if path.is_dir():
            cure = f"name its files or, in data.rasters, a pattern such as {path.name}/*.tif"
            raise InputError(f"{key} takes rasters, and {path} is a folder; {cure}")
        if not is_raster(path):
            raise InputError(
                f"{key} takes rasters, and {path} is neither a GeoTIFF nor an ESRI ASCII grid; "
                "leave it out, or convert it, as gdal_translate does"
            )
    headers = map(read_header, dict.fromkeys(paths))
    return [Layer(header, number) for header in headers for number in range(len(header.bands))]


def _matching(names: Sequence[str], layers: list[Layer], key: str) -> dict[str, Layer]:
    found = {}
    for name in names:
        matches = [layer for layer in layers if fold(name) in map(fold, layer.names)]
        if len(matches) > 1:
            # A raster that was derived from another often keeps that one's description.
            by_file = [layer for layer in matches if fold(layer.header.path.stem) == fold(name)]
            matches = by_file if len(by_file) == 1 else matches
        if len(matches) > 1:
            first, second = (f"band {m.number + 1} of {m.header.path}" for m in matches[:2])
            raise InputError(
                f"{first} and {second} are both called '{name}'; rename one, or leave it out of "
                f"{key}"
            )
        if matches:
            found[name] = matches[0]
    return found


def _not_found(name: str, subject: str, layers: list[Layer], absent: list[Path]) -> InputError:
    lacks = f"{subject} has no column '{name}'"
    if absent:
        return InputError(
            f"{lacks}, and there is no raster at {absent[0]}, which data.rasters names; correct "
            "the path or put the file back or, to predict, give the rasters with --at"
        )
    known = dict.fromkeys(known for layer in layers for known in reversed(layer.names))
    return InputError(
        f"{lacks}, and no raster has it either (a band goes by its description, and a lone band "
        f"by its file's name too, as in {name}.tif); {suggest(name, known)}"
    )
