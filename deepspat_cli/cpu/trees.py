"""Rows down regression trees. This is part of a design matrix, which is made on the host."""

from __future__ import annotations

import numpy as np

from deepspat_cli.cpu.native import in_parallel, loop
from deepspat_cli.data.dataset import Array

ROWS_AT_A_TIME = 2048
"""So many stay in the cache beside one tree."""


def means_of_groves(
    inputs: Array, roots: Array, column: Array, value: Array, children: Array
) -> Array:
    """[N, G]: the mean leaf of the trees at each row of `roots` [G, T], for `inputs` [N, C]."""
    sums = np.zeros((len(inputs), len(roots)))

    def work(part: slice) -> None:
        for start in range(part.start, part.stop, ROWS_AT_A_TIME):
            rows = slice(start, min(start + ROWS_AT_A_TIME, part.stop))
            _add_leaves(inputs[rows], roots, column, value, children, sums[rows])

    in_parallel(work, len(inputs), roots.size)
    return sums / roots.shape[1]


@loop
def _add_leaves(
    inputs: Array, roots: Array, column: Array, value: Array, children: Array, sums: Array
) -> None:
    for grove in range(len(roots)):
        for root in roots[grove]:
            for row in range(len(inputs)):
                node = root
                while column[node] >= 0:
                    node = children[node, int(inputs[row, column[node]] > value[node])]
                sums[row, grove] += value[node]
