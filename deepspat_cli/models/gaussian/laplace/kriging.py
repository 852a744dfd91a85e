"""The solvers of a latent field: each gives its prior, and predicts from pseudo-observations."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import numpy as np

from deepspat_cli.backend import Tensor, chunks, constant, tf
from deepspat_cli.covariance.kernel import NOISE
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.laplace import dense, sparse
from deepspat_cli.models.gaussian.laplace.prior import PriorOf
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.solvers import Exact, NearestNeighbours, conditioning, vecchia
from deepspat_cli.models.gaussian.solvers.exact import WORKING_MATRICES
from deepspat_cli.models.gaussian.solvers.solver import Kriged, Kriging

AFFORDABLE_ROWS = 1000
"""Fewer than for normal data, as each step of the fit factorises several times."""
SPARSE_ARRAYS = 8
"""Of 8 bytes for each neighbour of each row: the factors, their derivatives and their indexes."""
FILL = 3
"""The neighbours of the posterior's factor, for each one of the prior's. With fewer it leaves out
enough to break down where the field is smooth."""
TOLERANCE = 1e-8


class LatentExact(Exact):
    @staticmethod
    def is_affordable(observations: Observations) -> bool:
        return observations.size <= AFFORDABLE_ROWS

    @classmethod
    def memory(cls, options: GaussianOptions, observations: Observations) -> int:
        """Replicates have different weights, so they share nothing, and lie in one matrix."""
        return 8 * observations.size**2 * (4 + WORKING_MATRICES)

    def prior_of(self, observations: Observations, field: Field, weight: Array) -> PriorOf:
        return dense.prior_of(observations.replicate)


class LatentNeighbours(NearestNeighbours):
    remedy: ClassVar[str] = "use less data, or fewer model.neighbors"

    @classmethod
    def memory(cls, options: GaussianOptions, observations: Observations) -> int:
        on_host = 8 * SPARSE_ARRAYS * observations.size * (FILL * options.neighbors + 1)
        return on_host + super().memory(options, observations)

    def prior_of(self, observations: Observations, field: Field, weight: Array) -> PriorOf:
        """Prepared for fields near `field`, and for weights near `weight`."""
        neighbors = self.options.neighbors
        wider = replace(
            self, options=self.options.model_copy(update={"neighbors": FILL * neighbors})
        )
        return sparse.prior_of(wider.separate_blocks(observations, field), neighbors, field, weight)

    def kriging(self, observations: Observations, field: Field, columns: Array) -> Kriging:
        """A few pseudo-observations say little of a new row. So it is kriged from its neighbours'
        latent values instead, whose means and covariances are those given all of them."""
        assert observations.pseudo
        noise = observations.pseudo.variance
        latent = field.with_more_noise(-noise)
        precision = self.prior_of(observations, latent, 1 / noise)(latent)(1 / noise)
        assert isinstance(precision, sparse.Sparse)
        known = np.zeros((observations.size + 1, columns.shape[1]))
        for number, column in enumerate(columns.T):
            known[:-1, number] = precision.solve(column / noise, TOLERANCE)[0]
        search = conditioning.Nearest(observations, field)
        count = min(2 * self.options.neighbors, observations.size)

        def krige(features: Tensor, replicate: Array) -> Kriged:
            near = search.blocks(features, replicate, count)
            weights, variance = _given_latent_values(latent, near, features[:, 0])
            variance += precision.variances_of_sums(near, weights)
            means = [
                np.einsum("nk,nkc->nc", weights[part], known[near[part]])
                for part in chunks(len(near), count * columns.shape[1])
            ]
            return Kriged(constant(np.vstack(means)[:, None]), constant(variance[:, None, None]))

        return krige


def _given_latent_values(latent: Field, near: Array, new: Tensor) -> tuple[Array, Array]:
    """The kriging weights [n, k] and variances [n] of the rows `new`, from their neighbours."""
    blank = len(latent.features) - 1
    blocks = np.c_[near, blank + 1 + np.arange(len(near))]
    both = vecchia.sized(latent._replace(features=tf.concat([latent.features, new], 0)), blocks)
    b = vecchia.factor_rows(both, vecchia.in_chunks(blocks, blank))[: len(near)]
    nugget = new[:, NOISE].numpy()
    return -b[:, :-1] / b[:, -1:], (b[:, -1] ** -2 - nugget).clip(0)


LatentSolver = LatentExact | LatentNeighbours
LATENT_SOLVERS: dict[str, type[LatentExact] | type[LatentNeighbours]] = {
    "exact": LatentExact,
    "nngp": LatentNeighbours,
}
