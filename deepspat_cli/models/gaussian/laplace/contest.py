"""The stationary and the warped model side by side, by their log scores at left-out rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from deepspat_cli.backend import side_by_side
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.finished import Finished
from deepspat_cli.models.gaussian.laplace.finished import sample_of
from deepspat_cli.models.gaussian.laplace.pilot import LatentPilot
from deepspat_cli.models.gaussian.laplace.pooling import on_the_link, pooled
from deepspat_cli.models.gaussian.laplace.sample import Sample
from deepspat_cli.models.gaussian.selection import left_out
from deepspat_cli.models.gaussian.selection.holdouts import Holdout, at_new_sites, holdouts
from deepspat_cli.models.gaussian.selection.search import Kind
from deepspat_cli.models.gaussian.selection.stacking import REWEIGHTINGS, RIDGE
from deepspat_cli.predictive import paired, scores
from deepspat_cli.predictive.compound import Compound
from deepspat_cli.predictive.law import Moments

SHARES = np.linspace(0, 1, 11)
"""That the warped model can get."""
HANDICAP = 2.0
"""What a warped model must gain in log-likelihood. A Newton step takes the rows' pull out of its
weights, but not out of the choice of which weights to have."""


@dataclass(frozen=True)
class Entry:
    """What one candidate predicts for the rows of a holdout."""

    sample: Sample
    latent: Moments
    """On the link's scale."""

    @classmethod
    def of(cls, model: Finished, predicted: left_out.Predictions) -> Entry:
        sample, nugget = sample_of(model.candidate), model.candidate.posterior.values["nugget"]
        mean, noise = predicted.mean[:, None], np.full((len(predicted.mean), 1), float(nugget))
        wider, plug_in = (
            (total[:, None] - noise).clip(0)
            for total in (predicted.variance, predicted.plug_in_variance)
        )
        return cls(
            sample, on_the_link(sample.process, Moments(mean, wider[:, None], noise), plug_in)
        )


@dataclass(frozen=True)
class Trial:
    holdout: Holdout
    entries: Sequence[Entry]
    """One, or the stationary model and then the warped one."""
    seed: int

    @cached_property
    def weights(self) -> Array:
        """[K]: those with the best log score, averaged over random reweightings of the rows.

        The ridge is that of normal data, where a share of the CRPS is as much of the log score.
        """
        if len(self.entries) == 1:
            return np.ones(1)
        rows, fold = self.holdout.rows, self.holdout.fold
        _, group = np.unique(rows if fold is None else fold[rows], return_inverse=True)
        gains = np.array([np.bincount(group, self.log_densities([1 - s, s])) for s in SHARES])
        counts = np.random.default_rng(self.seed).exponential(size=(gains.shape[1], REWEIGHTINGS))
        handicap = HANDICAP * len(rows) / self.entries[0].sample.observations.size
        costs = handicap * SHARES + RIDGE * len(rows) * (SHARES**2 + (1 - SHARES) ** 2)
        share = SHARES[np.argmax(gains @ counts - costs[:, None], axis=0)].mean()
        return np.array([1 - share, share])

    def calibration(self) -> Array:
        """No factor on the latent variance mends a family that does not suit the data."""
        return np.ones(1)

    @property
    def observed(self) -> Array:
        return self.entries[0].sample.observations.measured[self.holdout.rows, None]

    def law(self, weights: Sequence[float] | Array) -> Compound:
        sample, rows = self.entries[int(np.argmax(weights))].sample, self.holdout.rows
        by_row = np.repeat(np.array(weights)[:, None], len(rows), axis=1)
        latent = pooled([entry.latent for entry in self.entries], by_row)
        return Compound.of(sample.process.family, sample.numbers, latent, sample.effort[rows])

    def log_densities(self, weights: Sequence[float] | Array) -> Array:
        return self.law(weights).log_density(self.observed)[:, 0]


class Contest:
    """On every holdout that the data allow."""

    def __init__(
        self, pilot: LatentPilot, finished: Mapping[Kind, Finished], seed: int, linearised: bool
    ) -> None:
        self.kinds = sorted(finished)
        self.observations = finished[self.kinds[0]].candidate.observations
        ways = holdouts(self.observations, seed)

        def entered(model: Finished) -> tuple[list[Entry], Array]:
            start = model.proposal.start
            known = model.proposal.observations  # with the stand-ins that prediction uses
            near = pilot.apart().near(start.features, start.raw, known)
            near = replace(near, observations=known)
            found = left_out.predictions(near, start.strengths, ways, linearised=linearised)
            # The trend's error is part of kriging, and the family's moves no feature.
            process = sample_of(model.candidate).process
            in_features = ~process.beyond_the_features(start.features.parameters)
            root = found.root[:, found.root[in_features].any(axis=0)]
            return [Entry.of(model, each) for each in found.predictions], root

        models = [finished[kind] for kind in self.kinds]
        entries, roots = zip(*side_by_side(entered, models), strict=True)
        self.roots = dict(zip(self.kinds, roots, strict=True))
        """For each model, as `LeftOut.root`."""
        self.trials = [Trial(way, own, seed) for way, *own in zip(ways, *entries, strict=True)]
        self.at_new_sites = self.trials[at_new_sites(ways)]

    def facts(self) -> dict[str, Any]:
        """For run.json."""
        facts = {}
        for trial in self.trials if len(self.kinds) > 1 else []:
            way, (flat, warped) = f"leaving out {trial.holdout.name}", trial.weights
            gain = np.mean(trial.log_densities([0, 1]) - trial.log_densities([1, 0]))
            facts[f"warped less stationary, {way}"] = f"log score {-gain:+.4f}"
            facts[f"weights, from {way}"] = f"stationary {flat:.2f}, warped {warped:.2f}"
        return facts

    def cost_of_warp(self) -> paired.Estimate:
        """The change in the CRPS at new sites from the stationary to the warped model."""
        trial = self.at_new_sites
        flat, warped = (
            scores.crps(trial.law(alone), scores.Observed.of(trial.observed))[:, 0]
            for alone in np.eye(2)
        )
        groups = paired.neighbourhoods(self.observations.places[trial.holdout.rows])
        return paired.change(warped, flat, groups)
