"""The search for a network, and the last stage of its fit.

The components are chosen on a sample of the stations. What stays is then held, and the scale of
each time and the weights of the field are fitted to the anomalies, which costs far less.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian import responses
from deepspat_cli.models.gaussian.finished import Finished
from deepspat_cli.models.gaussian.inference.estimate import Start
from deepspat_cli.models.gaussian.normal import finished
from deepspat_cli.models.gaussian.observation_model import Search, Task
from deepspat_cli.models.gaussian.responses import CurveFamily
from deepspat_cli.models.gaussian.selection import components
from deepspat_cli.models.gaussian.selection import search as usual
from deepspat_cli.models.gaussian.selection.contest import Contest
from deepspat_cli.models.gaussian.selection.judge import Judge
from deepspat_cli.models.gaussian.selection.pilot import Fit, Pilot
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.models.gaussian.stations import anomalies, samples
from deepspat_cli.models.gaussian.stations.pilot import NetworkPilot
from deepspat_cli.models.gaussian.stations.referee import NetworkReferee, predictions
from deepspat_cli.models.gaussian.stations.scaling import with_harmless_scales, with_scales

FEW_STATIONS = 100
"""On which the components are chosen. The maps that stay cost the cube of their number."""
ROWS = 25_000
"""To which the parameters are fitted. All rows are used to predict."""


def search(task: Task, judge: Judge) -> Search:
    model, seed = task.solver.options, task.solver.seed
    every_row = task.observations.under(responses.bounded(model, task.observations.data))
    task = task._replace(observations=every_row)
    pilot = NetworkPilot.on(task.solver, samples.runs(every_row, ROWS, seed), task.trainer)
    referee = NetworkReferee(pilot)

    splits, proposals = {}, {}
    for transformed, fit in _with_the_best_parts(task, pilot).items():
        kind, named = Kind(transformed, warped=False), pilot.named(usual.prefix_of(transformed))
        families = responses.families(model, every_row.data) if transformed else []
        split = Split.of(named, fit, families)
        splits[kind] = split = split._replace(passing=usual.enriched(named, split.passing, model))
        proposals[kind] = split.joined(_as_it_is(split.passing))

    # The weights cost most, and are fitted under the transform that does best without them.
    kind, *others = proposals
    if others:
        (kind,) = Contest(judge, referee, proposals, linearised=False).survivors(mixed=False)
    named, split = pilot.named(usual.prefix_of(kind.transformed)), splits[kind]
    warped = split.joined(usual.with_weights(named, task.full, split.passing, model, task.warp))
    if model.mixture != "auto":
        proposals = {kind._replace(warped=True): warped}
    elif warped.is_stationary:  # the warp came to nothing
        proposals[kind] = proposals[kind]._replace(facts=warped.facts)
    else:
        proposals[kind._replace(warped=True)] = warped
    return Search(proposals, referee, partial(_finish, task, pilot))


class Split(NamedTuple):
    """A stationary fit, and that of what passes to its anomalies."""

    whole: Fit
    passing: Fit

    @classmethod
    def of(cls, pilot: Pilot, fit: Fit, families: Sequence[CurveFamily]) -> Split:
        """With a scale for each time. Without those a transform has to even out calm and wild
        times too, and flattens the upper tail too much. So it is fitted again."""
        features = fit.features
        rows = with_harmless_scales(features, fit.raw, fit.observations)
        if families and len(rows.time_scales.times):
            rows = pilot.transformed(pilot.near(features, fit.raw, rows), families)
            fit = pilot.fit_reported("scaled", pilot.near(features, fit.raw, rows), fit.raw)
            rows = with_scales(features, fit.raw, fit.observations)
        raw = anomalies.without_what_stays(features, fit.raw)
        near = pilot.near(features, raw, anomalies.of(features, fit.raw, rows))
        return cls(fit._replace(observations=rows), pilot.fit_reported("anomalies", near, raw))

    def joined(self, proposal: Proposal) -> Proposal:
        """A `proposal` for the anomalies, as one for the rows themselves."""
        start = proposal.start
        stays = anomalies.without_what_stays(start.features, np.zeros(len(start.raw))) != 0
        raw = np.where(stays, self.whole.as_start_for(start.features), start.raw)
        rows = replace(self.whole.observations, pseudo=proposal.observations.pseudo)
        start = start._replace(raw=raw, holds_weights=not proposal.is_stationary)
        return proposal._replace(start=start, observations=rows, stationary=None)


def _with_the_best_parts(task: Task, pilot: Pilot) -> dict[bool, Fit]:
    """As `usual.stationary_fits`, on the rows of the `pilot`."""
    few = samples.runs(task.observations, ROWS, task.solver.seed, FEW_STATIONS)
    first = NetworkPilot.on(task.solver, few, task.trainer)
    _, fits = usual.stationary_fits(first, task.full, task.solver.options)
    useless = _useless_distances(first, fits[max(fits)])

    def on_all_stations(fit: Fit) -> Fit:
        if np.array_equal(few.row, pilot.observations.row):
            return fit
        rows = pilot.observations.like(fit.observations)
        return fit._replace(observations=pilot.near(fit.features, fit.raw, rows).observations)

    return {key: on_all_stations(components.without_parts(fits[key], useless)) for key in fits}


def _useless_distances(pilot: Pilot, fit: Fit) -> list[str]:
    """The covariates that, as further distances, do not lessen the errors at left-out stations.

    The likelihood favours nearly any, since they let it fit the quirks of the stations.
    """
    present, rows = fit.features.process.present, fit.observations
    if not (names := [name for name, part in present.items() if part.change and part.size]):
        return []
    holdout = NetworkReferee(pilot).holdouts(rows)[-1]

    def error(raw: Array) -> float:
        predicted = predictions(_as_it_is(fit._replace(raw=raw)), holdout)
        return float(np.mean((rows.columns[holdout.rows, 0] - predicted.mean) ** 2))

    raw, least, useless = fit.raw, error(fit.raw), []
    for name in names:
        without = components.switched_off(fit.features, raw, [name])
        if (its_error := error(without)) <= least:
            raw, least = without, its_error
            useless.append(name)
    return useless


def _as_it_is(fit: Fit) -> Proposal:
    return Proposal(Start(fit.features, fit.raw, {}), fit.observations)


def _finish(
    task: Task, pilot: NetworkPilot, kind: Kind, proposal: Proposal, leads: bool
) -> Finished:
    """On the pilot's sample. Any further rows then get their scales, and move the trend."""
    start, sample = proposal.start, replace(proposal.observations, jitter=0.0)
    guide = pilot.as_they_are(start.features, start.raw, sample).of_reported(start.raw)
    done = finished(
        task, kind, proposal._replace(start=start._replace(curvature=guide)), sample, leads
    )
    done.details["effective_weights"] = proposal.effective_weights()
    if sample.size == task.observations.size:
        return done
    raw = done.candidate.estimate.raw
    rows = pilot.near(start.features, raw, task.observations.like(sample)).observations
    if len(sample.time_scales.times):
        rows = with_scales(start.features, raw, rows)
    whole = replace(done.candidate, observations=rows)
    return done._replace(candidate=whole.with_trend(whole.posterior.trend()))
