"""A covariate called `year`, for a file that has only dates."""

from collections.abc import Sequence

import numpy as np

from deepspat_cli.data import calendars
from deepspat_cli.errors import InputError, log
from deepspat_cli.io.request import fold
from deepspat_cli.readers.dates import Dates
from deepspat_cli.readers.options import Data
from deepspat_cli.readers.rasters import Rasters
from deepspat_cli.readers.rows import RowReader


def years_among(covariates: Sequence[str], options: Data) -> list[str]:
    """Those that the dates in `data.time` could give."""
    return [name for name in covariates if options.time and fold(name) == "year"]


def add_years(rows: RowReader, names: Sequence[str], rasters: Rasters) -> None:
    """Once the time is read. The file's own column, or a raster, comes first."""
    source = rows.source
    for name in names:
        if name in source.frame or rasters.may_have(name):
            continue
        if source.frame.empty:  # which is the fault to report
            rows.add_column(name, np.empty(0))
            continue
        if not isinstance(rows.time, Dates):
            raise InputError(
                f"{source.name} has no column '{name}', and '{source.options.time}' holds no dates "
                "to take it from; add the column, or remove it from the covariates"
            )
        years = np.append(calendars.months(rows.time.dates) // 12, np.nan)  # code -1 is no date
        rows.add_column(name, years[rows.time.codes])
        log.info(f"{source.name} takes {name} from the dates in '{source.options.time}'")
