"""The random pairs of each replicate, for the randomized pairwise likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from deepspat_cli.data.dataset import Array

BLOCK_TERMS = 2**17
"""The most terms that one random stream draws. A block is small enough to draw again at each
evaluation. Its size is part of what a seed means, so it must never follow the device."""


@dataclass(frozen=True)
class PairSample:
    """The list of pairs is cut into `strata`, and each replicate takes one pair from each.

    Strata are drawn in blocks with a random stream each, so any run of them can be had without
    the rest, and is the same however it is asked for.
    """

    pairs: int
    strata: int
    replicates: int
    seed: int

    @property
    def complete(self) -> bool:
        """Whether every replicate takes every pair."""
        return self.strata == self.pairs

    def chosen(self, start: int, stop: int) -> Array:
        """[T, stop - start]: the pairs taken from these strata. One row serves if `complete`."""
        if self.complete:
            return np.arange(start, stop)[None]
        width = self._block_width()
        first = start - start % width
        blocks = [self._block(begin, width) for begin in range(first, stop, width)]
        return np.hstack(blocks)[:, start - first : stop - first]

    def _block_width(self) -> int:
        """The strata in a block, when they are shared evenly among as few blocks as can be."""
        widest = max(1, BLOCK_TERMS // self.replicates)
        blocks = math.ceil(self.strata / widest)
        return math.ceil(self.strata / blocks)

    def _block(self, start: int, width: int) -> Array:
        stop = min(start + width, self.strata)
        edges = np.arange(start, stop + 1) * self.pairs // self.strata
        rng = np.random.default_rng([self.seed, start])
        return rng.integers(edges[:-1], edges[1:], (self.replicates, stop - start))
