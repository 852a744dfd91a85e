"""A fitted family, as the commands see it: a Gaussian model of the latent field, and a law."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.base import Assessment, Columns, Finding, Fitted, Wanted
from deepspat_cli.models.checks import at_bounds
from deepspat_cli.models.gaussian import checks
from deepspat_cli.models.gaussian.baselines import at_a_sample
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.fitted import FittedGaussian, joined, parts
from deepspat_cli.models.gaussian.laplace import choice, finished, refusals
from deepspat_cli.models.gaussian.laplace.baselines import Baselines, TrendAlone, deviances, judged
from deepspat_cli.models.gaussian.laplace.finished import sample_of
from deepspat_cli.models.gaussian.laplace.pooling import latent_moments, pooled
from deepspat_cli.models.gaussian.laplace.sample import Sample
from deepspat_cli.predictive import family_scores, scores
from deepspat_cli.predictive.compound import Compound
from deepspat_cli.predictive.law import Moments
from deepspat_cli.training.curvature import delta_method

HARMLESS = ("nugget", "smoothness", "variance")
"""The family may account for all the scatter, and noisy rows seldom fix the smoothness. A large
variance has a check of its own."""


class FittedFamily(Fitted):
    """The candidates' latent laws are pooled into one normal law, under the leader's family."""

    predicts = True

    def __init__(self, latent: FittedGaussian, baselines: Baselines | None = None) -> None:
        self.latent, self._baselines = latent, baselines
        self.data, self.encoding, self.details = latent.data, latent.encoding, latent.details
        self.sites, self.times = latent.sites, latent.times
        self._sample = sample_of(latent.leader)
        self.family = self._sample.process.family

    def arrays(self) -> Columns:
        return self.latent.arrays()

    def parameters(self) -> pd.DataFrame:
        """The trend is there twice, and last in the data's units."""
        table = self.latent.parameters().drop_duplicates("name", keep="last")
        rows = table.index[table["name"].isin(list(self._sample.values))]
        estimates, errors = self._reported_of_family()
        table.loc[rows, "estimate"] = estimates
        table.loc[rows, "std_error"] = np.where(table["std_error"][rows].isna(), np.nan, errors)
        is_absent = (table["name"] == "nugget") & (table["estimate"] == 0)
        return table[~is_absent].reset_index(drop=True)

    def tables(self) -> dict[str, pd.DataFrame]:
        if self._baselines is None:
            return {}
        weights = self._baselines.trial.weights
        alone = len(self.latent.candidates) == 1
        return {"left_out": self._baselines.left_out(weights.round() if alone else weights)}

    def findings(self) -> list[Finding]:
        leader = self.latent.leader
        free, values = leader.estimate.parameters.names, self.parameters().set_index("name")
        fitted = {name: value for name, value in values["estimate"].items() if name in free}
        return [
            *map(Finding.doubt, self._sample.process.doubts(fitted)),
            *choice.findings(self.details),
            *checks.of_unused_warp(self.details),
            *checks.of_parameters(leader, self.parameters()),
            *at_bounds(leader.estimate.parameters, leader.estimate.raw, HARMLESS),
        ]

    def warp(self, coords: Array, response: int = 0) -> Array:
        return self.latent.warp(coords, response)

    def warp_time(self, times: Array) -> Array:
        return self.latent.warp_time(times)

    def dependence(self, reference: Array, coords: Array) -> Columns:
        return self.latent.dependence(reference, coords)

    def standard_deviation(self, rows: Dataset) -> Array:
        """Of the latent field."""
        return self.latent.standard_deviation(rows)

    def law(self, rows: Dataset) -> Compound:
        each = [latent_moments(candidate, rows) for candidate in self.latent.candidates]
        weights, _ = self.latent.blend_at(rows)
        return self._above(pooled(each, weights), rows)

    def predict(self, rows: Dataset, cross_covariance: bool = False) -> Columns:
        return self.predict_wanted(rows, Wanted(cross_covariance))

    def predict_wanted(self, rows: Dataset, wanted: Wanted) -> Columns:
        return joined([self._columns(part, self.law(part), wanted) for part in parts(rows)])

    def given(self, data: Dataset) -> FittedFamily:
        refusals.check_values(self.family, data)
        return FittedFamily(self.latent.extended(data, finished.given))

    def average(self, rows: Dataset, weights: Array) -> Columns:
        """For one unit of effort, which is what an area can multiply."""
        return self.latent.averaged(self.law, replace(rows, effort=None), weights)

    def assess(self, held_out: Dataset, noise_free: bool = False) -> Assessment:
        rng, terms, columns = np.random.default_rng(self.latent.leader.solver.seed), [], []
        for part in parts(held_out):
            law, observed = self.law(part), scores.Observed.of(part.values)
            scored = law.noise_free() if noise_free else law
            terms.append(scores.terms(scored, observed))
            design = self.latent.process.scales.everywhere(part).design
            trend = self._trend_alone.mean(design, part.efforts)
            own = self._columns(part, law, Wanted())
            own |= judged(scored, terms[-1], observed, trend, rng)
            own |= {} if noise_free else deviances(law, observed, trend)
            columns.append(own)
        found = joined(columns)
        if effort := self.encoding.effort:
            found[effort.key] = held_out.efforts[:, None]
        if self._baselines and (flat := self._baselines.stationary):
            found |= at_a_sample(partial(self._law_of, flat), held_out, noise_free)
        table = scores.table(joined(terms), held_out.values, self.encoding.responses)
        if not noise_free:
            rows = family_scores.Rows(held_out.values[:, 0], found["mean"][:, 0], held_out.efforts)
            table = table.assign(**family_scores.of(self.family, self._sample.numbers, rows))
        return Assessment(table, found)

    def simulate(
        self, rows: Dataset, draws: int, rng: np.random.Generator, conditional: bool
    ) -> Columns:
        """The response as it would be observed, and as `<response>_truth` its mean."""
        law_at = self.law if conditional else self._prior_law
        return self.latent.drawn(law_at, rows, draws, rng, conditional)

    @cached_property
    def _trend_alone(self) -> TrendAlone:
        return TrendAlone.of(self._sample)

    def _reported_of_family(self) -> tuple[Array, Array]:
        """Its parameters, and their standard errors."""
        estimate, sample = self.latent.leader.estimate, self._sample

        def reported(raw: Array) -> Array:
            moved = Sample.at(sample.process, estimate.parameters, raw, sample.observations)
            return np.array([*self.family.reported(moved.numbers).values()], dtype=float)

        return delta_method(
            reported, estimate.raw, estimate.parameters.reported, estimate.covariance
        )

    def _above(self, latent: Moments, rows: Dataset) -> Compound:
        return Compound.of(self.family, self._sample.numbers, latent, rows.efforts)

    def _prior_law(self, rows: Dataset) -> Compound:
        return self._above(self.latent.prior_law(rows).moments(), rows)

    def _law_of(self, alone: Candidate, rows: Dataset) -> Compound:
        law = self._above(latent_moments(alone, rows), rows)
        return replace(law, values=sample_of(alone).numbers)

    def _columns(self, rows: Dataset, law: Compound, wanted: Wanted) -> Columns:
        columns = law.columns() | {"extrapolated": self.latent.outside(rows)[:, None]}
        of_mean = wanted._replace(cross_covariance=False).columns(law.noise_free(), [])
        columns |= wanted.columns(law, self.encoding.responses)
        return columns | {f"mean_{name}": column for name, column in of_mean.items()}
