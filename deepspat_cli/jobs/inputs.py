"""The files that specs name. The runs of a sweep share theirs, so each is read and hashed once."""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from deepspat_cli.data.dataset import Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.io.raster.files import sidecars
from deepspat_cli.jobs import splits
from deepspat_cli.jobs.space import space_to_fit
from deepspat_cli.readers import Data, Table, read_test, read_training
from deepspat_cli.readers.observations import responses_in
from deepspat_cli.runs.folder import digest
from deepspat_cli.spec import Spec


class InputFiles:
    """It keeps every file's hash, but only the latest table of each role, which may be large."""

    def __init__(self) -> None:
        self._digest = cache(digest)
        self._latest: dict[Callable, tuple[dict[str, Any], Table]] = {}

    def training(self, spec: Spec) -> Table:
        covariates = spec.model.variance_covariates()
        also = list(filter(None, [splits.column(spec.validation)]))
        return self._read(
            read_training,
            options=spec.data,
            variance_covariates=covariates,
            also=also,
            space=space_to_fit(spec),
        )

    def test(self, path: Path, options: Data, encoding: Encoding, truth: list[str]) -> Table:
        """The `truth` columns stand in for the responses, if the file has none of those."""
        training = [file.resolve() for file in options.files()]
        if len(training) > 1 and path.resolve() in training:
            raise InputError(
                f"validation.test, {path}, is among the files of data.path, so it would be fitted "
                "too; narrow the pattern, or list the other files"
            )
        if truth and options.layout == "long" and not responses_in(path, options, encoding):
            options = options.model_copy(update={"response": truth})
        return self._read(read_test, path=path, options=options, encoding=encoding, also=truth)

    def described(self, spec: Spec, rasters: Sequence[Path]) -> dict[str, dict[str, str]]:
        """The path and SHA-256 of the file in each role, and of the `rasters` that were sampled."""
        first, *others = spec.data.files()
        files = {"data": first} | {f"data_{n}": path for n, path in enumerate(others, 2)}
        if spec.validation and spec.validation.test:
            files["test"] = spec.validation.test
        for role, path in list(files.items()):
            files |= {role + part.suffix: part for part in _companions(path)}
        for number, path in enumerate(dict.fromkeys(rasters), 1):
            files[role := f"raster_{number}"] = path
            files |= {role + part.suffix: part for part in sidecars(path)}
        return {role: {"path": str(p), "sha256": self._digest(p)} for role, p in files.items()}

    def _read(self, reader: Callable[..., Table], **arguments: Any) -> Table:
        asked, table = self._latest.get(reader, (None, None))
        if table is None or asked != arguments:
            table = reader(**arguments)
            self._latest[reader] = (arguments, table)
        return table


def _companions(path: Path) -> list[Path]:
    """A shapefile has its values and its CRS in files of their own."""
    endings = (".dbf", ".DBF", ".prj", ".PRJ") if path.suffix.lower() == ".shp" else ()
    return [part for part in map(path.with_suffix, endings) if part.exists()]
