"""Passing data to Arrow and back.

Arrow's CSV reader and its scanner of datasets run on threads that can outlive the call. A thread
that lets go of a Python object (bytes, a NumPy array, a file, a callback) needs the GIL, and if
Python is exiting by then, the process aborts. So a threaded call gets only a path or an
`owned_copy`, and never a callback. Compute functions, decompression and the writers of single
files stay on the calling thread, and may be given anything.
"""

import numpy as np
import pandas as pd
import pyarrow as pa


def owned_copy(content: bytes | memoryview) -> pa.Buffer:
    """`content` in Arrow's own memory, which any thread can free without Python."""
    buffer = pa.allocate_buffer(len(content))
    pa.FixedSizeBufferWriter(buffer).write(content)
    return buffer


def to_series(cells: pa.ChunkedArray) -> pd.Series:
    """An Arrow column for pandas, in which integers and truth values survive a gap."""
    if cells.type == pa.float64() and cells.num_chunks > 1:  # NumPy's large pages make this faster
        chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in cells.chunks]
        return pd.Series(np.concatenate(chunks), copy=False)
    nullable = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}
    return cells.to_pandas(types_mapper=nullable.get if cells.null_count else None)
