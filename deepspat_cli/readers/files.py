"""What the spec's `data` section asks of a file's format."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from deepspat_cli.data.dataset import Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.io.formats import read_file
from deepspat_cli.io.request import Request, Selector
from deepspat_cli.readers.joining import joined
from deepspat_cli.readers.options import Data, Selection
from deepspat_cli.readers.patterns import is_pattern
from deepspat_cli.readers.selection import NoMatchError, selected
from deepspat_cli.readers.source import Source


def request_for(
    path: Path,
    options: Data,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    pattern: str | None = None,
    select: Selection | None = None,
    fitted: Encoding | None = None,
    is_part: bool = False,
    obtainable: Sequence[str] = (),
) -> Request:
    """is_part: the file is one of several, and need not have all that `select` asks for."""
    choices = select or {}

    def selector(column: str) -> Selector:
        return lambda contents: selected(
            Source.of(contents, options), column, choices[column], is_part
        )

    ends_of_pairs = [f"{name}_{end}" for name in options.coords for end in (1, 2)]
    placing = [*options.coords, *ends_of_pairs, options.time, options.replicate]
    labels = [options.replicate, *options.factors, *options.group_columns]
    return Request(
        path,
        required,
        optional,
        pattern,
        select={column: selector(column) for column in choices},
        is_training=is_part or path in options.files(),
        labels={name for name in labels if name is not None},
        placing={name for name in placing if name is not None},
        coords=[name for name in options.coords if name in required],
        prefers_geometry=bool(fitted and fitted.user_crs),
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
        obtainable=obtainable,
    )


def read_source(request: Request, options: Data) -> Source:
    return Source.of(read_file(request), options)


def training_files(options: Data) -> list[Path]:
    """Refuses a pattern that matches nothing."""
    files = options.files()
    for path in filter(is_pattern, files):
        raise InputError(f"{path} matches no file; check the folder and the pattern")
    return files


def read_files(files: Sequence[Path], request: Request, options: Data) -> Source:
    """The rows of all the `files`, each of which is asked for what the `request` asks."""
    if len(files) == 1:
        return read_source(request, options)
    folder = os.path.commonpath([path.absolute() for path in files])
    parts, faults = {}, []
    for path in files:
        try:
            source = read_source(replace(request, path=path), options)
            parts[os.path.relpath(path, folder)] = source
        except NoMatchError as fault:
            faults.append(fault)
    if not parts:
        raise InputError(f"data.select matches nothing in {options.title}. In {faults[0]}")
    return joined(parts, request, options.title)
