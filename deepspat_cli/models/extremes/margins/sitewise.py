"""A distribution that is fitted at each site to that site's values.

A site's shape is the part that its record says least about, and the part on which return levels
depend most. Where maximum likelihood cannot be trusted with it, it is drawn towards the network's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.base import Columns
from deepspat_cli.models.extremes.margins import errors
from deepspat_cli.models.extremes.margins.distributions import (
    FLAT,
    Distribution,
    ShapePrior,
    SiteFits,
    SiteParameters,
)
from deepspat_cli.models.extremes.margins.likelihood import Cells
from deepspat_cli.models.extremes.margins.margins import MarginalLaws, Margins, nearest_sites
from deepspat_cli.models.extremes.margins.record import SiteRecords
from deepspat_cli.models.extremes.panel import SitePanel

LEAST_FOR_A_SHAPE = 25
"""With fewer values, a shape's standard error is larger than the spread of shapes in nature."""
IRREGULAR_SHAPE = -0.5
"""From here down, maximum likelihood loses its usual theory."""
FURTHEST_SHAPE = 0.4
"""From the network's. A further one changes a 100-year level several times over."""
SHAPE_SD = 0.3
"""Of a weak prior about zero on a network's shape. Those in nature are seldom beyond 0.5."""
SHAPE_SPREAD = 0.1
"""The sd of a site's shape about the network's, where it has to be assumed."""
CACHED_FITS = 128
"""Every fold of a validation is planned before any is fitted."""


@dataclass(frozen=True)
class Sitewise(Margins):
    everywhere = False

    distribution: Distribution
    sites: Array
    blocks: Array
    record: SiteRecords
    fits: SiteFits
    """Of the excesses, where there is a threshold. NaN at a site that is too short."""
    borrowed: Array
    """[S]: whether the shape was drawn towards the network's."""

    @classmethod
    def fit(cls, distribution: Distribution, panel: SitePanel, record: SiteRecords) -> Sitewise:
        sites, usable = panel.sites, record.long_enough()
        values, floor = record.packed()[:, usable], record.floor
        fitted = fit_sites(distribution, values, floor)
        counts = np.sum(values > floor, axis=0)
        network = _network_shape(fitted, counts)
        doubtful = ~_regular(fitted, counts, network)
        if doubtful.any():
            prior = ShapePrior(network, SHAPE_SPREAD)
            steadied = fit_sites(distribution, values[:, doubtful], floor, prior)
            fitted = fitted.replaced(doubtful, steadied)
        borrowed = np.zeros(len(sites), dtype=bool)
        borrowed[usable] = doubtful
        nothing = SiteParameters(*np.full((3, len(sites)), np.nan))
        fits = SiteFits(nothing, np.full((len(sites), 3, 3), np.nan)).replaced(usable, fitted)
        return cls(distribution, sites, panel.timeline.blocks, record, fits, borrowed)

    @classmethod
    def restore(
        cls, distribution: Distribution, panel: SitePanel, record: SiteRecords, arrays: Columns
    ) -> Sitewise:
        """Margins that say nothing of borrowing are by plain maximum likelihood, with no floor."""
        if "margins.borrowed" not in arrays:
            record = record._replace(floor=-np.inf)
        if "margins.covariance" in arrays:
            estimates = SiteParameters(*(arrays[f"margins.{n}"] for n in SiteParameters._fields))
            fits = SiteFits(estimates, arrays["margins.covariance"])
        else:
            fits = fit_sites(distribution, record.packed())
        borrowed = arrays.get("margins.borrowed", np.zeros(len(panel.sites))) == 1
        return cls(distribution, panel.sites, panel.timeline.blocks, record, fits, borrowed)

    def arrays(self) -> Columns:
        estimates = self.fits.estimates._asdict()
        return {f"margins.{name}": values for name, values in estimates.items()} | {
            "margins.covariance": self.fits.covariance,
            "margins.borrowed": self.borrowed.astype(np.int8),
        }

    def recorded(self) -> tuple[SiteParameters, Array]:
        estimates, threshold = self.fits.estimates, self.record.threshold
        if threshold is not None:
            estimates = estimates._replace(location=threshold)
        return estimates, self.record.rate()

    def at(self, rows: Dataset) -> MarginalLaws:
        station, there = nearest_sites(self.sites, rows.coords)
        parameters, rate = self.recorded()
        known = SiteParameters(*np.where(there, parameters.take(station), np.nan))
        return MarginalLaws(known, self._loadings[station], rate[station], station)

    def white_scores(self) -> Array:
        return self._whitened(errors.triangular_root(self._covariance))

    def loadings(self, covariance: Array) -> Array:
        """[S, 3, 3]: for a `covariance` that takes the values to be independent. Exceedances in a
        series are not."""
        root = errors.triangular_root(covariance)
        if self.record.threshold is None or self.blocks[-1] + 1 == len(self.blocks):
            return root
        return root @ errors.clustering(errors.block_sums(self._whitened(root), self.blocks))

    def change_without(self, left_out: Array) -> Array:
        parameters, rate = self.recorded()
        theirs = self.record._replace(values=self.record.values[left_out])
        score = Cells.of(theirs, rate).scores(parameters).sum(axis=1)
        step = np.einsum("sij,js->is", np.nan_to_num(self._covariance), score)
        return -step[:, None] / (1 - left_out.mean())

    def _whitened(self, root: Array) -> Array:
        parameters, rate = self.recorded()
        return np.einsum("pts,spk->tsk", Cells.of(self.record, rate).scores(parameters), root)

    @cached_property
    def _loadings(self) -> Array:
        return self.loadings(self._covariance)

    @cached_property
    def _covariance(self) -> Array:
        """The count of exceedances errs too, which moves the level of their rate, and its scale."""
        if self.record.threshold is None:
            return self.fits.covariance
        estimates = self.fits.estimates
        moves = np.c_[estimates.scale, estimates.shape, np.zeros(len(self.sites))]
        of_rate = moves[:, :, None] * moves[:, None] / self.record.counts().clip(1)[:, None, None]
        return self.fits.covariance + of_rate


def fit_sites(
    distribution: Distribution, values: Array, floor: float = -np.inf, prior: ShapePrior = FLAT
) -> SiteFits:
    """`distribution.fit`, cached: a plan that counts events and the fit after it need the same."""
    return _cached_fit(distribution, values.tobytes(), values.shape, floor, prior)


@lru_cache(CACHED_FITS)
def _cached_fit(
    distribution: Distribution, values: bytes, shape: tuple, floor: float, prior: ShapePrior
) -> SiteFits:
    """Read-only, so that no caller can change what another is given."""
    fits = distribution.fit(np.frombuffer(values).reshape(shape), floor, prior)
    for array in (*fits.estimates, fits.covariance):
        array.flags.writeable = False
    return fits


def _network_shape(fits: SiteFits, counts: Array) -> float:
    """The sites' median, nearer to zero if all of them together have few values."""
    variance_of_median = 1 / counts.sum()
    weight = SHAPE_SD**2 / (SHAPE_SD**2 + variance_of_median)
    return max(float(weight * np.median(fits.estimates.shape)), IRREGULAR_SHAPE)


def _regular(fits: SiteFits, counts: Array, network: float) -> Array:
    shape = fits.estimates.shape
    has_maximum = np.isfinite(fits.covariance).all(axis=(1, 2))
    plausible = (shape > IRREGULAR_SHAPE) & (np.abs(shape - network) < FURTHEST_SHAPE)
    return has_maximum & plausible & (counts >= LEAST_FOR_A_SHAPE)
