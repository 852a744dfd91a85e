"""The spec's `data` section."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from deepspat_cli.options import Options


class Data(Options):
    """The file to fit, and what its columns mean."""

    path: Path
    coords: list[str] = Field(min_length=1, max_length=3)
    response: str | list[str]
    covariates: list[str] = []
    time: str | None = None
    replicate: str | None = None
    layout: Literal["long", "wide", "pairs"] = "long"
    geographic: bool = False
    select: dict[str, Any] = {}
