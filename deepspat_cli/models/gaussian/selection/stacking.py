"""The weights of a mixture of candidates, from how it predicts rows that are left out.

The loss is the mixture's CRPS, over that of equal weights. It also gives the best means: squared
errors of skewed data hang on too few rows to choose by. The best weights for one sample are noisy,
so they are averaged over reweightings of the rows or folds, which is the Bayesian bootstrap.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.predictive.law import Law
from deepspat_cli.predictive.scores import Observed

ATOMS = 15
"""The quantiles that stand for each law. All laws share the small error of so few."""
STEPS = 10
"""Weights are tried in tenths."""
REWEIGHTINGS = 200
RIDGE = 0.015
"""On the sum of the squared weights. Candidates that score alike then share alike."""
LEAST_SIGNAL = 0.01
"""As a share of the predictive variance. Less cannot be told from none."""


class Losses(NamedTuple):
    """Of one response's B rows, for K candidates. With weights w a row's loss is w' matrix w."""

    crps: Array  # [B, K, K]
    squared_error: Array  # [B, K, K]
    group: Array
    """[B]: rows of one group err together."""

    @classmethod
    def of(cls, laws: Sequence[Law], observed: Observed, group: Array) -> Losses:
        """The CRPS is E|X - y| - E|X - X'| / 2, for independent X and X' of the mixture."""
        atoms = [observed.errors(law.atoms(ATOMS).values)[..., 0] for law in laws]
        distance = [np.abs(own).mean(axis=0) for own in atoms]
        crps = np.empty((len(group), len(laws), len(laws)))
        for k, l in product(range(len(laws)), repeat=2):  # noqa: E741
            apart = np.abs(atoms[k][:, None] - atoms[l]).mean(axis=(0, 1))
            crps[:, k, l] = (distance[k] + distance[l] - apart) / 2
        errors = np.hstack([observed.errors(law.moments().mean) for law in laws])
        return cls(crps, errors[:, :, None] * errors[:, None], group)

    def scores(self, weights: Array) -> tuple[float, float]:
        """The RMSPE and the CRPS of the mixture with these `weights` [K]."""
        squared, crps = (
            weights @ m.mean(axis=0) @ weights for m in (self.squared_error, self.crps)
        )
        return float(np.sqrt(max(squared, 0))), float(crps)


def weights(
    losses: Sequence[Losses], handicaps: Array, seed: int, noise_share: float = 0.0
) -> Array:
    """[K], from the `losses` of each response. `handicaps` [K] are shares added to the CRPS.

    No candidate can lessen the `noise_share` of the predictive variance. Their scores differ by
    chance in proportion to the root of the rest, and so the handicaps and the ridge shrink with it.
    """
    count = losses[0].crps.shape[1]
    tenths = [w for w in product(range(STEPS + 1), repeat=count) if sum(w) == STEPS]
    tried = np.array(tenths) / STEPS
    groups = 1 + max(own.group.max() for own in losses)
    reweightings = np.random.default_rng(seed).exponential(size=(REWEIGHTINGS, groups))

    caution = np.sqrt(max(1 - noise_share, LEAST_SIGNAL))
    costs = caution * (tried @ handicaps + RIDGE * np.sum(tried**2, axis=1))
    total = np.tile(costs, (REWEIGHTINGS, 1))
    for own in losses:
        share = reweightings[:, own.group]
        share /= share.sum(axis=1, keepdims=True)
        crps = np.einsum("tk,rkl,tl->rt", tried, np.tensordot(share, own.crps, 1), tried)
        total += crps / max(own.crps.mean(), 1e-300) / len(losses)
    return tried[total.argmin(axis=1)].mean(axis=0)
