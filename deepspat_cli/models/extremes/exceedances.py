"""`type: exceedances`: every time step of a series, censored below a high quantile."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.models.base import MODELS, Columns, Truth
from deepspat_cli.models.extremes import checks
from deepspat_cli.models.extremes.criteria.censored import Censored
from deepspat_cli.models.extremes.dependence import DEPENDENCE_MODELS, DependenceModel
from deepspat_cli.models.extremes.fitted import FittedExtremes
from deepspat_cli.models.extremes.inference import choice
from deepspat_cli.models.extremes.margins.model import Kind
from deepspat_cli.models.extremes.model import Extremes
from deepspat_cli.models.extremes.pairs import Pairs
from deepspat_cli.models.extremes.panel import joined_blocks, sites_of
from deepspat_cli.models.extremes.processes import Events, SeriesProcess
from deepspat_cli.models.extremes.sample import JACKKNIFE_GROUPS, HeldOut
from deepspat_cli.options import suggest
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Warp

CANDIDATES = ("brown_resnick", "inverted_brown_resnick", "gaussian")
DEFAULT_LEVEL = 0.95
AFFORDABLE_TERMS = 1_000_000
"""Pairs share their storms, so a sample of them with so many terms tells nearly all."""
LEAST_PAIRS = 10
"""For each site, however long its record is."""
SCORED_TERMS = 5_000_000
"""Held-out data with more are scored on a fixed sample of the pairs."""


@MODELS.register
class Exceedances(Extremes):
    """The only model whose dependence may weaken as events become rarer."""

    type: Literal["exceedances"] = "exceedances"
    method: Literal["censored_pairwise"] = "censored_pairwise"
    margins: Kind = "spatial_gpd"
    dependence: str = "auto"
    """brown_resnick, inverted_brown_resnick, gaussian, or `auto` for the best of these."""
    threshold_quantile: float | None = Field(None, gt=0, lt=1)
    """Of each site, below which values are censored. Either this or `tail_quantile` sets both."""
    tail_quantile: float | None = Field(None, gt=0, lt=1)  # type: ignore[assignment]
    """Above which the margins are fitted. Left out, it is `threshold_quantile`, or else 0.95."""

    @field_validator("dependence")
    @classmethod
    def _is_known(cls, name: str) -> str:
        if name not in (known := ["auto", *DEPENDENCE_MODELS.classes]):
            raise ValueError(f"unknown dependence '{name}'; {suggest(name, known)}")
        return name

    def resolved(self, data: Dataset) -> Exceedances:
        if data.partner is not None:
            raise InputError(
                "data.layout: pairs has no time steps; set model.type to max_stable or r_pareto"
            )
        sites = len(sites_of(data))
        affordable = self._affordable(AFFORDABLE_TERMS, len(data) / sites)
        share = max(affordable, LEAST_PAIRS * sites) / max(1, sites * (sites - 1) / 2)
        fraction = self.pair_fraction or (float(f"{share:.2g}") if share < 1 else None)
        filled = {"threshold_quantile": self._level, "pair_fraction": fraction}
        filled["tail_quantile"] = self.tail_quantile or self._level
        return self.model_copy(update=filled)

    def dependence_model(self) -> DependenceModel:
        """Until one is chosen the first stands for all, as they have the same parameters."""
        name = CANDIDATES[0] if self.dependence == "auto" else self.dependence
        return DEPENDENCE_MODELS.build({"type": name})

    def title(self) -> str:
        if self.dependence == "auto":
            return "exceedances with a dependence that the data choose"
        return f"exceedances with {self.dependence_model().title} dependence"

    def process(self, encoding: Encoding) -> SeriesProcess:
        return SeriesProcess(self.dependence_model(), level=self._level)

    def count_events(self, data: Dataset) -> int:
        """Every step counts, so the margins need not be fitted to know."""
        standardiser = self.standardiser(data.encoding)
        panel, marginal = standardiser.panel(data), standardiser.marginal
        checks.refuse_poor_threshold(marginal.oriented(panel), self._level)
        marginal.check(panel)
        return len(panel.values)

    def step_work(self, data: Dataset) -> float:
        return 2 * (1 - self._level) * super().step_work(data)

    def criterion(self, events: Events, encoding: Encoding, seed: int) -> Censored:
        pairs = Pairs.among(len(events.sites)).random_share(self.pair_fraction, seed)
        return Censored(self.process(encoding), events.values, _blocks(events), pairs)

    def score(self, held_out: HeldOut, variogram: Semivariogram) -> dict[str, float]:
        pairs, events = Pairs.touching(held_out.scored), held_out.events
        share = min(1.0, self._affordable(SCORED_TERMS, len(events.values)) / pairs.size)
        process, one_block = self.process(held_out.encoding), np.zeros_like(events.blocks)
        likelihood = Censored(process, events.values, one_block, pairs.random_share(share, seed=0))
        return {"pairwise_log_likelihood": likelihood.mean_log_likelihood(variogram)}

    def chosen(
        self, events: Events, data: Dataset, warp: Warp, trainer: Trainer, seed: int
    ) -> tuple[Extremes, dict[str, Any]]:
        if self.dependence != "auto":
            return self, {}

        def on_steps(model: Exceedances, steps: Array) -> Censored:
            return model.criterion(events.take(steps), data.encoding, seed)

        events, entrants = events._replace(blocks=_blocks(events)), {}
        for name in CANDIDATES:
            model = self._with(name)
            criterion = model.criterion(events, data.encoding, seed)
            stationary, _ = model.problems(data, warp, criterion, trainer.workers)
            entrants[name] = choice.Entrant(stationary, partial(on_steps, model))
        winner, facts = trainer.noted(
            "dependence", lambda: choice.best(entrants, events.blocks, trainer)
        )
        return self._with(winner), facts

    def restore(
        self, encoding: Encoding, warp: Warp, arrays: Columns, details: dict[str, Any]
    ) -> FittedExtremes:
        if self.dependence == "auto":
            chosen = self._with(details["selection"]["dependence"])
            return chosen.restore(encoding, warp, arrays, details)
        return super().restore(encoding, warp, arrays, details)

    def assume(
        self, rows: Dataset, warp: Warp, truth: Truth, rng: np.random.Generator
    ) -> FittedExtremes:
        if self.dependence == "auto":
            raise InputError(
                "a simulation has no data to choose its dependence by; set model.dependence to "
                f"{' or '.join(CANDIDATES)}"
            )
        return super().assume(rows, warp, truth, rng)

    def cures(self) -> checks.Cures:
        raise_it = "raise model.threshold_quantile, or keep one model.season"
        fading = "set model.dependence to inverted_brown_resnick, and compare the two answers"
        lasting = "set model.dependence to brown_resnick, and compare the two answers"
        lasts = self.dependence == checks.LASTING
        return checks.Cures(
            by_distance="keep one model.season or a smaller region, or raise the threshold",
            if_too_lasting=fading if lasts else raise_it,
            if_too_fading=raise_it if lasts else lasting,
        )

    @property
    def _level(self) -> float:
        return self.threshold_quantile or self.tail_quantile or DEFAULT_LEVEL

    def _affordable(self, terms: int, steps: float) -> float:
        """How many pairs have so many `terms`: one for each exceedance of either site."""
        return terms / (2 * (1 - self._level) * steps)

    def _with(self, dependence: str) -> Exceedances:
        return self.model_copy(update={"dependence": dependence})


def _blocks(events: Events) -> Array:
    return joined_blocks(events.blocks, JACKKNIFE_GROUPS)
