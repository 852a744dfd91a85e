"""Maps of the dependence about reference sites, as arrays and as a NetCDF dataset."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from deepspat_cli.data.dataset import Array
from deepspat_cli.errors import InputError
from deepspat_cli.geometry import geometry_of
from deepspat_cli.geometry.projection import to_model_coords, to_user_coords
from deepspat_cli.io.cf import legal_name, results_dataset
from deepspat_cli.io.cf_layout import arranged
from deepspat_cli.models.base import Columns, Fitted
from deepspat_cli.readers import Table

if TYPE_CHECKING:
    import xarray as xr

EMPIRICAL = {"long_name": "estimate from the data at each site", "units": "1"}


class Dependence(NamedTuple):
    references: Array  # [references, D]
    table: Table
    maps: Columns
    """The measure and then its sd: [references, (P, P,) rows of the table], NaN at unused rows."""
    empirical: Array | None  # [references, S]
    level: float | None
    """The quantile at which it is measured, if any."""

    @classmethod
    def of(cls, fitted: Fitted, table: Table, given: Sequence[Sequence[float]]) -> Dependence:
        """Where there are empirical maps, each reference moves to the nearest site with data."""
        references = _references(fitted, given)
        geometry = geometry_of(fitted.sites, fitted.encoding)
        nearest = cdist(*map(geometry.comparable, (references, fitted.sites))).argmin(axis=1)
        empirical = [m for site in nearest if (m := fitted.empirical_dependence(site)) is not None]
        if empirical or not given:
            references = fitted.sites[nearest]
        each = [fitted.dependence(point, table.data.coords) for point in references]
        maps = {}
        for name, first in each[0].items():
            maps[name] = np.full((len(each), *first.shape[:-1], len(table.kept)), np.nan)
            maps[name][..., table.kept] = [columns[name] for columns in each]
        return cls(
            references, table, maps, np.array(empirical) if empirical else None, fitted.level
        )

    @property
    def has_estimates(self) -> bool:
        """Whether the data give any beside a reference's own. Beyond the record they do not."""
        return self.empirical is not None and np.isfinite(self.empirical).sum() > len(
            self.empirical
        )

    def dataset(self, sites: Array, flat: bool = False) -> xr.Dataset:
        """If `flat`, each reference and pair of responses has a variable of its own."""
        table, encoding = self.table, self.table.data.encoding
        blank = {name: np.zeros(len(table.data)) for name in self.maps}
        frame = table.frame[encoding.coords]
        dataset = results_dataset(frame, table.kept, table.grid, blank, None, encoding)
        about = {"units": "1"} | ({} if self.level is None else {"quantile": self.level})
        for name, values in self.maps.items():
            layout = dataset[name]
            leading = ("reference", "reference_response", "response")[: values.ndim - 1]
            shaped = values.reshape(values.shape[:-1] + layout.shape)
            dataset[name] = ((*leading, *layout.dims), shaped, layout.attrs | about)
        dataset = dataset.assign_coords(dict.fromkeys(leading[1:], encoding.responses))
        places = {"reference": self.references}
        if self.empirical is not None:
            places["site"] = sites
            dataset["empirical"] = (("reference", "site"), self.empirical, EMPIRICAL)
        for dim, coords in places.items():
            for name, axis in zip(encoding.coords, to_user_coords(coords, encoding).T, strict=True):
                attributes = {"long_name": f"{name} of the {dim}"}
                dataset.coords[legal_name(f"{dim}_{name}")] = (dim, axis, attributes)
        return arranged(dataset, encoding, flat)


def _references(fitted: Fitted, given: Sequence[Sequence[float]]) -> Array:
    """Those given, or two points a third of the way in from opposite corners."""
    names = fitted.encoding.coords
    if any(len(point) != len(names) for point in given):
        raise InputError(f"--reference should give {','.join(names)}")
    if not given:
        return np.quantile(fitted.sites, [0.3, 0.7], axis=0)
    coords = to_model_coords(np.array(given, dtype=float), fitted.encoding)
    if not np.isfinite(coords).all():
        raise InputError("--reference should give a longitude and then a latitude, in degrees")
    return coords
