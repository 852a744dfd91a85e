"""The centre of gravity of a total: the mean of the places, weighted by what each adds to it."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.geometry.projection import in_range, to_user_coords
from deepspat_cli.geometry.sphere import degrees, directions
from deepspat_cli.models.base import Breakdown, Columns
from deepspat_cli.predictive.law import INTERVAL

MOST_NEGATIVE = 0.05
"""The share of a total that negative predictions may cancel, if it is to have a centre."""


def cartesian(rows: Dataset) -> Array:
    """[N, D]: places that can be averaged. Degrees become unit vectors, which know no date line."""
    points = to_user_coords(rows.coords, rows.encoding)[:, :2]
    return directions(*points.T) if rows.encoding.projection else points


def centre_columns(breakdown: Breakdown, places: Array, encoding: Encoding) -> Columns:
    """[P] each: `centre_<coordinate>` with its limits, from the `cartesian` `places`."""
    names = encoding.coords[:2]
    results = np.full((len(names), 3, len(encoding.responses)), np.nan)
    for p, parts in enumerate(breakdown.parts.T):
        if -parts.clip(max=0).sum() >= MOST_NEGATIVE * parts.clip(min=0).sum():
            continue
        errors = np.nan if breakdown.centre_errors is None else breakdown.centre_errors[p]
        centre = parts @ places / parts.sum()
        points = np.vstack([centre, centre + errors])
        points = _in_degrees(points, encoding) if encoding.projection else points
        results[..., p] = np.c_[points[0], np.quantile(points[1:], INTERVAL, axis=0).T]
    return {
        f"centre_{name}{ending}": values
        for name, of_name in zip(names, results, strict=True)
        for ending, values in zip(("", "_lower", "_upper"), of_name, strict=True)
    }


def _in_degrees(vectors: Array, encoding: Encoding) -> Array:
    """The first longitude is in the user's range, and the others are within half a turn of it."""
    longitude, latitude = degrees(vectors)
    first = in_range(longitude[:1], encoding.least_longitude)[0]
    return np.column_stack([in_range(longitude, first - 180), latitude])
