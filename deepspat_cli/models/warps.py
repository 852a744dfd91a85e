"""A model's warp as columns of a table."""

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.base import Columns, Fitted


def warps(fitted: Fitted, coords: Array) -> dict[str, Array]:
    """The warped `coords` [N, D] of the first response, and of each that is aligned otherwise."""
    images = [fitted.warp(coords, p) for p in range(len(fitted.encoding.responses))]
    named = zip(fitted.encoding.responses, images, strict=True)
    return {n: x for n, x in named if x is images[0] or not np.array_equal(x, images[0])}


def warped_columns(fitted: Fitted, coords: Array) -> Columns:
    return {
        f"warped_{axis}" + (f"_{response}" if number else ""): column
        for number, (response, image) in enumerate(warps(fitted, coords).items())
        for axis, column in enumerate(image.T, 1)
    }
