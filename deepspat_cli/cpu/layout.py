"""How a kernel and its tables lie in arrays. The loops and their TensorFlow twins share this."""

from enum import IntEnum

import numpy as np


class Form(IntEnum):
    """What one factor of a kernel makes of two rows' columns, a and b."""

    EXPONENTIAL = 0
    """exp(-|a - b|)"""
    TABULATED = 1
    """Any smooth function of |a - b|, from a table."""
    DOT = 2
    """a . b"""
    SAME = 3
    """The columns are an sd and a label: the product of the sds if the labels are equal."""


FACTOR = np.dtype(
    [
        ("form", np.int64),
        ("start", np.int64),  # its first column
        ("stop", np.int64),
        ("shape_start", np.int64),  # the first column of its table's parameters
        ("shapes", np.int64),
        ("first_cell", np.int64),  # of its table
        ("responses", np.int64),  # its table has a run of cells for each two of so many
        ("first_factor", np.int64),  # of its product
        ("last_factor", np.int64),
    ]
)
NOISE, RESPONSE = -2, -1
"""The last two columns of the features."""

PLACE_BITS = 46
"""Of a float's 52 bits of mantissa: those that give its place within a cell of a table."""
OCTAVES = np.arange(-80, 27)
CELLS_IN_AN_OCTAVE = 1 << (52 - PLACE_BITS)
FIRST = int(1023 + OCTAVES[0]) * CELLS_IN_AN_OCTAVE - 1
"""The leading bits of cell 0. It stands for zero distance, and takes all h^2 below 2^-80."""
CELLS = 2 + len(OCTAVES) * CELLS_IN_AN_OCTAVE
"""The last takes all h^2 above 2^27, and holds zero."""
TINY = 1e-200
"""Added under a root. It changes no distance above 1e-92, and gives zero a zero gradient."""
