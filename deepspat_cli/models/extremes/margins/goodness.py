"""The Anderson-Darling test of each site's fit, with a parametric bootstrap pooled over sites.

Ties would fail any continuous distribution, so a rounded value is first spread at random over the
step that it was rounded from, and a censored one over the probabilities below the floor.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.base import Columns
from deepspat_cli.models.extremes.margins.distributions import SiteParameters
from deepspat_cli.models.extremes.margins.margins import EDGE, Margins
from deepspat_cli.models.extremes.margins.record import SiteRecords

BOOTSTRAP = 499
"""Simulated samples. With the observed one they give p-values in steps of 0.002."""


def tests_of_fit(margins: Margins, rng: np.random.Generator) -> Columns:
    """[S] each: the statistic and its p-value. NaN at a site that is too short."""
    tested = margins.record.long_enough()
    statistics, p_values = np.full((2, len(tested)), np.nan)
    if tested.any():
        test = _of_shared_fit if margins.everywhere else _of_sitewise_fits
        statistics[tested], null = test(margins, tested, rng)
        as_large = (null[:, None] >= statistics[tested]).sum(axis=0)
        p_values[tested] = (1 + as_large) / (1 + BOOTSTRAP)
    return {"anderson_darling": statistics, "p_value": p_values}


def _of_sitewise_fits(
    margins: Margins, tested: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The statistics and their null law, where every sample is given its own best fit."""
    distribution, record = margins.distribution, margins.record
    parameters = margins.recorded()[0].take(tested)
    packed = record.packed()
    steps = record.resolution() * (rng.random(packed.shape) - 0.5)
    if record.threshold is None:
        observed = np.where(packed > record.floor, packed + steps, packed)
    else:  # the excesses were those over half a step above the threshold
        observed = np.abs(packed + steps - record.resolution() / 2)
        parameters = parameters._replace(location=np.zeros(tested.sum()))

    sites = rng.integers(tested.sum(), size=BOOTSTRAP)
    uniform = _uniform_samples(record.counts()[tested][sites], rng)
    simulated = np.maximum(distribution.quantile(uniform, parameters.take(sites)), record.floor)
    varied = SiteRecords(simulated, None).long_enough()  # a dry site may draw nothing but zeros
    simulated = simulated[:, np.resize(np.flatnonzero(varied), BOOTSTRAP)]

    def statistics(samples: Array) -> Array:
        fitted = distribution.fit(samples, record.floor).estimates
        return _anderson_darling(_survival(margins, samples, fitted, rng))

    return statistics(observed[:, tested]), statistics(simulated)


def _of_shared_fit(
    margins: Margins, tested: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """As if the parameters were known. A site has some say in its own, so this is cautious."""
    record, (parameters, _) = margins.record, margins.recorded()
    values = record.values + record.resolution() * (rng.random(record.values.shape) - 0.5)
    if record.threshold is None:
        values = np.where(record.values > record.floor, values, record.values)
        survival = _survival(margins, values, parameters, rng)
    else:
        limit = record.threshold + record.resolution() / 2
        with np.errstate(all="ignore"):
            given_limit = np.exp(parameters.reduced(limit) - parameters.reduced(values))
        survival = np.where(record.values > record.threshold, given_limit, np.nan)
    counts = rng.choice(record.counts()[tested], BOOTSTRAP)
    return _anderson_darling(survival[:, tested]), _anderson_darling(_uniform_samples(counts, rng))


def _uniform_samples(counts: Array, rng: np.random.Generator) -> Array:
    """A column for each of `counts`, padded with NaN."""
    uniform = rng.random((counts.max(), len(counts)))
    return np.where(np.arange(len(uniform))[:, None] < counts, uniform, np.nan)


def _survival(
    margins: Margins, x: Array, parameters: SiteParameters, rng: np.random.Generator
) -> Array:
    survival = margins.distribution.survival(x, parameters)
    return np.where(x <= margins.record.floor, 1 - (1 - survival) * rng.random(x.shape), survival)


def _anderson_darling(survival: Array) -> Array:
    """[S]: -n - mean of (2 i - 1) log F_i + (2 n - 2 i + 1) log(1 - F_i), with F in order."""
    survival = -np.sort(-survival, axis=0).clip(EDGE - 1, -EDGE)
    count, odd = np.isfinite(survival).sum(axis=0), 2 * np.arange(len(survival))[:, None] + 1
    terms = odd * np.log1p(-survival) + (2 * count - odd) * np.log(survival)
    return -count - np.nansum(terms, axis=0) / count
