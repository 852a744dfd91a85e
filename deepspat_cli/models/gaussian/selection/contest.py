"""Proposals side by side, on every holdout that the data allow."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from deepspat_cli.backend import side_by_side
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.selection import left_out
from deepspat_cli.models.gaussian.selection.blend import Entry, Trial
from deepspat_cli.models.gaussian.selection.holdouts import at_new_sites, holdouts
from deepspat_cli.models.gaussian.selection.pilot import JITTER, MOST_ROWS, Pilot
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.weights import Proposal
from deepspat_cli.predictive.paired import Estimate, change, neighbourhoods

LEAST_WEIGHT = 0.12
"""A proposal that gets less on every holdout is not worth its fit to all the rows."""
ALL_UP_TO = 2000
"""With more rows a fit is costly and its choice is surer. The leader is then mixed with just one
other: a stationary model if it is warped, and a warped one if it is not."""
HANDICAP = 1.0
"""Over the root of the number of rows or sites: the share by which a warped model must beat a
stationary one. A Newton step takes their pull out of the weights, but not out of the choice of
which weights to have."""


class Contest:
    def __init__(
        self, pilot: Pilot, proposals: Mapping[Kind, Proposal], seed: int, linearised: bool = True
    ) -> None:
        self.kinds = list(proposals)
        observations = next(iter(proposals.values())).observations
        self._rows = observations.size
        ways = holdouts(observations, seed)

        def left_out_of(proposal: Proposal) -> left_out.LeftOut:
            (features, raw, strengths, *_), beta = proposal.start, proposal.beta
            own = proposal.observations.jittered(JITTER)
            if beta is not None and own.size > MOST_ROWS:  # too many for any to have pulled it
                found = [left_out.as_fitted(features, raw, own, beta, way) for way in ways]
                return left_out.LeftOut(found, root=np.empty((len(raw), 0)))
            near, rough = pilot.apart().near(features, raw, own), beta is None
            return left_out.predictions(near, strengths, ways, proposal.factor, linearised, rough)

        def entered(proposal: Proposal) -> tuple[list[Entry], Array]:
            found, own = left_out_of(proposal), proposal.observations
            handicap = 0.0 if proposal.is_stationary else HANDICAP
            noise, entries = _noise(proposal), []
            for way, predicted in zip(ways, found.predictions, strict=True):
                share = float(np.mean(noise[way.rows] / predicted.variance))
                entries.append(
                    Entry(predicted, own.transforms, handicap / np.sqrt(way.units), share)
                )
            return entries, found.root

        entries, self.roots = zip(*side_by_side(entered, list(proposals.values())), strict=True)
        """For each proposal, as `LeftOut.root`."""
        self.trials = [
            Trial(way, observations, own, seed) for way, *own in zip(ways, *entries, strict=True)
        ]
        self.at_new_sites = self.trials[at_new_sites(ways)]

    def survivors(self, mixed: bool) -> list[Kind]:
        """The leader, which does best at a new site among the data, and any to mix it with."""
        order = np.argsort(-self.at_new_sites.weights, kind="stable")
        greatest = np.max([trial.weights for trial in self.trials], axis=0)
        mixable = [k for k in order[1:] if mixed and greatest[k] >= LEAST_WEIGHT]
        leader, *others = (self.kinds[k] for k in (order[0], *mixable))
        if self._rows > ALL_UP_TO:
            hedges = [kind for kind in others if kind.warped != leader.warped]
            others = (hedges or others)[:1]
        return [leader, *others]

    def gains(self) -> dict[str, Any]:
        """For run.json: each proposal's scores over those of the first, which is the plainest."""
        facts = {}
        for trial in self.trials:
            for number, kind in enumerate(self.kinds[1:], 1):
                rmspe, crps = trial.ratios(number)
                name = f"{kind.name} over {self.kinds[0].name}, leaving out {trial.holdout.name}"
                facts[name] = f"RMSPE {rmspe:.3f}, CRPS {crps:.3f}"
        return facts

    def cost_of_warp(self, transformed: bool) -> Estimate | None:
        """The change in the CRPS at new sites from the stationary to the warped proposal."""
        pair = [Kind(transformed, warped) for warped in (True, False)]
        if not set(pair) <= set(self.kinds):
            return None
        trial, (warped, flat) = self.at_new_sites, map(self.kinds.index, pair)
        places = trial.observations.places[trial.holdout.rows]
        groups = np.concatenate([neighbourhoods(places)[own] for _, own in trial.responses()])
        crps = np.concatenate([own.crps / own.crps.mean() for own in trial.losses])
        return change(crps[:, warped, warped], crps[:, flat, flat], groups)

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


def _noise(proposal: Proposal) -> Array:
    """[N]: the variance of each row's measurement, without that of a censored row's stand-in."""
    (features, raw, *_), rows = proposal.start, proposal.observations.jittered(JITTER)
    field, stand_ins = features.field(raw, features.process.inputs(rows)), rows.stand_ins
    whole = field.kernel.split(field.features[:-1]).noise.numpy()
    return whole - stand_ins.variance if stand_ins else whole
