"""Models with a forest in the trend, as rivals of those with a smooth function.

One model cannot have both. A row's forest is grown without that row, so its difference from a
smooth fit to all the rows gives the row's own value away, and the likelihood makes use of that.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from deepspat_cli.models.gaussian.inference.estimate import Start
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.parts import FOREST, SURFACE
from deepspat_cli.models.gaussian.selection.pilot import Fit, Pilot
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.weights import Proposal


def rivals(pilot: Pilot, proposals: Mapping[Kind, Proposal]) -> dict[Kind, Proposal]:
    """Of those that have a transform, if any have, since a forest is grown on normal scores."""
    transformed, originals = any(kind.transformed for kind in proposals), {}
    for kind, proposal in proposals.items():
        process = proposal.start.features.process
        if kind.transformed == transformed and FOREST in process.parts.keys() - process.extensions:
            originals[kind._replace(forest=True)] = proposal
    fitted = pilot.trainer.side_by_side(
        lambda rival: _with_the_forest(pilot.named(rival.prefix), originals[rival]), list(originals)
    )
    return dict(zip(originals, fitted, strict=True))


def _with_the_forest(pilot: Pilot, proposal: Proposal) -> Proposal:
    """It keeps the warp and the transform."""
    features = _swapped(proposal.start.features)
    start = _carried_over(proposal.start, features)
    near = pilot.near(features, start.raw, proposal.observations.with_mean(features.process.mean))
    fit = pilot.fit_reported("trend", near, start.raw)
    start = start._replace(raw=fit.raw, holds_weights=not proposal.is_stationary)
    flat = proposal.stationary and _as_the_rival(proposal.stationary)
    return proposal._replace(start=start, observations=fit.observations, stationary=flat)


def _as_the_rival(fit: Fit) -> Fit:
    features = _swapped(fit.features)
    rows = fit.observations.with_mean(features.process.mean)
    return fit._replace(features=features, raw=fit.as_start_for(features), observations=rows)


def _swapped(features: FeatureMap) -> FeatureMap:
    return features.of(features.process.without([SURFACE]).extended([FOREST]))


def _carried_over(start: Start, features: FeatureMap) -> Start:
    old, new = start.features.parameters, features.parameters
    curvature = None
    if start.curvature is not None:
        kept, shared = np.isin(old.names, new.names), np.isin(new.names, old.names)
        curvature = np.zeros((new.size, new.size))
        curvature[np.ix_(shared, shared)] = start.curvature[np.ix_(kept, kept)]
    return start._replace(
        features=features, raw=new.pack(old.unpack(start.raw)), curvature=curvature
    )
