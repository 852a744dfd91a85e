"""A model's errors beside those of the stationary model, and of the trend alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.calendars import time_labels
from deepspat_cli.data.columns import make_room
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.geometry.projection import table_columns
from deepspat_cli.models.base import Columns
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.finished import Finished
from deepspat_cli.models.gaussian.inference.estimate import Estimate
from deepspat_cli.models.gaussian.matched_totals import MatchedTotals
from deepspat_cli.models.gaussian.observation_model import ObservationModel
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import NETWORK
from deepspat_cli.models.gaussian.regression import LineAlone
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.gaussian.selection.contest import Contest, as_fitted
from deepspat_cli.models.gaussian.selection.holdouts import at_new_sites
from deepspat_cli.models.gaussian.selection.pilot import JITTER
from deepspat_cli.models.gaussian.selection.referee import Referee
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.trial import Trial
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.predictive import scores
from deepspat_cli.predictive.law import Law
from deepspat_cli.predictive.scores import Observed

MOST_ROWS = 5000
"""That the stationary model predicts. They tell a difference of 1%."""


class LeftOutRows(NamedTuple):
    """What is predicted at the B rows of one response in a trial."""

    trial: Trial
    response: int
    law: Law
    stationary: Law | None
    trend: Array
    """[B]: the mean of the trend alone."""

    @property
    def way(self) -> str:
        return self.trial.holdout.name

    @property
    def positions(self) -> Array:
        """[B]: among the rows that the fit was given."""
        known = self.trial.observations
        return known.data.positions[known.row[self.trial.rows(self.response)]]

    def table(self, columns: Columns) -> pd.DataFrame:
        rows = self.trial.rows(self.response)
        return _table(self.trial.observations, rows, self.way, self.response, columns)


@dataclass(frozen=True)
class Baselines:
    """What a fit has at hand besides its model. Nothing is computed unless it is asked for."""

    data_model: ObservationModel
    finished: Mapping[Kind, Finished]
    """The leading one first."""
    referee: Referee
    blend: Blend
    trials: Sequence[Trial]
    """Those that the blend was chosen by, if any."""

    def left_out(self) -> pd.DataFrame | None:
        """left_out.parquet. None where neighbours cannot stand for the solver."""
        if (trial := self._at_new_sites) is None:
            return None
        return self._errors(trial, self._judged_alike(trial))

    def left_out_rows(self) -> LeftOutRows | None:
        """What that table is made from, for the first response."""
        if (trial := self._at_new_sites) is None:
            return None
        return self._rows_of(trial, self._judged_alike(trial), response=0)

    def matched_totals(self) -> MatchedTotals:
        if (trial := self._at_new_sites) is None:
            return MatchedTotals()
        known = trial.observations
        rows = known.data.take(known.row[trial.rows(0)])
        share = len(rows) / self._leader.candidate.observations.size
        return MatchedTotals.of(rows, self._blended(trial, response=0).moments(), share)

    def left_out_runs(self) -> pd.DataFrame | None:
        """left_out_runs.parquet, of a network whose left_out.parquet is of whole stations.

        Holdouts go from the nearest to the farthest, so that of runs of times is the first.
        """
        if self.at_new_stations is None:
            return None
        if self.trials:
            return self._errors(self.trials[0])
        proposal = self._leader.proposal
        runs = self.referee.holdouts(proposal.observations)[0]
        return self._errors(as_fitted(self.data_model, self.referee, [proposal], runs))

    @property
    def at_new_stations(self) -> Trial | None:
        """Of a network that has enough stations to leave some out."""
        trial = self._at_new_sites if self._leader.candidate.solver.name == NETWORK else None
        return trial if trial and trial.holdout.name == "sites" else None

    def _errors(self, trial: Trial, flat: Trial | None = None) -> pd.DataFrame:
        """Of the blend, and of any stationary model that is `flat` on the same rows."""
        rng, parts = np.random.default_rng(trial.seed), []
        for response in trial.responses:
            rows, observed = self._rows_of(trial, flat, response), trial.observed(response)
            law, trend = rows.law, rows.trend[:, None]
            terms = scores.terms(law, observed)
            columns = {"observed": observed.values, "mean": law.moments().mean}
            columns |= self.data_model.judged(law, terms, observed, trend, rng)
            if stated := trial.observations.data.encoding.effort:
                columns[stated.key] = trial.effort(response)[:, None]
            if rows.stationary:
                columns |= of_stationary(rows.stationary, observed)
            parts.append(rows.table(columns))
        return pd.concat(parts, ignore_index=True)

    def _rows_of(self, trial: Trial, flat: Trial | None, response: int) -> LeftOutRows:
        known, every = trial.observations, self._leader.candidate.observations
        site = distinct(every.places)[1] if trial.holdout.name == "sites" else None
        among_all = _places_among(known.take(trial.rows(response)), every)
        of_line = self._line.regression.left_out(among_all, site)
        stationary = flat.law(response, flat.weights) if flat else None
        trend = self._line.mean(of_line, trial.effort(response))
        return LeftOutRows(trial, response, self._blended(trial, response), stationary, trend)

    def _blended(self, trial: Trial, response: int) -> Law:
        weights, factors = self.blend.at(np.array([trial.holdout.reach[1]]))
        return trial.law(response, weights[:, 0], factors[0, response])

    def held_out(self, rows: Dataset, noise_free: bool, matched: MatchedTotals) -> Columns:
        """[N, P] each: the stationary model's scores at a sample of `rows`, and NaN at the rest.

        Its means are `matched` as the model's are, or the warp would get the credit for that.
        """

        def law_at(some: Dataset) -> Law:
            outlooks = [candidate.outlook(some) for candidate in self.stationary_candidates()]
            weights = np.full((len(outlooks), len(some)), 1 / len(outlooks))
            return self.data_model.law(outlooks, weights, matched.at(some)[0] * some.efforts)

        return at_a_sample(law_at, rows, noise_free) if self._stationary else {}

    def stationary_candidates(self) -> list[Candidate]:
        return [each.candidate for each in self._stationary.values()]

    @cached_property
    def _line(self) -> LineAlone:
        return self.data_model.trend_alone(self._leader.candidate)

    @property
    def _leader(self) -> Finished:
        return next(iter(self.finished.values()))

    @cached_property
    def _at_new_sites(self) -> Trial | None:
        if not self.trials:
            return self._trial_of_one()
        return self.trials[at_new_sites([trial.holdout for trial in self.trials])]

    @cached_property
    def _stationary(self) -> dict[Kind, Finished]:
        """On the leader's scale, with each trend: as finished or else as the pilot left it.

        Empty where the model is stationary itself, or had no pilot.
        """
        kind, leader = next(iter(self.finished.items()))
        if all(each.proposal.is_stationary for each in self.finished.values()):
            return {}
        flat = {
            other: each
            for other, each in self.finished.items()
            if each.proposal.is_stationary and other.transformed == kind.transformed
        }
        if flat or (fit := leader.proposal.stationary) is None:
            return flat
        warped, features = leader.candidate, fit.features
        trend, unknown = warped.estimate.trend, np.empty((0, 0))
        estimate = Estimate(features.process, features.parameters, fit.raw, unknown, trend, JITTER)
        rough = self.data_model.rough(Candidate(estimate, warped.solver, warped.observations))
        start = leader.proposal.start._replace(features=features, raw=fit.raw)
        rows = rough.observations.jittered(rough.estimate.jitter)
        proposal = Proposal(start, rows, beta=rough.estimate.trend.beta)
        return {kind._replace(warped=False): Finished(rough, proposal, details={}, criteria={})}

    def _stationary_were_judged(self) -> bool:
        """Whether `trials` has those very models, with the whole of each row's pull taken out."""
        return all(
            self.finished.get(kind) is each and each.proposal.factor == 1
            for kind, each in self._stationary.items()
        )

    def _judged_alike(self, trial: Trial) -> Trial | None:
        """If the rows' pull were left in its parameters, that would flatter it beside the model."""
        if not self._stationary:
            return None
        flat = {kind: each.proposal._replace(factor=1.0) for kind, each in self._stationary.items()}
        if self.referee.pilot.share < 1:
            return as_fitted(self.data_model, self.referee, list(flat.values()), trial.holdout)
        if self.trials and self._stationary_were_judged():
            entries = dict(zip(self.finished, trial.entries, strict=True))
            return replace(trial, entries=[entries[kind] for kind in flat])
        linearised = self._leader.candidate.solver.options.uncertainty == "linearised"
        return Contest(self.data_model, self.referee, flat, linearised).at_new_sites

    def _trial_of_one(self) -> Trial | None:
        ((kind, only),) = self.finished.items()
        proposal, solver = only.proposal, only.candidate.solver
        if not solver.resolves_fine_scales:
            return None
        is_rigid = proposal.is_stationary and not proposal.observations.data.covariates.size
        if is_rigid or self.referee.pilot.share < 1:
            ways = self.referee.holdouts(proposal.observations)
            return as_fitted(self.data_model, self.referee, [proposal], ways[at_new_sites(ways)])
        return Contest(
            self.data_model, self.referee, {kind: proposal}, linearised=False
        ).at_new_sites


