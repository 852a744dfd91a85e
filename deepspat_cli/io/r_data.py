"""R's data frames, from .rds and .rda files. R itself is not needed."""

from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.io.contents import Contents, refusing_damage
from deepspat_cli.io.request import Request

RDA = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
"""Named objects, as `save` writes them: binary or ASCII, in version 2 or 3."""
RDS = (b"X\n\x00\x00", b"A\n2\n", b"A\n3\n")
"""One object with no name, as `saveRDS` writes it."""
SIGNATURES = (*RDA, *RDS)


def read_r_data(content: bytes, request: Request) -> Contents:
    import rdata

    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    classes |= {"Date": _dates, "POSIXct": _times, "data.frame": _data_frame}
    extension = ".rda" if content.startswith(RDA) else ".rds"
    with refusing_damage(request.path, "R data"):
        parsed = rdata.parser.parse_data(content, extension=extension)
        found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = found if isinstance(found, dict) else {request.path.stem: found}
    frames = {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}
    hits = {name: request.hits(map(str, frame.columns)) for name, frame in frames.items()}
    return request.contents(frames[request.choose_table("data frame", hits)])


def _dates(days: Any, _attributes: Any) -> pd.DatetimeIndex:
    return pd.to_datetime(_floats(days), unit="D")


def _times(seconds: Any, _attributes: Any) -> pd.DatetimeIndex:
    return pd.to_datetime(_floats(seconds), unit="s")


def _floats(vector: Any) -> Any:
    """With NaN for R's NA, which comes as a mask."""
    return np.ma.filled(np.ma.asarray(vector, dtype=float), np.nan)


def _data_frame(columns: dict[str, Any], _attributes: Any) -> pd.DataFrame:
    """Those columns that are plain vectors: a geometry or a nested table is left out."""
    vectors = {}
    for name, values in columns.items():
        if not hasattr(values, "shape"):
            continue
        if len(values.shape) <= 1:
            vectors[name] = pd.Series(values)
        elif values.shape[1:] == (1,):  # a matrix of one column, as `scale` returns
            vectors[name] = pd.Series(values.squeeze())
    return pd.DataFrame(vectors)
