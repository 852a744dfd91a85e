"""What the spec's `data` section asks of a file's format."""

from collections.abc import Sequence
from pathlib import Path

from deepspat_cli.data.dataset import Encoding
from deepspat_cli.io.formats import read_file
from deepspat_cli.io.request import Request, Selector
from deepspat_cli.readers.options import Data, Selection
from deepspat_cli.readers.selection import selected
from deepspat_cli.readers.source import Source


def request_for(
    path: Path,
    options: Data,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    pattern: str | None = None,
    select: Selection | None = None,
    fitted: Encoding | None = None,
) -> Request:
    choices = select or {}

    def selector(column: str) -> Selector:
        return lambda contents: selected(Source.of(contents, options), column, choices[column])

    ends_of_pairs = [f"{name}_{end}" for name in options.coords for end in (1, 2)]
    placing = [*options.coords, *ends_of_pairs, options.time, options.replicate]
    labels = [options.replicate, *options.factors]
    return Request(
        path,
        required,
        optional,
        pattern,
        select={column: selector(column) for column in choices},
        is_training=path == options.path,
        labels={name for name in labels if name is not None},
        placing={name for name in placing if name is not None},
        coords=[name for name in options.coords if name in required],
        prefers_geometry=bool(fitted and fitted.user_crs),
        decimal=options.decimal,
        encoding=options.encoding,
        sheet=options.sheet,
    )


def read_source(request: Request, options: Data) -> Source:
    return Source.of(read_file(request), options)
