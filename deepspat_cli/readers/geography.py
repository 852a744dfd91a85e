"""Longitudes and latitudes: their checks, and the choice of the map that they are put on."""

import logging

import numpy as np

from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.geometry.projection import positions
from deepspat_cli.readers.source import Source

log = logging.getLogger("deepspat")

EARTH_RADIUS = 6371.0
WIDEST = 3500.0
"""The distance in km from the centre beyond which the map stretches lengths by more than 5%."""


def check_degrees(source: Source, names: list[str], points: Array, rows: Array) -> None:
    """Refuse any of the `rows` of `points` [N, D] that cannot be a longitude and a latitude."""
    cure = "give coords as [longitude, latitude] in degrees, or set data.geographic to false"
    longitude, latitude = points[:, 0], points[:, 1]
    beyond = (longitude < -360) | (longitude > 540)
    source.refuse(names[0], rows & beyond, f"is not a longitude; {cure}")
    source.refuse(names[1], rows & (np.abs(latitude) > 90), f"is not a latitude; {cure}")


def centred(encoding: Encoding, points: Array, name: str) -> Encoding:
    """`encoding` with the projection for the training `points` [N, D]."""
    _, longitude, latitude = positions(points)
    east, north = np.radians(longitude), np.radians(latitude)
    directions = np.stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )
    x, y, z = directions.mean(axis=1)
    centre = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    cosines = np.sin(centre[1]) * np.sin(north)
    cosines += np.cos(centre[1]) * np.cos(north) * np.cos(east - centre[0])
    if (reach := EARTH_RADIUS * np.arccos(np.clip(cosines.min(), -1, 1))) > WIDEST:
        log.warning(
            f"{name}: sites lie up to {reach:,.0f} km from their centre, and beyond {WIDEST:,.0f} "
            "km one map stretches distances by over 5%; fit a smaller region with data.select"
        )
    west, east_end = float(longitude.min()), float(longitude.max())
    least = next((low for low in (-180.0, 0.0) if low <= west and east_end <= low + 360), west)
    projection = tuple(round(float(np.degrees(angle)), 6) for angle in centre)
    return encoding.model_copy(update={"projection": projection, "least_longitude": least})


def longitude_span(longitudes: Array) -> tuple[float, float]:
    """The west and east ends of the shortest arc that holds `longitudes`, with west < east.

    An arc over the end of the user's range runs on, as in 170 to 190, or -10 to 10.
    """
    ordered = np.unique(longitudes)
    gaps = np.diff(ordered)
    if not len(gaps) or gaps.max() <= 1.01 * (360 - np.ptp(ordered)):
        return ordered[0], ordered[-1]
    west, east = ordered[gaps.argmax() + 1], ordered[gaps.argmax()]
    return (west - 360, east) if west > 180 else (west, east + 360)
