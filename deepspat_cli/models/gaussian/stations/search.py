"""The search for a network, and the last stage of its fit.

The components are chosen on a sample of the stations. What stays is then held, and the scale of
each time and the weights of the field are fitted to the anomalies, which costs far less.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian import responses
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.finished import Finished
from deepspat_cli.models.gaussian.inference.estimate import Start
from deepspat_cli.models.gaussian.normal import finished
from deepspat_cli.models.gaussian.observation_model import Search, Task
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection import components
from deepspat_cli.models.gaussian.selection import search as usual
from deepspat_cli.models.gaussian.selection.pilot import Fit, Pilot
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.models.gaussian.stations import pilot as pilots
from deepspat_cli.models.gaussian.stations import referee as referees
from deepspat_cli.models.gaussian.stations.pilot import NetworkPilot
from deepspat_cli.models.gaussian.stations.referee import NetworkReferee
from deepspat_cli.models.gaussian.stations.scaling import time_scales

FEW_STATIONS = 120
"""On which the components are chosen. The maps that stay cost the cube of their number."""
ROWS = 25_000
"""To which the parameters are fitted. All rows are used to predict."""


def search(task: Task) -> Search:
    model, seed = task.solver.options, task.solver.seed
    every_row = task.observations.under(responses.bounded(model, task.observations.data))
    few, sample = (pilots.sample(every_row, size, ROWS, seed) for size in (FEW_STATIONS, 10**6))
    first, pilot = (NetworkPilot.on(task.solver, rows, task.trainer) for rows in (few, sample))
    _, fits = usual.stationary_fits(first, task.full, model)
    useless = _useless_distances(first, fits[max(fits)])

    proposals, warped = {}, None
    for transformed, fit in fits.items():
        named, fit = (
            pilot.named(usual.prefix_of(transformed)),
            components.without_parts(fit, useless),
        )
        if few is not sample:
            rows = pilot.observations.like(fit.observations)
            fit = fit._replace(observations=named.near(fit.features, fit.raw, rows).observations)
        passing = usual.enriched(named, _of_what_passes(named, fit), model)
        warped = usual.with_weights(named, task.full, passing, model, task.warp, warped)
        for is_warped, each in usual.beside_the_stationary(named, passing, warped, model).items():
            proposals[Kind(transformed, is_warped)] = _with_what_stays(each, fit)
    finish = partial(_finish, task._replace(observations=every_row), pilot)
    return Search(proposals, NetworkReferee(pilot), finish)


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


def _of_what_passes(pilot: Pilot, fit: Fit) -> Fit:
    """The `fit` to its anomalies, with a scale for each time."""
    anomalies = _with_scales(fit.features, fit.raw, fit.observations, as_anomalies=True)
    raw = pilots.without_what_stays(fit.features, fit.raw)
    return pilot.fit_reported("anomalies", pilot.near(fit.features, raw, anomalies), raw)


def _with_scales(
    features: FeatureMap, raw: Array, rows: Observations, as_anomalies: bool = False
) -> Observations:
    anomalies = pilots.anomalies(features, raw, rows)
    field = features.at(pilots.without_what_stays(features, raw), anomalies)
    return replace(anomalies if as_anomalies else rows, time_scales=time_scales(anomalies, field))


def _with_what_stays(proposal: Proposal, fit: Fit) -> Proposal:
    """A `proposal` for the anomalies of a `fit`, as one for its rows."""
    start, anomalies = proposal.start, proposal.observations
    is_off = pilots.without_what_stays(start.features, np.zeros(len(start.raw))) != 0
    raw = np.where(is_off, fit.as_start_for(start.features), start.raw)
    rows = replace(fit.observations, pseudo=anomalies.pseudo, time_scales=anomalies.time_scales)
    start = start._replace(raw=raw, holds_weights=not proposal.is_stationary)
    return proposal._replace(start=start, observations=rows, stationary=None)


def _finish(task: Task, pilot: Pilot, kind: Kind, proposal: Proposal, leads: bool) -> Finished:
    """On the pilot's sample. Any further rows then get their scales, and move the trend."""
    sample = replace(proposal.observations, jitter=0.0)
    done = finished(task, kind, proposal, sample, leads)
    if sample.size == task.observations.size:
        return done
    features, raw = proposal.start.features, done.candidate.estimate.raw
    rows = pilot.near(features, raw, task.observations.like(sample)).observations
    if len(sample.time_scales.times):
        rows = pilot.near(features, raw, _with_scales(features, raw, rows)).observations
    whole: Candidate = replace(done.candidate, observations=rows)
    return done._replace(candidate=whole.with_trend(whole.posterior.trend()))
