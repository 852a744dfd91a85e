"""Text tables: cells between commas, semicolons, tabs, bars or spaces.

To read one, `dialect` finds the delimiter and, with `header`, the names; `quotes` finds the
quotation marks that are plain text; `parsing` splits the rows; and `reading` decides which
columns are numbers.
"""

from deepspat_cli.io.delimited.header import HEADER_CANDIDATES
from deepspat_cli.io.delimited.reading import read_delimited
from deepspat_cli.io.delimited.writing import write_csv

__all__ = ["HEADER_CANDIDATES", "read_delimited", "write_csv"]
