"""From all that a spec allows to the few models that are worth a trial."""

from __future__ import annotations

import math
from typing import NamedTuple

from deepspat_cli.models.gaussian import responses
from deepspat_cli.models.gaussian.inference.estimate import Start
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection import stationary
from deepspat_cli.models.gaussian.selection.holdouts import is_repeated
from deepspat_cli.models.gaussian.selection.pilot import Fit, Pilot
from deepspat_cli.models.gaussian.selection.shrinkage import WeightPrior
from deepspat_cli.models.gaussian.selection.weights import Proposal, Temper, select_weights
from deepspat_cli.warp.options import Warp

FREE_PARAMETERS = 4
"""What a flexible transform counts as in Schwarz's criterion. On Gaussian fields of 100 to 300 rows
it gains about 6 in log-likelihood by chance, and up to 9."""
LEAST_GAIN_PER_ROW = 0.005
"""A transform that gains less narrows intervals by under half a percent."""


class Kind(NamedTuple):
    """Which of the candidates a proposal is."""

    transformed: bool
    warped: bool
    """Whether it has what weights the spec allows. False for the stationary one beside it."""

    @property
    def name(self) -> str:
        return _prefix(self.transformed) + ("warped" if self.warped else "stationary")

    @property
    def prefix(self) -> str:
        """Of the names of its last stages."""
        return _prefix(self.transformed) + ("" if self.warped else "stationary ")


def _prefix(transformed: bool) -> str:
    return "transformed " if transformed else ""


class Proposals(NamedTuple):
    by_kind: dict[Kind, Proposal]
    pilot: Pilot
    """With the order of the rows in which they were fitted."""


def propose(
    pilot: Pilot, full: FeatureMap, model: GaussianOptions, warp: Warp, temper: Temper | None = None
) -> Proposals:
    """For the response as it is, transformed, or both: the warped model and the stationary one."""
    proposals, warped = {}, None
    pilot, fits = _stationary_fits(pilot, full, model)
    for transformed, fit in fits.items():
        named = pilot.named(_prefix(transformed))
        fit = _enriched(named, fit, model)
        whole = full.of(full.process.extended(fit.features.process.extensions))
        prior = WeightPrior.of(whole.parameters, model, warp)
        warped = select_weights(named, whole, fit, prior, warped, temper)
        if model.mixture != "auto":
            proposals[Kind(transformed, warped=True)] = warped
        elif warped.is_stationary:  # the warp came to nothing
            proposals[Kind(transformed, warped=False)] = warped
        else:
            near = named.near(fit.features, fit.raw, fit.observations)
            start = Start(fit.features, fit.raw, {}, near.information().expected / pilot.share)
            proposals[Kind(transformed, warped=False)] = Proposal(start, near.observations)
            proposals[Kind(transformed, warped=True)] = warped
    return Proposals(proposals, pilot)


def _stationary_fits(
    pilot: Pilot, full: FeatureMap, model: GaussianOptions
) -> tuple[Pilot, dict[bool, Fit]]:
    """By whether the response is transformed."""
    data = pilot.observations.data
    families = [] if model.transform == "none" else responses.families(model, data)
    if model.transform != "auto":
        pilot, fit = stationary.fit_stationary(pilot, full, families)
        return pilot, {bool(families): fit}
    pilot, plain = stationary.fit_stationary(pilot, full)
    _, curved = stationary.fit_stationary(pilot.named(_prefix(True)), full, families, plain)
    rows = pilot.observations.size
    cost = max(FREE_PARAMETERS * math.log(rows) / 2, LEAST_GAIN_PER_ROW * rows)
    is_worth_it = plain.loss - curved.loss > cost
    return pilot, {False: plain, True: curved} if is_worth_it else {False: plain}


def _enriched(pilot: Pilot, fit: Fit, model: GaussianOptions) -> Fit:
    """With a site effect and a second scale, where the spec leaves them to the data."""
    data = fit.observations.data
    has_series = data.time is not None or len(data.encoding.coords) == 3
    one_response = fit.observations.take(fit.observations.response == fit.observations.response[0])
    if model.site_effect == "auto" and has_series and is_repeated(one_response):
        fit = stationary.with_best_site_effect(pilot, fit)
    return stationary.with_best_scales(pilot, fit) if model.scales == "auto" else fit
