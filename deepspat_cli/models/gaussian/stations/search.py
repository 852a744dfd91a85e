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
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.finished import Finished
from deepspat_cli.models.gaussian.inference import transforms
from deepspat_cli.models.gaussian.inference.estimate import Start
from deepspat_cli.models.gaussian.normal import finished
from deepspat_cli.models.gaussian.observation_model import Search, Task
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.responses import CurveFamily
from deepspat_cli.models.gaussian.selection import components
from deepspat_cli.models.gaussian.selection import search as usual
from deepspat_cli.models.gaussian.selection.contest import Contest
from deepspat_cli.models.gaussian.selection.judge import Judge
from deepspat_cli.models.gaussian.selection.pilot import Fit, Pilot
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.models.gaussian.stations import pilot as pilots
from deepspat_cli.models.gaussian.stations import referee as referees
from deepspat_cli.models.gaussian.stations.pilot import NetworkNeighbourhood, NetworkPilot
from deepspat_cli.models.gaussian.stations.referee import NetworkReferee
from deepspat_cli.models.gaussian.stations.scaling import time_scales

FEW_STATIONS = 120
"""On which the components are chosen. The maps that stay cost the cube of their number."""
ROWS = 25_000
"""To which the parameters are fitted. All rows are used to predict."""


def search(task: Task, judge: Judge) -> Search:
    model, seed = task.solver.options, task.solver.seed
    every_row = task.observations.under(responses.bounded(model, task.observations.data))
    sample = pilots.sample(every_row, ROWS, seed)
    few = pilots.sample(every_row, ROWS, seed, FEW_STATIONS)
    first, pilot = (NetworkPilot.on(task.solver, rows, task.trainer) for rows in (few, sample))
    _, fits = usual.stationary_fits(first, task.full, model)
    useless, referee = _useless_distances(first, fits[max(fits)]), NetworkReferee(pilot)

    splits, proposals = {}, {}
    for transformed, fit in fits.items():
        named, fit = (
            pilot.named(usual.prefix_of(transformed)),
            components.without_parts(fit, useless),
        )
        if few.size < sample.size:
            rows = pilot.observations.like(fit.observations)
            fit = fit._replace(observations=named.near(fit.features, fit.raw, rows).observations)
        families = responses.families(model, every_row.data) if transformed else []
        splits[transformed] = split = Split.of(named, fit, families)
        passing = usual.enriched(named, split.passing, model)
        splits[transformed] = split._replace(passing=passing)
        proposals[Kind(transformed, warped=False)] = split.joined(_as_it_is(named, passing))

    # The weights cost most, and are fitted under the transform that does best without them.
    kind = (
        Contest(judge, referee, proposals, False).survivors(False)[0]
        if len(fits) > 1
        else max(proposals)
    )
    named, split = pilot.named(usual.prefix_of(kind.transformed)), splits[kind.transformed]
    warped = split.joined(
        usual.with_weights(named, task.full, split.passing, model, task.warp, None)
    )
    if model.mixture != "auto":
        proposals = {kind._replace(warped=True): warped}
    elif warped.is_stationary:
        proposals[kind] = proposals[kind]._replace(facts=warped.facts)
    else:
        proposals[kind._replace(warped=True)] = warped
    return Search(
        proposals, referee, partial(_finish, task._replace(observations=every_row), pilot)
    )


class Split(NamedTuple):
    """A stationary fit, and that of what passes to its anomalies."""

    whole: Fit
    passing: Fit

    @classmethod
    def of(cls, pilot: Pilot, fit: Fit, families: Sequence[CurveFamily]) -> Split:
        """With a scale for each time. Without those a transform evens out calm and wild times
        too, and so flattens the upper tail too much. So it is fitted again."""
        features, rows = fit.features, _with_scales(fit.features, fit.raw, fit.observations)
        if families and len(rows.time_scales.times) and ROUNDS[0]:
            for number in range(ROUNDS[0]):
                near = pilot.near(features, fit.raw, rows)
                rows = transforms.fitted(near.observations, families, near.gram, near.penalty)
                fit = pilot.fit_reported(
                    f"scaled {number}", pilot.near(features, fit.raw, rows), fit.raw
                )
                rows = _with_scales(features, fit.raw, fit.observations)
        raw = pilots.without_what_stays(features, fit.raw)
        near = pilot.near(features, raw, pilots.anomalies(features, fit.raw, rows))
        return cls(fit._replace(observations=rows), pilot.fit_reported("anomalies", near, raw))

    def joined(self, proposal: Proposal) -> Proposal:
        """A `proposal` for the anomalies, as one for the rows themselves."""
        start = proposal.start
        stays = pilots.without_what_stays(start.features, np.zeros(len(start.raw))) != 0
        raw = np.where(stays, self.whole.as_start_for(start.features), start.raw)
        rows = replace(self.whole.observations, pseudo=proposal.observations.pseudo)
        start = start._replace(raw=raw, holds_weights=not proposal.is_stationary)
        return proposal._replace(start=start, observations=rows, stationary=None)


ROUNDS = [1]


def _as_it_is(pilot: Pilot, fit: Fit) -> Proposal:
    return Proposal(Start(fit.features, fit.raw, {}), fit.observations)


def _useless_distances(pilot: Pilot, fit: Fit) -> list[str]:
    """The covariates that, as further distances, do not lessen the errors at left-out stations.

    The likelihood favours nearly any, since they let it fit the quirks of the stations.
    """
    process = fit.features.process
    useless: list[str] = []
    names = [name for name, part in process.present.items() if part.change and part.size]
    if not names:
        return []
    rows, holdout = fit.observations, NetworkReferee(pilot).holdouts(fit.observations)[-1]

    def error(raw: Array) -> float:
        predicted = referees.predictions(Proposal(Start(fit.features, raw, {}), rows), holdout)
        return float(np.mean((rows.columns[holdout.rows, 0] - predicted.mean) ** 2))

    raw, least = fit.raw, error(fit.raw)
    for name in names:
        without = components.switched_off(fit.features, raw, [name])
        if (its_error := error(without)) <= least:
            raw, least, useless = without, its_error, [*useless, name]
    return useless


def _with_scales(features: FeatureMap, raw: Array, rows: Observations) -> Observations:
    anomalies = pilots.anomalies(features, raw, rows)
    field = features.at(pilots.without_what_stays(features, raw), anomalies)
    return replace(rows, time_scales=time_scales(anomalies, field))


def _finish(task: Task, pilot: Pilot, kind: Kind, proposal: Proposal, leads: bool) -> Finished:
    """On the pilot's sample. Any further rows then get their scales, and move the trend."""
    sample = replace(proposal.observations, jitter=0.0)
    start = proposal.start
    near = NetworkNeighbourhood(start.features, start.raw, sample, np.empty(0), pilot.solver)
    guided = proposal._replace(start=start._replace(curvature=near.of_reported(start.raw)))
    done = finished(task, kind, guided, sample, leads)
    done = done._replace(details=done.details | {"effective_weights": proposal.effective_weights()})
    if sample.size == task.observations.size:
        return done
    features, raw = proposal.start.features, done.candidate.estimate.raw
    rows = pilot.near(features, raw, task.observations.like(sample)).observations
    if len(sample.time_scales.times):
        rows = pilot.near(features, raw, _with_scales(features, raw, rows)).observations
    whole: Candidate = replace(done.candidate, observations=rows)
    return done._replace(candidate=whole.with_trend(whole.posterior.trend()))
