"""Whole stations, and runs of times, left out of a network and predicted by its own solver.

Through many times a warp can learn each station's quirks, which say nothing of a new place. So the
weights are fitted again without the stations that are left out.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from deepspat_cli.backend import tf
from deepspat_cli.data.dataset import Array, distinct
from deepspat_cli.models.gaussian.components.log_sd import of_unseen_stations
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.selection import holdouts
from deepspat_cli.models.gaussian.selection.holdouts import Holdout
from deepspat_cli.models.gaussian.selection.left_out import LeftOut, Predictions
from deepspat_cli.models.gaussian.selection.referee import Referee
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.models.gaussian.solvers.network import windows
from deepspat_cli.models.gaussian.solvers.network.conditioned import Conditioned
from deepspat_cli.models.gaussian.solvers.network.kriging import Predictor
from deepspat_cli.models.gaussian.solvers.network.table import StationTable
from deepspat_cli.models.gaussian.stations import anomalies
from deepspat_cli.models.gaussian.stations.pilot import likelihood_of
from deepspat_cli.training.trainer import Trainer

FOLDS = 5
"""Of stations."""
RUNS = "runs of times"
RUN, RUN_SHARE = 6, 0.12
"""The times in a run, and the share of the runs that are left out together."""
REFIT_STEPS = 8


@dataclass(frozen=True)
class NetworkReferee(Referee):
    _known: dict[tuple, Predictions] = field(default_factory=dict)
    """Finishing a proposal hardly moves it, so it is not tried again."""

    def mixes_all(self, observations: Observations) -> bool:
        return True

    def holdouts(self, observations: Observations) -> list[Holdout]:
        """A fold is a place, so that errors are grouped by it."""
        places, place = distinct(observations.places)
        ways = holdouts.holdouts(observations, self.seed)
        runs = runs_of_times(observations, self.seed, ways[0].reach)
        fold = np.random.default_rng(self.seed).permutation(len(places))[place]
        return [runs, *(way._replace(fold=fold) for way in ways if way.name == "sites")]

    def left_out(self, proposal: Proposal, ways: Sequence[Holdout], linearised: bool) -> LeftOut:
        predictions = [self.as_fitted(proposal, way) for way in ways]
        return LeftOut(predictions, root=np.empty((len(proposal.start.raw), 0)))

    def remember(self, proposal: Proposal, holdout: Holdout, predicted: Predictions) -> None:
        self._known[_key(proposal, holdout)] = predicted

    def as_fitted(self, proposal: Proposal, holdout: Holdout) -> Predictions:
        if (key := _key(proposal, holdout)) not in self._known:
            self._known[key] = predictions(proposal, holdout)
        return self._known[key]


def _key(proposal: Proposal, holdout: Holdout) -> tuple:
    """It is the same before and after the `proposal` is finished."""
    return proposal.start.features, id(proposal.observations.transforms), holdout.name


def runs_of_times(observations: Observations, seed: int, reach: tuple[float, float]) -> Holdout:
    """Fold 0 is what stays. The others are the places, by which errors are grouped."""
    rng, (places, place) = np.random.default_rng(seed), distinct(observations.places)
    stretch = (observations.level + rng.integers(RUN, size=len(places))[place]) // RUN
    runs, run = distinct(np.c_[place, stretch])
    is_left = (rng.permutation(len(runs)) < RUN_SHARE * len(runs))[run]
    rows = np.sort(rng.permutation(np.flatnonzero(is_left))[: holdouts.MOST_ROWS])
    return Holdout(RUNS, rows, is_left * (1 + place), reach, len(rows))


def predictions(proposal: Proposal, holdout: Holdout) -> Predictions:
    assert holdout.fold is not None
    start, rows = proposal.start, proposal.observations
    of_runs, moments = holdout.name == RUNS, np.empty((2, len(holdout.rows)))
    folds = [holdout.fold > 0] if of_runs else [holdout.fold % FOLDS == k for k in range(FOLDS)]
    refits = not (of_runs or proposal.is_stationary)
    passing = anomalies.of(start.features, start.raw, rows) if refits else rows
    for is_left in folds:
        raw = _refitted(proposal, passing, ~is_left) if refits else start.raw
        wanted, at_rows = is_left[holdout.rows], start.features.at(raw, rows)
        penalty = rows.penalty(start.features.parameters, raw)
        moments[:, wanted] = _kriged(rows, at_rows, penalty, ~is_left, holdout.rows[wanted])
    return Predictions(moments[0], moments[1], moments[1])


def _refitted(proposal: Proposal, rows: Observations, kept: Array) -> Array:
    """The raw vector, had what passes been fitted to the anomalies of the `kept` `rows` alone."""
    features, fitted, strengths, curvature, _ = proposal.start
    passing = anomalies.without_what_stays(features, fitted)
    is_unseen = of_unseen_stations(features.parameters, rows.data.coords, rows.row[kept])
    table = StationTable.of(rows, features.at(passing, rows), kept)
    optimum = Trainer().minimize(
        "without some stations",
        likelihood_of(features, rows, table),
        features.parameters,
        np.where(is_unseen, 0.0, passing),
        strengths=strengths,
        free=(passing == fitted) & ~is_unseen,
        curvature=curvature,
        max_steps=REFIT_STEPS,
    )
    return np.where(passing == fitted, optimum.raw, fitted)


def _kriged(
    observations: Observations, field: Field, penalty: Array, kept: Array, rows: Array
) -> tuple[Array, Array]:
    """The means and variances of the measurements at some `rows`, from those that are `kept`."""
    table, new = StationTable.of(observations, field, kept), tf.gather(field.features, rows)
    given = Conditioned(table, field, observations.columns, windows.FOR_KRIGING)
    # A category that only left-out stations have gets a vague prior.
    penalty = penalty + observations.take(np.flatnonzero(kept)).redundant_terms()
    predictor, trend = Predictor(given, field.kernel), Trend.of(given.maps.gram, penalty)
    means = predictor.means(new)
    unmatched = observations.design[rows] - means[:, 1:]
    variance = field.within(rows[:, None]).numpy().ravel() - predictor.explained(new)
    variance += np.sum(unmatched @ trend.covariance * unmatched, axis=1)
    variance -= observations.pseudo.variance[rows] if observations.pseudo else 0.0
    return means[:, 0] + unmatched @ trend.beta, variance.clip(1e-12)
