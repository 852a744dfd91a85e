"""Degrees to km and back: on the sphere, or by the azimuthal equidistant projection.

Also from another file's CRS to the user's coordinates.
"""

import numpy as np
import pandas as pd

from deepspat_cli.data.crs import parsed
from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.geometry.sphere import RADIUS, degrees, directions

DIGITS = 10
"""Decimals of a degree that survive a projection and its inverse: a hundredth of a millimetre."""


def to_model_coords(points: Array, encoding: Encoding) -> Array:
    """[N, D]: the user's `points` [N, D] as `Dataset.coords`."""
    if encoding.projection is None:
        return np.asarray(points, dtype=float)
    coords = np.array(points, dtype=float)
    coords[:, 0] = np.round((coords[:, 0] + 180) % 360 - 180, DIGITS + 2)
    if encoding.sphere:
        place = RADIUS * directions(coords[:, 0], coords[:, 1])
        place[np.abs(coords[:, 1]) == 90, :2] = 0  # every longitude at a pole is one place
        place[np.abs(coords[:, 1]) > 90] = np.nan
        return np.c_[place, coords[:, 2:]]
    return _projected(coords, encoding.projection, inverse=False)


def to_user_coords(coords: Array, encoding: Encoding) -> Array:
    """[N, D]: the inverse of `to_model_coords`, with longitudes in the training data's range."""
    if encoding.projection is None:
        return np.asarray(coords, dtype=float)
    if encoding.sphere:
        points = np.column_stack([*degrees(coords[:, :3]), coords[:, 3:]])
    else:
        points = _projected(np.array(coords, dtype=float), encoding.projection, inverse=True)
    points[:, 0] = in_range(np.round(points[:, 0], DIGITS), encoding.least_longitude)
    points[:, :2] = np.round(points[:, :2], DIGITS) + 0.0
    return points


def user_table(coords: Array, encoding: Encoding) -> pd.DataFrame:
    """`Dataset.coords` as the user's columns."""
    return pd.DataFrame(to_user_coords(coords, encoding), columns=encoding.coords)


def table_columns(coords: Array, encoding: Encoding) -> pd.DataFrame:
    """`Dataset.coords` as `Fitted.tables` has them."""
    if encoding.sphere:
        return user_table(coords, encoding)
    return pd.DataFrame(coords, columns=encoding.coords)


def in_range(longitudes: Array, least: float) -> Array:
    """Moved by whole turns to between `least` and 360 degrees more. Those there do not move."""
    within = (least <= longitudes) & (longitudes <= least + 360)
    with np.errstate(invalid="ignore"):
        return np.where(within, longitudes, (longitudes - least) % 360 + least)


def transformed(points: Array, source: str, target: str) -> Array:
    """[N, 2]: `points` [N, 2] of the CRS `source` in `target`; not finite where off the map."""
    from pyproj import Transformer

    transformer = Transformer.from_crs(parsed(source), parsed(target), always_xy=True)
    return np.column_stack(transformer.transform(points[:, 0], points[:, 1]))


def reprojected(points: Array, crs: str, encoding: Encoding) -> Array:
    """As `transformed`, from `crs` to the user's coordinates."""
    points = transformed(points, crs, str(encoding.user_crs))
    if encoding.projection:
        points[:, 0] = in_range(points[:, 0], encoding.least_longitude)
    return points


def place_name(coords: Array, encoding: Encoding) -> str:
    """One site [D] of a Dataset, as the user would write it."""
    point = to_user_coords(coords[None], encoding)[0]
    return ", ".join(f"{name} {x:.8g}" for name, x in zip(encoding.coords, point, strict=True))


def positions(points: Array) -> tuple[Array, Array, Array]:
    """The index of each row's position, and the positions' first and second coordinates."""
    index, places = pd.factorize(points[:, 0] + 1j * points[:, 1], use_na_sentinel=False)
    return index, places.real, places.imag


def _projected(points: Array, centre: tuple[float, float], inverse: bool) -> Array:
    from pyproj import Proj

    projection = Proj(proj="aeqd", lon_0=centre[0], lat_0=centre[1], ellps="WGS84", units="km")
    index, first, second = positions(points)
    points[:, :2] = np.column_stack(projection(first, second, inverse=inverse))[index]
    return points
