"""A smooth mean by latitude, which most fields that span the globe have.

Left to the process, that mean takes a huge range and variance. A variance field then multiplies
it along with the local variation, and so is shrunk too hard to follow the latter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.geometry.sphere import degrees
from deepspat_cli.models.gaussian.mean.term import Term

WAVES = 6
"""The finest has a half-wave of 30 degrees."""
FEWEST_PLACES = 50 * WAVES
WIDEST_GAP = np.pi / WAVES / 2
"""In a wider band of latitude, or polar cap, with no data the trend could swing unseen."""


@dataclass(frozen=True)
class ZonalTrend(Term):
    """cos(k t) for k = 1 to `size`, where t is the angle from the north pole.

    These are polynomials in the height above the equator, and so are smooth at the poles too.
    """

    size: int

    @classmethod
    def of(cls, data: Dataset) -> ZonalTrend:
        """With no terms, unless every response is seen from pole to pole."""
        seen = (data.places[is_observed] for is_observed in np.isfinite(data.values).T)
        return cls(WAVES if all(map(_spans_the_latitudes, seen)) else 0)

    @property
    def names(self) -> list[str]:
        return [f"zonal_{k}" for k in range(1, self.size + 1)]

    def basis(self, data: Dataset) -> Array:
        return np.cos(np.outer(_from_the_pole(data.places), np.arange(1, self.size + 1)))


def _spans_the_latitudes(places: Array) -> bool:
    places, _ = distinct(places)
    gaps = np.diff(np.sort(np.r_[0, _from_the_pole(places), np.pi]))
    return len(places) >= FEWEST_PLACES and bool(gaps.max() <= WIDEST_GAP)


def _from_the_pole(places: Array) -> Array:
    _, latitudes = degrees(places)
    return np.radians(90 - latitudes)
