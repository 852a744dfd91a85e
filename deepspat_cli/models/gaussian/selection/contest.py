"""Proposals side by side, on every holdout that the data allow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np

from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.selection.holdouts import Holdout, at_new_sites
from deepspat_cli.models.gaussian.selection.judge import Judge
from deepspat_cli.models.gaussian.selection.left_out import Predictions
from deepspat_cli.models.gaussian.selection.pilot import JITTER
from deepspat_cli.models.gaussian.selection.referee import Referee
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.trial import Entry, Trial
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.predictive import scores
from deepspat_cli.predictive.paired import Statistic, change, neighbourhoods

LEAST_WEIGHT = 0.12
"""A proposal that gets less on every holdout is not worth its fit to all the rows."""


class Contest:
    def __init__(
        self, judge: Judge, referee: Referee, proposals: Mapping[Kind, Proposal], linearised: bool
    ) -> None:
        self.kinds, seed = list(proposals), referee.seed
        observations = next(iter(proposals.values())).observations
        self._rows, self._mixes_all = observations.size, referee.mixes_all(observations)
        ways = referee.holdouts(observations)

        def judged(proposal: Proposal) -> tuple[list[Predictions], Array, Array]:
            return *referee.left_out(proposal, ways, linearised), _noise(proposal)

        def entered(
            proposal: Proposal, predictions: list[list[Array]], noise: Array
        ) -> list[Entry]:
            entries = []
            for way, predicted in zip(ways, starmap(Predictions, predictions), strict=True):
                referee.remember(proposal, way, predicted)
                handicap = 0.0 if proposal.is_stationary else judge.handicap(way, self._rows)
                share = float(np.mean(noise[way.rows] / predicted.variance))
                entry = _entry(proposal, predicted)
                entries.append(entry._replace(handicap=handicap, noise_share=share))
            return entries

        entrants, trainer = list(proposals.values()), referee.pilot.trainer
        results = trainer.side_by_side(
            lambda proposal: trainer.noted("contest", lambda: judged(proposal)), entrants
        )
        predictions, roots, noises = zip(*results, strict=True)
        entries = map(entered, entrants, predictions, noises)
        self.roots = roots
        """For each proposal, as `LeftOut.root`."""
        self.trials = [
            Trial(judge, way, observations, each, seed)
            for way, *each in zip(ways, *entries, strict=True)
        ]
        self.at_new_sites = self.trials[at_new_sites(ways)]

    def survivors(self, mixed: bool) -> list[Kind]:
        """The leader, which does best at a new site among the data, and any to mix it with."""
        order = np.argsort(-self.at_new_sites.weights, kind="stable")
        greatest = np.max([trial.weights for trial in self.trials], axis=0)
        mixable = [k for k in order[1:] if mixed and greatest[k] >= LEAST_WEIGHT]
        leader, *others = (self.kinds[k] for k in (order[0], *mixable))
        if not self._mixes_all:
            alike = [kind for kind in others if kind.forest == leader.forest]
            hedges = [kind for kind in alike if kind.warped != leader.warped]
            others = (hedges or alike)[:1] + [kind for kind in others if kind not in alike][:1]
        return [leader, *others]

    def gains(self) -> dict[str, Any]:
        """For run.json: each proposal's scores over those of the first, which is the plainest."""
        facts = {}
        for trial in self.trials:
            losses = trial.mean_losses()
            errors = np.array([_rmspe(trial, weights) for weights in trial.alone])
            ratios = np.mean(errors / errors[0], axis=1)
            for number, kind in enumerate(self.kinds[1:], 1):
                name = f"{kind.name} over {self.kinds[0].name}, leaving out {trial.holdout.name}"
                score = trial.judge.compared(losses[number], losses[0])
                facts[name] = f"RMSPE {ratios[number]:.3f}, {score}"
        return facts

    def cost_of_warp(self, transformed: bool) -> Statistic | None:
        """The change in the CRPS at new sites from the stationary to the warped proposal."""
        pair = [Kind(transformed, warped) for warped in (True, False)]
        if not set(pair) <= set(self.kinds):
            return None
        trial, crps, groups = self.at_new_sites, [], []
        near = neighbourhoods(trial.observations.places[trial.holdout.rows])
        for response, rows in trial.responses.items():
            laws = (trial.law(response, trial.alone[self.kinds.index(kind)]) for kind in pair)
            both = np.hstack([scores.crps(law, trial.observed(response)) for law in laws])
            crps.append(both / both.mean())
            groups.append(near[rows])
        warped, stationary = np.vstack(crps).T
        return change(warped, stationary, np.concatenate(groups))

    def weights(self) -> dict[str, Any]:
        """For run.json."""
        return {
            f"weights, from leaving out {trial.holdout.name}": ", ".join(
                f"{kind.name} {weight:.2f}"
                for kind, weight in zip(self.kinds, trial.weights, strict=True)
            )
            for trial in self.trials
            if len(self.kinds) > 1
        }


def as_fitted(
    judge: Judge, referee: Referee, proposals: Sequence[Proposal], holdout: Holdout
) -> Trial:
    """Of finished `proposals`, with no row's pull taken out of their parameters."""
    entries = [_entry(proposal, referee.as_fitted(proposal, holdout)) for proposal in proposals]
    return Trial(judge, holdout, proposals[0].observations, entries, referee.seed)


def _entry(proposal: Proposal, predictions: Predictions) -> Entry:
    features, transforms = proposal.start.features, proposal.observations.transforms
    values = features.parameters.constrain(proposal.start.raw)
    return Entry(predictions, transforms, features.process, values)


def _noise(proposal: Proposal) -> Array:
    """[N]: the variance of each row's measurement, without that of any pseudo-observation."""
    start, rows = proposal.start, replace(proposal.observations, pseudo=None).jittered(JITTER)
    return start.features.at(start.raw, rows).noise


def _rmspe(trial: Trial, weights: Array) -> list[float]:
    """[P]"""
    errors = (
        trial.observed(response).errors(trial.law(response, weights).moments().mean)
        for response in trial.responses
    )
    return [float(np.sqrt(np.mean(error**2))) for error in errors]
