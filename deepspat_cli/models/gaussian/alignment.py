"""A first guess at how far each response is displaced against the first.

Two responses that are shifted by more than their range look unrelated, so the likelihood has no
slope towards the shift. A scan of the cross-correlation of their fine detail finds it.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.neighbors import Index
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process import Process

REACH = 0.25
"""The largest shift that is tried, as a share of the domain."""
STEPS = {1: 101, 2: 21, 3: 9}
PROBES = 1500
SMOOTHING = 25
"""Detail is what a value differs by from the mean of this many neighbours."""
SIGNIFICANCE = 4.0
"""In standard errors, which a shift's correlation must reach. It must beat no shift by half."""


def aligning_weights(process: Process, observations: Observations) -> dict[str, Array]:
    """Raw weights, by name, for the layers that can make a shift that the data show clearly."""
    dims, found = process.kernel.dims, {}
    shifts = np.array(list(product(np.linspace(-REACH, REACH, STEPS[dims]), repeat=dims)))
    for response in range(1, process.kernel.responses):
        able = [
            (name, layer)
            for name, layer, own in process.space.links
            if own == response and not layer.weights and layer.shift(shifts[0]) is not None
        ]
        if able and (best := _best(process, observations, response, shifts)) is not None:
            found[able[0][0]] = np.asarray(able[0][1].shift(best))
    return found


def _best(
    process: Process, observations: Observations, response: int, shifts: Array
) -> Array | None:
    (anchors, anchor_detail), (points, detail) = (
        _detail(process, observations.take(observations.response == p)) for p in (0, response)
    )
    index, probes = Index(anchors), slice(None, None, len(points) // PROBES + 1)
    points, detail = points[probes], detail[probes]
    moves = np.pad(shifts, [(0, 0), (0, points.shape[1] - shifts.shape[1])])
    agreement = np.abs([anchor_detail[index.nearest(points + m, 1)[:, 0]] @ detail for m in moves])
    best, unshifted = np.array([agreement.max(), agreement[len(shifts) // 2]]) / len(detail) ** 0.5
    clear = best > max(SIGNIFICANCE, unshifted + SIGNIFICANCE / 2)
    return shifts[agreement.argmax()] if clear else None


def _detail(process: Process, observations: Observations) -> tuple[Array, Array]:
    """Places, in which other times and replicates are far off, and standardised detail."""
    data, row = observations[:2]
    places = [*process.space.boxed(data.coords[row]), 10.0 * observations.replicate]
    if process.time and data.time is not None:
        places += [*process.time.boxed(data.time[row, None])]
    points, values, design = np.transpose(places), *np.split(observations.columns, [1], axis=1)
    residual = (values - design @ np.linalg.lstsq(design, values)[0])[:, 0]
    near = Index(points).nearest(points, min(SMOOTHING, len(points)))
    detail = residual - residual[near].mean(axis=1)
    return points, detail / max(detail.std(), 1e-12)
