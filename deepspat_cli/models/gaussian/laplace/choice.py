"""Which approximation a fit takes: Laplace's, which is cheap, for as much as it can be trusted.

Where few rows are above zero, Laplace's likelihood has a false peak at a huge variance and no
range, and its means are then many times too high. Expectation propagation has no such peak.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.base import Finding
from deepspat_cli.models.gaussian.laplace.likelihood import (
    LaplaceLikelihood,
    LatentLikelihood,
    PropagatedLikelihood,
)
from deepspat_cli.models.gaussian.laplace.pilot import LatentPilot, PropagatingPilot
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection.search import Kind, propose
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Warp

ROUGH = 0.05
"""The `LaplaceLikelihood.error` from which simulated variances and means were a fifth off."""
FAR_OFF = 0.2
"""In simulations it was below 0.16 at every sound peak, and above 0.6 at every false one."""


class Search(NamedTuple):
    proposals: dict[Kind, Proposal]
    last_stages: type[LatentLikelihood]


def search(
    full: FeatureMap,
    model: GaussianOptions,
    warp: Warp,
    rows: Observations,
    trainer: Trainer,
    seed: int,
) -> Search:
    assert model.law
    asked = model.approximation
    if asked == "auto" and not model.law.suits_laplace(rows.data.efforts):
        asked = "propagation"
    pilot = (PropagatingPilot if asked == "propagation" else LatentPilot)(
        model, rows, trainer, seed
    )
    proposals = propose(pilot, full, model, warp)
    if asked != "auto":
        return Search(proposals, LaplaceLikelihood if asked == "laplace" else PropagatedLikelihood)
    error = np.max([_error(pilot, proposal) for proposal in proposals.values()])
    if error < ROUGH:
        return Search(proposals, LaplaceLikelihood)
    if not error < FAR_OFF:
        again = PropagatingPilot(model, rows, trainer, seed).named("propagated ")
        proposals = propose(again, full, model, warp)
    return Search(proposals, PropagatedLikelihood)


def facts(likelihood: LatentLikelihood, raw: Array) -> dict[str, Any]:
    """For run.json."""
    found: dict[str, Any] = {"approximation": likelihood.name}
    if isinstance(likelihood, LaplaceLikelihood):
        found["laplace_is_far_off"] = likelihood.error(raw) > FAR_OFF
    return found


def findings(details: dict[str, Any]) -> Iterator[Finding]:
    if details.get("laplace_is_far_off"):
        yield Finding.doubt(
            "Laplace's approximation is far off for these data, as it is where few rows are above "
            "zero. The variance and the predicted means can then be many times too high; set "
            "model.approximation to propagation."
        )


def _error(pilot: LatentPilot, proposal: Proposal) -> float:
    start = proposal.start
    near = pilot.near(start.features, start.raw, proposal.observations)
    assert isinstance(near.likelihood, LaplaceLikelihood)
    return near.likelihood.error(start.raw)
