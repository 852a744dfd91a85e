"""The weights of a blend of candidates, from how it predicts rows that are left out.

The best weights for one sample are noisy, so they are averaged over reweightings of the rows or
folds, which is the Bayesian bootstrap.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array

STEPS = 10
"""Weights are tried in tenths."""
REWEIGHTINGS = 200
RIDGE = 0.015
"""On the sum of the squared weights. Candidates that score alike then share alike."""
LEAST_SIGNAL = 0.01
"""As a share of the predictive variance. Less cannot be told from none."""


class Losses(NamedTuple):
    """Of one response's B rows."""

    each: Array
    """[T, B], under each of the weights that are `tried`."""
    group: Array
    """[B]: rows of one group err together."""


def tried(candidates: int) -> Array:
    """[T, K]"""
    cuts = list(combinations_with_replacement(range(STEPS + 1), candidates - 1))
    return np.diff(np.array(cuts).reshape(len(cuts), -1), prepend=0, append=STEPS) / STEPS


def weights(
    losses: Sequence[Losses], handicaps: Array, seed: int, noise_share: float = 0.0
) -> Array:
    """[K], from the `losses` of each response, to which the `handicaps` [K] are added.

    No candidate can lessen the `noise_share` of the predictive variance. Their scores differ by
    chance in proportion to the root of the rest, and so the handicaps and the ridge shrink with it.
    """
    choices = tried(len(handicaps))
    groups = 1 + max(response.group.max() for response in losses)
    reweightings = np.random.default_rng(seed).exponential(size=(REWEIGHTINGS, groups))

    caution = np.sqrt(max(1 - noise_share, LEAST_SIGNAL))
    costs = caution * (choices @ handicaps + RIDGE * np.sum(choices**2, axis=1))
    total = np.tile(costs, (REWEIGHTINGS, 1))
    for response in losses:
        share = reweightings[:, response.group]
        total += (share / share.sum(axis=1, keepdims=True)) @ response.each.T / len(losses)
    return choices[total.argmin(axis=1)].mean(axis=0)
