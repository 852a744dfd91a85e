"""The three ways in which a command ends early, each with its exit status."""

import logging

log = logging.getLogger("deepspat")
"""For progress, and for warnings of a doubtful result."""


class DeepspatError(Exception):
    """A failure with a message that is fit to show to the user."""

    exit_status = 1


class InputError(DeepspatError):
    """A bad spec, option or data file. The message names the file, the place and the cure."""

    exit_status = 2


class ComputationError(DeepspatError):
    """The input was valid, but no result could be computed or written."""


class Interrupted(DeepspatError):
    """A signal stopped the work, and `--resume` continues it."""

    exit_status = 75


class NoRowsError(InputError):
    """None of the rows can be used. For one strip of a raster, as at sea, that is no fault."""


class UncoveredError(NoRowsError):
    """None can, for a reason that the user should hear of even if it holds for only one strip."""


class RowsError(InputError):
    """Bad rows of a Dataset. The workflow, which has the user's columns, shows them."""

    def __init__(self, message: str, rows: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.rows = rows
