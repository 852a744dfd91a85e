"""`type: max_stable`: the Brown-Resnick max-stable process, for block maxima."""

from __future__ import annotations

from typing import Literal

from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Dataset, Encoding
from deepspat_cli.models.base import MODELS
from deepspat_cli.models.extremes.criteria.criterion import Criterion
from deepspat_cli.models.extremes.criteria.pairwise import Pairwise
from deepspat_cli.models.extremes.model import Extremes
from deepspat_cli.models.extremes.pairs import Pairs
from deepspat_cli.models.extremes.panel import sites_of
from deepspat_cli.models.extremes.processes import Events, MaxStableProcess
from deepspat_cli.models.extremes.sample import HeldOut

RANDOM_SHARE = 0.01
"""The default of randomized_pairwise, as in the paper's study."""
AFFORDABLE_TERMS = 1_000_000
"""Pairs times replicates. The default method samples down to this, to fit in seconds."""
SCORED_TERMS = 10_000_000
"""Held-out data with more pairs times replicates than this are scored on a fixed sample."""


@MODELS.register
class MaxStable(Extremes):
    """Block maxima with unit Frechet margins, P(Z <= z) = exp(-1 / z)."""

    type: Literal["max_stable"] = "max_stable"
    method: Literal["wls", "pairwise", "randomized_pairwise"] | None = None
    """Left out: pairwise, but randomized to about a million terms where there are more."""

    def resolved(self, data: Dataset) -> MaxStable:
        method, fraction = self.method, self.pair_fraction
        if method is None:
            terms = len(data) * len(sites_of(data)) / 2
            if data.partner is not None:
                method = "wls"
            elif terms <= AFFORDABLE_TERMS:
                method = "pairwise"
            else:
                share_to_two_digits = float(f"{AFFORDABLE_TERMS / terms:.2g}")
                method, fraction = "randomized_pairwise", fraction or share_to_two_digits
        if method == "randomized_pairwise":
            fraction = fraction or RANDOM_SHARE
        return self.model_copy(update={"method": method, "pair_fraction": fraction})

    def process(self, encoding: Encoding) -> MaxStableProcess:
        return MaxStableProcess(self.dependence_model())

    def count_events(self, data: Dataset) -> int:
        """Every replicate is one, so the margins need not be fitted to know."""
        return len(self.standardiser(data.encoding).checked_panel(data).values)

    def criterion(self, events: Events, encoding: Encoding, seed: int) -> Criterion:
        if self.method == "wls":
            return self._least_squares(events, encoding, self.pair_fraction, seed)
        model, sites = self.dependence_model(), len(events.sites)
        if self.method == "randomized_pairwise":
            fraction = self.pair_fraction or RANDOM_SHARE
            return Pairwise(model, events.values, Pairs.among(sites), fraction, seed)
        shared = Pairs.among(sites).random_share(self.pair_fraction, seed)
        return Pairwise(model, events.values, shared, fraction=1.0, seed=seed)

    def starts_by_least_squares(self) -> bool:
        """It is cheap, and sees all the data where a sample of pairs does not."""
        return self.method == "randomized_pairwise"

    def score(self, held_out: HeldOut, variogram: Semivariogram) -> dict[str, float]:
        pairs, maxima = Pairs.touching(held_out.scored), held_out.events.values
        fraction = min(1.0, SCORED_TERMS / (pairs.size * len(maxima)))
        likelihood = Pairwise(self.dependence_model(), maxima, pairs, fraction, seed=0)
        return {"pairwise_log_likelihood": likelihood.mean_log_likelihood(variogram)}
