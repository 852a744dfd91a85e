"""A file's rows together with the spec's `data` section, which says how to understand them."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from deepspat_cli.data.columns import repeated
from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError
from deepspat_cli.io.contents import Contents
from deepspat_cli.readers.options import Data

LONGEST_QUOTE = 60
"""Characters of a cell that a message shows. An unclosed quote can put a whole file in one."""


@dataclass(frozen=True)
class Source(Contents):
    options: Data = field(kw_only=True)
    parts: dict[str, int] = field(default_factory=dict, kw_only=True)
    """If the rows are those of several files, the number from each in turn."""

    @classmethod
    def of(cls, contents: Contents, options: Data) -> Self:
        return cls(**vars(contents), options=options)

    def only(self, rows: Array) -> Self:
        """The rows that a mask picks, which keep their places."""
        return self if rows.all() else replace(self, frame=self.frame[rows], grid=None)

    def repeated(self, copies: int) -> Self:
        """In a new frame, whose rows keep their places."""
        index, frame = self.frame.index, repeated(self.frame, copies)
        return replace(self, frame=frame, place=lambda row: self.place(index[row % len(index)]))

    def place_of(self, position: int) -> str:
        """Where the user finds the row at this `position` in the frame."""
        return self.place(self.frame.index[position])

    def refuse(self, column: str, rows: Array, problem: str) -> None:
        """If the mask `rows` picks any, raise an error that quotes the first before `problem`."""
        if rows.any():
            raise InputError(self.fault(column, rows, problem))

    def fault(self, column: str, rows: Array, problem: str) -> str:
        row, others = int(np.argmax(rows)), int(rows.sum()) - 1
        cell = str(self.frame[column].iloc[row])[:LONGEST_QUOTE]
        more = f" (like {others:,} more)" if others else ""
        return f"{self.name}, {self.place_of(row)}, column '{column}': {cell!r}{more} {problem}"
