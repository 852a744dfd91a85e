"""A model's errors beside those of the stationary model, and of the trend alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from deepspat_cli.data.columns import make_room
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.geometry.projection import table_columns
from deepspat_cli.models.base import Columns
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.finished import Finished
from deepspat_cli.models.gaussian.inference.estimate import Estimate
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.selection import left_out
from deepspat_cli.models.gaussian.selection.blend import Blend, Entry, Trial
from deepspat_cli.models.gaussian.selection.contest import Contest
from deepspat_cli.models.gaussian.selection.holdouts import Holdout, at_new_sites, holdouts
from deepspat_cli.models.gaussian.selection.pilot import JITTER, Pilot
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.solvers.nngp import NearestNeighbours
from deepspat_cli.predictive import scores
from deepspat_cli.predictive.law import Law
from deepspat_cli.predictive.scores import Observed

MOST_ROWS = 5000
"""That the stationary model predicts. They tell a difference of 1%."""


@dataclass(frozen=True)
class Baselines:
    """What a fit has at hand besides its model. Nothing is computed unless it is asked for."""

    finished: Mapping[Kind, Finished]
    """The leading one first."""
    pilot: Pilot
    blend: Blend
    trial: Trial | None
    """At new sites, if the blend was chosen by one."""

    def left_out(self) -> pd.DataFrame | None:
        """left_out.parquet. None where neighbours cannot stand for the solver."""
        if (trial := self.trial or self._trial_of_one()) is None:
            return None
        flat = self.stationary and self._judged_alike(self.stationary, trial.holdout)
        return _table(trial, self.blend, flat)

    def held_out(self, rows: Dataset, noise_free: bool) -> Columns:
        if (flat := self.stationary) is None:
            return {}
        return at_a_sample(
            lambda some: flat.candidate.law(some, np.ones(some.values.shape)), rows, noise_free
        )

    @cached_property
    def stationary(self) -> Finished | None:
        """On the leader's scale: as it was finished or, failing that, as the pilot left it.

        None where the model is stationary itself, or had no pilot.
        """
        kind, leader = next(iter(self.finished.items()))
        if all(own.proposal.is_stationary for own in self.finished.values()):
            return None
        if leader.proposal.is_stationary:
            return leader
        if flat := self.finished.get(kind._replace(warped=False)):
            return flat
        if (fit := leader.proposal.stationary) is None:
            return None
        warped, features = leader.candidate, fit.features
        trend, unknown = warped.estimate.trend, np.empty((0, 0))
        found = Estimate(features.process, features.parameters, fit.raw, unknown, trend, JITTER)
        solver = NearestNeighbours(warped.solver.options, warped.solver.seed)
        start = leader.proposal.start._replace(features=features, raw=fit.raw)
        candidate = Candidate(found, solver, warped.observations, "stationary")
        return Finished(candidate, leader.proposal._replace(start=start), details={})

    def _judged_alike(self, flat: Finished, holdout: Holdout) -> Trial:
        """If the rows' pull were left in its parameters, that would flatter it beside the model."""
        if self.pilot.share < 1:
            return _as_fitted(flat, holdout)
        solver, beta = flat.candidate.solver, flat.candidate.estimate.trend.beta
        proposals = {
            Kind(transformed=False, warped=False): flat.proposal._replace(factor=1.0, beta=beta)
        }
        linearised = solver.options.uncertainty == "linearised"
        return Contest(self.pilot, proposals, solver.seed, linearised).at_new_sites

    def _trial_of_one(self) -> Trial | None:
        ((kind, only),), pilot = self.finished.items(), self.pilot
        proposal, solver = only.proposal, only.candidate.solver
        if not solver.resolves_fine_scales:
            return None
        if proposal.is_stationary or pilot.share < 1:
            ways = holdouts(proposal.observations, solver.seed)
            return _as_fitted(only, ways[at_new_sites(ways)])
        return Contest(pilot, {kind: proposal}, solver.seed, linearised=False).at_new_sites


def at_a_sample(law_at: Callable[[Dataset], Law], rows: Dataset, noise_free: bool) -> Columns:
    """[N, P] each: the stationary model's scores at a sample of `rows`, and NaN at the rest."""
    sample = np.random.default_rng(0).permutation(len(rows))[:MOST_ROWS]
    some, columns = rows.take(sample), {}
    law, observed = law_at(some), Observed.of(some.values, None if noise_free else some.censoring)
    for name, found in of_stationary(law.noise_free() if noise_free else law, observed).items():
        columns[name] = np.full(rows.values.shape, np.nan)
        columns[name][sample] = found
    return columns


def judged(law: Law, terms: Columns, observed: Observed, trend: Array) -> Columns:
    """[N, P] each, given `scores.terms`. An error is the prediction less the observation."""
    return {
        "error": observed.errors(law.moments().mean),
        "crps": terms["crps"],
        "covered": terms["coverage_95"],
        "error_of_trend": observed.errors(trend),
    }


def of_stationary(law: Law, observed: Observed) -> Columns:
    errors = observed.errors(law.moments().mean)
    return {"error_of_stationary": errors, "crps_of_stationary": scores.crps(law, observed)}


def trend_alone(observations: Observations) -> Array:
    """[Q]: its coefficients on the data's scale, by ordinary least squares."""
    design = observations.design
    return np.linalg.lstsq(design.T @ design, design.T @ observations.measured)[0]


def _as_fitted(model: Finished, holdout: Holdout) -> Trial:
    candidate, features = model.candidate, model.proposal.start.features
    found, observations = candidate.estimate, candidate.observations
    jittered = observations.jittered(found.jitter + JITTER)
    predictions = left_out.as_fitted(features, found.raw, jittered, found.trend.beta, holdout)
    entry = Entry(predictions, candidate.transforms, handicap=0.0)
    return Trial(holdout, observations, [entry], candidate.solver.seed)


def _table(trial: Trial, blend: Blend, stationary: Trial | None) -> pd.DataFrame:
    """The rows of a `trial`, as the `blend` predicts them."""
    observations, rows = trial.observations, trial.holdout.rows
    rng = np.random.default_rng(trial.seed)
    weights, factors = blend.at(np.array([trial.holdout.reach[1]]))
    trend, parts = observations.design[rows] @ trend_alone(observations), []
    for response, own in trial.responses():
        law, observed = (
            trial.law(response, own, weights[:, 0], factors[0, response]),
            trial.observed(own),
        )
        columns = {
            "observed": observed.values,
            "mean": law.moments().mean,
            "pit": scores.pit(law, observed, rng),
            **judged(law, scores.terms(law, observed), observed, trend[own, None]),
        }
        if stationary:
            columns |= of_stationary(stationary.law(response, own, np.ones(1), 1.0), observed)
        parts.append(left_out_rows(observations, rows[own], trial.holdout.name, response, columns))
    return pd.concat(parts, ignore_index=True)


def left_out_rows(
    observations: Observations, rows: Array, way: str, response: int, columns: Columns
) -> pd.DataFrame:
    """The `columns` [B, 1] of one `response`, after the places of its `rows`, in file order."""
    data = observations.data
    results = pd.DataFrame({name: column[:, 0] for name, column in columns.items()})
    results.insert(0, "response", data.encoding.responses[response])
    results.insert(1, "left_out", way)
    places = table_columns(data.coords[observations.row[rows]], data.encoding)
    table = pd.concat([places.rename(columns=make_room(places, results)), results], axis=1)
    return table.iloc[np.argsort(data.positions[observations.row[rows]])].reset_index(drop=True)
