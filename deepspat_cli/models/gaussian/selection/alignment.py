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
from deepspat_cli.models.gaussian.process.process import Process

REACH = 0.25
"""The largest shift that is tried, as a share of the domain."""
STEPS = {1: 101, 2: 21, 3: 9}
"""The shifts along each axis, in 1, 2 and 3 dimensions. Each is odd, so that zero is one."""
PROBES = 1500
"""The rows at which each shift is tried."""
APART = 10.0
"""How many sides of the box lie between replicates, so that none is another's neighbour."""
SMOOTHING = 25
"""Detail is what a value differs by from the mean of this many neighbours."""
SIGNIFICANCE = 4.0
"""In standard errors, which a shift's correlation must reach. It must beat no shift by half."""


def aligning_weights(process: Process, observations: Observations) -> dict[str, Array]:
    """Raw weights, by name, for the layers that can make a shift that the data show clearly."""
    dims, weights = process.kernel.dims, {}
    for response in range(1, process.kernel.responses):
        able = [
            link
            for link in process.space.links
            if link.response == response
            and not link.layer.weights
            and link.layer.shift(np.zeros(dims)) is not None
        ]
        if able and (best := _best(process, observations, response)) is not None:
            weights[able[0].name] = np.asarray(able[0].layer.shift(best))
    return weights


def _best(process: Process, observations: Observations, response: int) -> Array | None:
    dims = process.kernel.dims
    shifts = np.array(list(product(np.linspace(-REACH, REACH, STEPS[dims]), repeat=dims)))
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
    data, row = observations.data, observations.row
    places = [*process.space.geometry.normalised(data.coords[row]), APART * observations.replicate]
    if process.time and data.time is not None:
        places += [*process.time.geometry.normalised(data.time[row, None])]
    points = np.transpose(places)
    beta = np.linalg.lstsq(observations.design, observations.columns[:, 0])[0]
    residual = observations.residuals(beta)
    near = Index(points).nearest(points, min(SMOOTHING, len(points)))
    detail = residual - residual[near].mean(axis=1)
    return points, detail / max(detail.std(), 1e-12)
