"""The proper scores of Gneiting and Raftery (2007). Lower is better, except for the coverage.

A censored value is known only to lie beyond its limit. So a prediction on that side of the limit
makes no error, and one on the other side errs by its distance from the limit.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array
from deepspat_cli.predictive.law import INTERVAL, Law

ATOMS = 199
"""The quantiles that stand for a law with no closed form. Its CRPS is then right to about 0.1%."""


class Observed(NamedTuple):
    values: Array  # [N, P]
    censoring: Array  # [N, P], as in a Dataset

    @classmethod
    def of(cls, values: Array, censoring: Array | None = None) -> Observed:
        return cls(values, np.zeros(values.shape, np.int8) if censoring is None else censoring)

    def errors(self, predictions: Array) -> Array:
        """[..., N, P]: how far `predictions` are above what is known of the values."""
        difference = predictions - self.values
        return np.where(self.censoring * difference > 0, 0.0, difference)

    def probabilities(self, law: Law) -> tuple[Array, Array]:
        """That the law falls below the observation, and that it falls below or on it."""
        below, up_to = law.cdf(np.nextafter(self.values, -np.inf)), law.cdf(self.values)
        return np.where(self.censoring < 0, 0.0, below), np.where(self.censoring > 0, 1.0, up_to)


def terms(law: Law, observed: Observed) -> dict[str, Array]:
    """Each score of each value, as [N, P]. That of `rmspe` is a squared error."""
    error = observed.errors(law.moments().mean)
    lower, upper = map(law.quantile, INTERVAL)
    miss = observed.errors(lower).clip(0) - observed.errors(upper).clip(max=0)
    return {
        "rmspe": error**2,
        "mae": np.abs(error),
        "crps": crps(law, observed),
        "log_score": -_log_likelihood(law, observed),
        "interval_score": upper - lower + miss / INTERVAL[0],
        "coverage_95": miss == 0,
    }


def table(terms: dict[str, Array], values: Array, responses: Sequence[str]) -> pd.DataFrame:
    """A row for each response: the means of `terms`, over the `values` that exist."""
    seen = np.isfinite(values)
    means = pd.DataFrame({"response": responses, "n": seen.sum(axis=0)})
    for name, term in terms.items():
        means[name] = np.where(seen, term, 0).sum(axis=0) / means["n"]
    means["rmspe"] **= 0.5
    return means


def crps(law: Law, observed: Observed) -> Array:
    """[N, P]: E|X - y| - E|X - X'| / 2, for independent X and X' of the law."""
    if not observed.censoring.any() and (exact := law.exact_crps(observed.values)) is not None:
        return exact
    atoms = law.atoms(ATOMS)
    errors = observed.errors(atoms.values)
    order = np.argsort(errors, axis=0)
    errors, masses = (np.take_along_axis(part, order, 0) for part in (errors, atoms.masses))
    levels = np.cumsum(masses, axis=0) - masses / 2
    return 2 * np.sum(masses * errors * ((errors > 0) - levels), axis=0)


def pit(law: Law, observed: Observed, rng: np.random.Generator) -> Array:
    """[N, P]: the probability integral transform, which is uniform if the law is right.

    For a value at a bound, or a censored one, it is drawn from all the levels that fit.
    """
    below, up_to = observed.probabilities(law)
    return below + rng.random(below.shape) * (up_to - below)


def _log_likelihood(law: Law, observed: Observed) -> Array:
    below, up_to = observed.probabilities(law)
    with np.errstate(divide="ignore"):
        beyond_the_limit = np.log((up_to - below).clip(0))
    return np.where(observed.censoring == 0, law.log_density(observed.values), beyond_the_limit)
