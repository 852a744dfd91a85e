"""The files that specs name. The runs of a sweep share theirs, so each is read and hashed once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from deepspat_cli.data.dataset import Encoding
from deepspat_cli.readers import Data, Table, read_test, read_training
from deepspat_cli.runs.folder import digest
from deepspat_cli.spec import Spec


class InputFiles:
    """It keeps every file's hash, but only the latest table of each role, which may be large."""

    def __init__(self) -> None:
        self._digest = cache(digest)
        self._latest: dict[Callable, tuple[dict[str, Any], Table]] = {}

    def training(self, spec: Spec) -> Table:
        covariates = spec.model.variance_covariates()
        return self._read(read_training, options=spec.data, variance_covariates=covariates)

    def test(self, path: Path, options: Data, encoding: Encoding, also: list[str]) -> Table:
        return self._read(read_test, path=path, options=options, encoding=encoding, also=also)

    def described(self, spec: Spec) -> dict[str, dict[str, str]]:
        """The path and SHA-256 of the file in each role."""
        paths = {"data": spec.data.path, "test": spec.validation and spec.validation.test}
        return {
            role: {"path": str(path), "sha256": self._digest(path)}
            for role, path in paths.items()
            if path
        }

    def _read(self, reader: Callable[..., Table], **arguments: Any) -> Table:
        asked, table = self._latest.get(reader, (None, None))
        if table is None or asked != arguments:
            table = reader(**arguments)
            self._latest[reader] = (arguments, table)
        return table
