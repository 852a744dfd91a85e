"""Longitudes and latitudes: their checks, and the choice of the plane or the sphere for them."""

from typing import Literal, NamedTuple

import numpy as np

from deepspat_cli.data.crs import parsed, title
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.errors import InputError, log
from deepspat_cli.geometry.projection import positions
from deepspat_cli.geometry.sphere import RADIUS, angles_from, degrees, directions
from deepspat_cli.readers.names import LATITUDE, LONGITUDE
from deepspat_cli.readers.numbers import has_angles
from deepspat_cli.readers.source import Source

WIDEST = 3500.0
"""The distance in km from the centre beyond which the map stretches lengths by more than 5%."""


class SpaceChoice(NamedTuple):
    """What a spec settles of the space that its sites lie in."""

    domain: Literal["auto", "plane", "sphere"] = "auto"
    own_vertical: bool = True
    """If there is a third coordinate. On the sphere it is always so."""
    cure: str = ""
    """For sites that reach too far for the plane."""


OPEN = SpaceChoice()


def check_degrees(source: Source, names: list[str], points: Array, rows: Array) -> None:
    """Refuse any of the `rows` of `points` [N, D] that cannot be a longitude and a latitude."""
    cure = "give coords as [longitude, latitude] in degrees, or set data.geographic to false"
    longitude, latitude = points[:, 0], points[:, 1]
    beyond = (longitude < -360) | (longitude > 540)
    source.refuse(names[0], rows & beyond, f"is not a longitude; {cure}")
    source.refuse(names[1], rows & (np.abs(latitude) > 90), f"is not a latitude; {cure}")


def check_angles(source: Source, encoding: Encoding) -> None:
    """Refuse, or warn of, coordinates that are written as angles in a run of lengths."""
    names = [name for name in source.frame if source.options.plane_axis(name) is not None]
    angles = [name for name in names if has_angles(source, name)]
    if not angles or encoding.projection:
        return
    subject, crs = f"{source.name}: column '{angles[0]}' is in degrees", encoding.user_crs
    if crs and not parsed(crs).is_geographic:
        raise InputError(f"{subject}, but the run is in {title(crs)}; give coordinates in that CRS")
    if "geographic" not in source.options.model_fields_set:
        log.warning(
            f"{subject}, which are fitted as if they were lengths; set data.geographic: true"
        )


def placed(
    encoding: Encoding, points: Array, space: SpaceChoice, geographic: bool, name: str
) -> Encoding:
    """`encoding` with the space for the training `points` [N, D] of the file `name`."""
    if geographic:
        encoding = _on_the_earth(encoding, points, space, name)
    own_vertical = len(encoding.coords) == 3 and (space.own_vertical or encoding.sphere)
    return encoding.model_copy(update={"own_vertical": own_vertical})


def _on_the_earth(encoding: Encoding, points: Array, space: SpaceChoice, name: str) -> Encoding:
    first, second = encoding.coords[:2]
    if first in LATITUDE and second in LONGITUDE:
        log.warning(
            f"{name}: '{first}' is taken for the longitude, as it comes first; if it is the "
            f"latitude, write coords: [{second}, {first}]"
        )
    _, longitude, latitude = positions(points)
    places = directions(longitude, latitude)
    east, north = (round(float(angle), 6) for angle in degrees(places.mean(axis=0)))
    reach = RADIUS * angles_from((east, north), places).max()
    if reach > WIDEST and space.domain == "plane":
        log.warning(
            f"{name}: sites lie up to {reach:,.0f} km from their centre, and beyond {WIDEST:,.0f} "
            f"km one map stretches distances by over 5%; {space.cure}"
        )
    sphere = space.domain == "sphere" or (space.domain == "auto" and bool(reach > WIDEST))
    west, east_end = float(longitude.min()), float(longitude.max())
    least = next((low for low in (-180.0, 0.0) if low <= west and east_end <= low + 360), west)
    placing = {"projection": (east, north), "sphere": sphere, "least_longitude": least}
    return encoding.model_copy(update=placing)


def longitude_span(longitudes: Array, sphere: bool) -> tuple[float, float]:
    """The west and east ends of the shortest arc that holds `longitudes`, with west < east.

    An arc over the end of the user's range runs on, as in 170 to 190, or -10 to 10. On the sphere
    it does so only if it is less than half the way round.
    """
    ordered = np.unique(longitudes)
    gaps = np.diff(ordered)
    if not len(gaps) or gaps.max() <= 1.01 * (360 - np.ptp(ordered)):
        return ordered[0], ordered[-1]
    if sphere and gaps.max() <= 180:
        return ordered[0], ordered[-1]
    west, east = ordered[gaps.argmax() + 1], ordered[gaps.argmax()]
    return (west - 360, east) if west > 180 else (west, east + 360)
