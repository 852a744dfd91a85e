"""From all that a spec allows to the few models that are worth a trial."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from deepspat_cli.models.gaussian import responses
from deepspat_cli.models.gaussian.inference.estimate import Start
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection import components, stationary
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
FAR_MORE = 10.0
"""The weights explain a skew only if their evidence is this many times the transform's gain.
On mildly lognormal fields a varying variance stands in for the transform with up to five times,
but its intervals miss twice as many of the highest values."""


class Kind(NamedTuple):
    """Which of the candidates a proposal is."""

    transformed: bool
    warped: bool
    """Whether it has what weights the spec allows. False for the stationary one beside it."""
    forest: bool = False
    """Whether it is a rival, whose trend has a forest."""

    @property
    def name(self) -> str:
        name = prefix_of(self.transformed) + ("warped" if self.warped else "stationary")
        return f"{name} with a forest" if self.forest else name

    @property
    def prefix(self) -> str:
        """Of the names of its last stages."""
        prefix = prefix_of(self.transformed) + ("" if self.warped else "stationary ")
        return f"{prefix}forest " if self.forest else prefix


def prefix_of(transformed: bool) -> str:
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
    pilot, fits = stationary_fits(pilot, full, model)
    for transformed, fit in fits.items():
        named = pilot.named(prefix_of(transformed))
        if warped and _explains_the_skew(named, warped, fits[False].loss - fit.loss, model):
            break
        fit = enriched(named, fit, model)
        warped = with_weights(named, full, fit, model, warp, warped, temper)
        for is_warped, proposal in _beside_the_stationary(named, fit, warped, model).items():
            proposals[Kind(transformed, is_warped)] = proposal
    return Proposals(proposals, pilot)


def with_weights(
    pilot: Pilot,
    full: FeatureMap,
    fit: Fit,
    model: GaussianOptions,
    warp: Warp,
    related: Proposal | None = None,
    temper: Temper | None = None,
) -> Proposal:
    """As `select_weights`, with the parts that the stationary `fit` has."""
    whole = full.of(full.process.extended(fit.features.process.extensions))
    prior = WeightPrior.of(whole.parameters, model, warp)
    return select_weights(pilot, whole, fit, prior, related, temper)


def _explains_the_skew(
    pilot: Pilot, plain: Proposal, gain_of_transform: float, model: GaussianOptions
) -> bool:
    """Whether the weights of the `plain` proposal leave nothing for a transform to do.

    A normal field that is rougher in some places than in others looks skewed or heavy-tailed to a
    stationary model. Beside the weights, a transform is then no longer worth its cost.
    """
    shrunk, flat = plain.shrunk, plain.stationary
    if not (shrunk and flat):
        return False
    evidence = shrunk.log_evidence(shrunk.overdispersion, over=flat.loss)
    if evidence < FAR_MORE * gain_of_transform:
        return False
    near = shrunk.near
    rows = pilot.transformed(near, responses.families(model, near.observations.data))
    same_neighbours = pilot.neighbourhood(near.features, near.raw, rows, near.blocks)
    both = pilot.fit_reported("beside the weights", same_neighbours, near.raw)
    return shrunk.loss - both.loss < _cost_of_a_transform(rows.size)


def _cost_of_a_transform(rows: int) -> float:
    """In log-likelihood."""
    return max(FREE_PARAMETERS * math.log(rows) / 2, LEAST_GAIN_PER_ROW * rows)


def _beside_the_stationary(
    pilot: Pilot, fit: Fit, warped: Proposal, model: GaussianOptions
) -> dict[bool, Proposal]:
    """By `Kind.warped`: the `warped` proposal and, if they are to be mixed, that of its `fit`."""
    if model.mixture != "auto":
        return {True: warped}
    if warped.is_stationary:  # the warp came to nothing
        return {False: warped}
    near = pilot.near(fit.features, fit.raw, fit.observations)
    information = pilot.trainer.noted("information", lambda: near.information().expected)
    start = Start(fit.features, fit.raw, {}, information / pilot.share)
    return {False: Proposal(start, near.observations), True: warped}


def stationary_fits(
    pilot: Pilot, full: FeatureMap, model: GaussianOptions
) -> tuple[Pilot, dict[bool, Fit]]:
    """By whether the response is transformed. They have the components that the data support."""
    if not (tried := components.optional(full.process, model, pilot.observations)):
        return _under_each_transform(pilot, full, model)
    full = full.of(full.process.extended(tried))
    with_terms = replace(pilot, observations=pilot.observations.with_mean(full.process.mean))
    pilot, fits = _under_each_transform(with_terms, full, model)
    transformed = max(fits)
    best = components.with_best_parts(pilot, fits[transformed], tried)
    dropped = set(tried) - best.features.process.extensions
    fits = {each: components.without_parts(fit, dropped) for each, fit in fits.items()}
    return pilot, fits | {transformed: best}


def _under_each_transform(
    pilot: Pilot, full: FeatureMap, model: GaussianOptions
) -> tuple[Pilot, dict[bool, Fit]]:
    data = pilot.observations.data
    families = [] if model.transform == "none" else responses.families(model, data)
    if model.transform != "auto":
        pilot, fit = stationary.fit_stationary(pilot, full, families)
        return pilot, {bool(families): fit}
    pilot, plain = stationary.fit_stationary(pilot, full)
    _, curved = stationary.fit_stationary(pilot.named(prefix_of(True)), full, families, plain)
    is_worth_it = plain.loss - curved.loss > _cost_of_a_transform(pilot.observations.size)
    return pilot, {False: plain, True: curved} if is_worth_it else {False: plain}


def enriched(pilot: Pilot, fit: Fit, model: GaussianOptions) -> Fit:
    """With a site effect and a second scale, where the spec leaves them to the data."""
    data = fit.observations.data
    has_series = data.time is not None or len(data.encoding.coords) == 3
    one_response = fit.observations.take(fit.observations.response == fit.observations.response[0])
    is_open = model.site_effect == "auto" and model.components != "auto"
    if is_open and has_series and is_repeated(one_response):
        fit = stationary.with_best_site_effect(pilot, fit)
    return stationary.with_best_scales(pilot, fit) if model.scales == "auto" else fit
