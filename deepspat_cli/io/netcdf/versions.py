"""ERA5's `expver`: final values in one version, and the latest, provisional ones in another."""

import numpy as np

from deepspat_cli.data.dataset import Array

VERSION = "expver"


def merged(values: Array, axis: int) -> Array | None:
    """The one value that the versions along `axis` have for each cell. None if they disagree."""
    if values.shape[axis] == 1:
        return values
    if values.dtype.kind not in "iuf":
        return None
    least, greatest = np.fmin.reduce(values, axis), np.fmax.reduce(values, axis)
    return np.asarray(least) if np.array_equal(least, greatest, equal_nan=True) else None
