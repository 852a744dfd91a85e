"""From the candidates' kriging to one normal law of the latent value, on the link's scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.laplace.process import LatentProcess
from deepspat_cli.predictive.law import Moments
from deepspat_cli.predictive.mixture import mixture
from deepspat_cli.predictive.normal import Normal
from deepspat_cli.predictive.transformed import transformed


def latent_moments(candidate: Candidate, rows: Dataset) -> Moments:
    new = candidate.posterior.at(rows)
    kriged = candidate.kriged(new)
    wider = candidate.with_parameter_error(kriged, new)
    return on_the_link(cast(LatentProcess, candidate.estimate.process), wider, kriged.variance)


def on_the_link(process: LatentProcess, wider: Moments, plug_in_variance: Array) -> Moments:
    """From the standard scale. Under a log link the error in the parameters would raise the mean,
    but doubt about a model is no evidence of larger values. So the latent mean makes up for it."""
    found = transformed(wider, process.scales.transforms()).moments()
    added = (wider.variance - plug_in_variance) * process.scales.values.spread**2
    return found._replace(mean=found.mean - process.family.link.mean_gain * added)


def pooled(each: Sequence[Moments], weights: Array) -> Moments:
    """Those of the mixture with `weights` [K, N]."""
    return mixture([Normal(own) for own in each], weights).moments()