def _places_among(some: Observations, every: Observations) -> Array:
    """Where each of `some` is in `every`, as a network's trials are on a sample of its rows."""
    responses = len(every.transforms)
    return np.searchsorted(*(rows.row * responses + rows.response for rows in (every, some)))


def at_a_sample(stationary: Callable[[Dataset], Law], rows: Dataset, noise_free: bool) -> Columns:
    """As `Baselines.held_out`, given the law of the `stationary` model at any rows."""
    sample = np.random.default_rng(0).permutation(len(rows))[:MOST_ROWS]
    some, columns = rows.take(sample), {}
    observed = Observed.of(some.values, None if noise_free else some.censoring)
    law = stationary(some).noise_free() if noise_free else stationary(some)
    for name, scored in of_stationary(law, observed).items():
        columns[name] = np.full(rows.values.shape, np.nan)
        columns[name][sample] = scored
    return columns


def of_stationary(law: Law, observed: Observed) -> Columns:
    errors = observed.errors(law.moments().mean)
    return {"error_of_stationary": errors, "crps_of_stationary": scores.crps(law, observed)}


def _table(
    observations: Observations, rows: Array, way: str, response: int, columns: Columns
) -> pd.DataFrame:
    """The `columns` [B, 1] of one `response`, after the places of its `rows`, in file order."""
    data = observations.data
    results = pd.DataFrame({name: column[:, 0] for name, column in columns.items()})
    results.insert(0, "response", data.encoding.responses[response])
    results.insert(1, "left_out", way)
    places = table_columns(data.coords[observations.row[rows]], data.encoding)
    if (time := data.encoding.time) and data.time is not None:
        places[time.column] = time_labels(data.time[observations.row[rows]], data.encoding)
    if (replicate := data.encoding.replicate) and data.replicate is not None:
        places[replicate] = np.array(data.encoding.replicates)[
            data.replicate[observations.row[rows]]
        ]
    table = pd.concat([places.rename(columns=make_room(places, results)), results], axis=1)
    return table.iloc[np.argsort(data.positions[observations.row[rows]])].reset_index(drop=True)
