"""The covariance of the kriging errors between new rows, which no solver needs otherwise."""

from __future__ import annotations

import numpy as np

from deepspat_cli.backend import Tensor, blas_threads, constant
from deepspat_cli.covariance import linalg
from deepspat_cli.covariance.kernel import NOISE
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference.posterior import NewRows, Posterior
from deepspat_cli.models.gaussian.solvers.conditioning import Nearest

MOST_GIVEN = 3000
"""With more observations, errors are given the nearest. They are then a little more correlated
than they should be, so the error of a mean is overstated."""
NEIGHBORS = 30
NUGGET = 1e-8
"""On the standard scale. Where kriging is certain, correlations would be of rounding errors."""


class JointErrors:
    def __init__(self, posterior: Posterior) -> None:
        self._posterior, known = posterior, posterior.observations
        self._features = posterior.field.features.numpy()[: known.size]
        self._nearest = Nearest(known, posterior.field)
        self._latest: tuple[Array, Tensor] | None = None

    def correlations(self, new: NewRows) -> Array:
        """[P, n, n], for rows of one replicate."""
        covariance, (rows, responses) = self._covariance(new), new.features.shape[:2]
        each = np.einsum("ipjp->pij", covariance.reshape(rows, responses, rows, responses))
        each = each + NUGGET * np.eye(rows)
        sd = np.sqrt(np.einsum("pii->pi", each).clip(NUGGET))
        return (each / (sd[:, :, None] * sd[:, None])).clip(-1, 1)

    def _covariance(self, new: NewRows) -> Array:
        """[n P, n P], by universal kriging."""
        posterior, features, given = self._posterior, new.flat_features(), self._given(new)
        covariance, unmatched = self._between(features, features), new.observations.design
        with blas_threads(len(features)):
            if len(given):
                root, design = self._root(given), posterior.observations.design[given]
                cross = constant(self._between(self._features[given], features))
                white = linalg.whiten(root, cross).numpy()
                covariance -= white.T @ white
                unmatched = unmatched - white.T @ linalg.whiten(root, constant(design)).numpy()
            return covariance + unmatched @ posterior.estimate.trend.covariance @ unmatched.T

    def _given(self, new: NewRows) -> Array:
        """All of the replicate, or else every row's nearest, then its second nearest, and on."""
        of_replicate = np.flatnonzero(self._posterior.observations.replicate == new.replicate[0])
        if len(of_replicate) <= MOST_GIVEN:
            return of_replicate
        near = self._nearest.to_each(new.flat_features(), new.observations, NEIGHBORS).T.ravel()
        near, first_seen = np.unique(near[near >= 0], return_index=True)
        return near[np.argsort(first_seen)[:MOST_GIVEN]]

    def _root(self, given: Array) -> Tensor:
        if self._latest is None or not np.array_equal(self._latest[0], given):
            features = self._features[given]
            covariance = self._between(features, features) + np.diag(features[:, NOISE])
            self._latest = (given, linalg.jittered_cholesky(constant(covariance)))
        return self._latest[1]

    def _between(self, first: Array, second: Array) -> Array:
        field = self._posterior.field.sized(len(first) * len(second))
        return self._posterior.solver.covariance(field, constant(first), constant(second)).numpy()
