"""The wide layout, which has a column of the response for each replicate."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.columns import as_text, free_name, repeated
from deepspat_cli.errors import InputError
from deepspat_cli.io.request import Request
from deepspat_cli.readers.responses import Response, read_response
from deepspat_cli.readers.source import Source


class Melted(NamedTuple):
    source: Source
    """One block of rows for each replicate, with two new columns."""
    response_column: str
    replicate_column: str
    response: Response
    """Read from the file's own columns, so that a fault is reported in its place."""


def melt(source: Source, request: Request) -> Melted:
    """A wide table in the long layout."""
    columns = request.matching(list(source.frame.columns))
    others = source.frame.drop(columns=columns)
    replicate = source.options.replicate or free_name("replicate", others.columns)
    if replicate in others:
        raise InputError(
            f"{source.name} has a column '{replicate}', but in the wide layout data.replicate is a "
            "new name for the response columns' labels; choose another"
        )
    stem = re.sub(r"\[.*?\]|[*?]", "", str(request.pattern)).strip("_.- ")
    taken = [*others.columns, replicate]
    response = stem if stem and stem not in taken else free_name("value", taken)

    frame = repeated(others, len(columns))
    frame[replicate] = pd.Categorical.from_codes(
        np.repeat(np.arange(len(columns)), len(others)), columns
    )
    stacked = Response.joined([read_response(source, name) for name in columns])
    if stacked.censoring.any():  # as numbers, limits would pass for measurements in the outputs
        as_written = [as_text(source.frame[name]) for name in columns]
        frame[response] = pd.concat(as_written, ignore_index=True)
    else:
        frame[response] = stacked.values
    units = {response: source.units[columns[0]]} if columns[0] in source.units else {}
    melted = replace(
        source,
        frame=frame,
        place=lambda row: source.place(others.index[row % len(others)]),
        units=source.units | units,
        grid=None,
    )
    return Melted(melted, response, replicate, stacked)
