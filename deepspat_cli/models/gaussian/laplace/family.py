"""Observations from a family, whose link is the Gaussian process."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any, cast

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.families import Family
from deepspat_cli.models.base import Columns, Finding
from deepspat_cli.models.checks import at_bounds
from deepspat_cli.models.gaussian import checks
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.laplace import refusals
from deepspat_cli.models.gaussian.laplace.finished import conditioned, sample_of
from deepspat_cli.models.gaussian.laplace.pilot import LATENT_JITTER
from deepspat_cli.models.gaussian.laplace.process import LatentProcess
from deepspat_cli.models.gaussian.laplace.sample import Sample, working_of
from deepspat_cli.models.gaussian.laplace.search import search
from deepspat_cli.models.gaussian.observation_model import ObservationModel, Search, Task
from deepspat_cli.models.gaussian.parameter_table import parameter_table
from deepspat_cli.models.gaussian.regression import LineAlone, Regression, line_of
from deepspat_cli.models.gaussian.selection.holdouts import Holdout
from deepspat_cli.models.gaussian.selection.judge import Outlook
from deepspat_cli.models.questions import Wanted
from deepspat_cli.predictive import family_scores
from deepspat_cli.predictive.compound import Compound
from deepspat_cli.predictive.law import INTERVAL, Law, Moments
from deepspat_cli.predictive.mixture import mixture
from deepspat_cli.predictive.normal import Normal
from deepspat_cli.predictive.scores import Observed
from deepspat_cli.predictive.transformed import transformed
from deepspat_cli.training.curvature import delta_method

HANDICAP = 2.0
"""In the log-likelihood of all the rows."""
WORST_SCORE = 1e6
"""Stands for an infinite one."""
LEAST_EMPTY = 5
"""Rows."""
TREND_STEPS = 10
"""The most by which further rows move the trend."""
HARMLESS = ("nugget", "smoothness", "variance")
"""The family may account for all the scatter, and noisy rows seldom fix the smoothness. A large
variance has a check of its own."""


class FamilyData(ObservationModel):
    """A blend pools its candidates' latent laws into one normal law, under the leader's family."""

    def law(self, outlooks: Sequence[Outlook], weights: Array, effort: Array) -> Law:
        latent = mixture([Normal(_on_the_link(each)) for each in outlooks], weights).moments()
        process = cast(LatentProcess, outlooks[0].process)
        values = process.family_values(outlooks[0].values)
        numbers = {name: float(value) for name, value in values.items()}
        return Compound.of(process.family, numbers, latent, effort)

    def losses(self, law_with: Callable[[Array], Law], tried: Array, observed: Observed) -> Array:
        """The log score, a change in which is about as much as that share of the CRPS. Where
        the link lets means run away, their own score is added, as a share of its average.

        It is taken to be quadratic in the weights, so each candidate and each even pair will do.
        """
        alone = np.eye(tried.shape[1])
        pairs = list(combinations_with_replacement(range(len(alone)), 2))
        known = np.array([(alone[j] + alone[k]) / 2 for j, k in pairs])
        laws = [cast(Compound, law_with(each)) for each in known]
        scores = -np.hstack([law.log_density(observed.values) for law in laws]).T
        if laws[0].family.link.mean_gain:
            means = np.hstack([law.moments().mean for law in laws])
            of_means = family_scores.of_means(observed.values, means).T
            scores += of_means / max(of_means.mean(axis=1).min(), np.finfo(float).tiny)

        def products(weights: Array) -> Array:
            return np.column_stack([weights[:, j] * weights[:, k] for j, k in pairs])

        return products(tried) @ np.linalg.solve(products(known), scores.clip(max=WORST_SCORE))

    def compared(self, loss: float, other: float) -> str:
        return f"log score {loss - other:+.4f}"

    def handicap(self, holdout: Holdout, rows: int) -> float:
        return HANDICAP / rows

    def calibration(self, law_with: Callable[[float], Law], observed: Observed) -> float:
        """No factor on the latent variance mends a family that does not suit the data."""
        return 1.0

    def search(self, task: Task) -> Search:
        return search(task, judge=self)

    def given(self, candidate: Candidate, data: Dataset) -> Candidate:
        known = candidate.estimate.parameters.by_name
        is_held = any(known[name].held for name in sample_of(candidate).process.trend)
        return conditioned(candidate.on(data), trend_steps=0 if is_held else TREND_STEPS)

    def check_further(self, leader: Candidate, data: Dataset) -> None:
        refusals.check_values(sample_of(leader).process.family, data)

    def rough(self, candidate: Candidate) -> Candidate:
        estimate, rows = candidate.estimate, candidate.observations
        values, names = estimate.parameters.constrain(estimate.raw), estimate.process.trend_names
        beta = np.array([float(values.get(name, 0.0)) for name in names])
        estimate = replace(estimate, trend=Trend(beta, np.empty((0, 0))), jitter=LATENT_JITTER)
        bare = replace(candidate, estimate=estimate, observations=replace(rows, pseudo=None))
        return conditioned(bare, start=working_of(rows))

    def trend_alone(self, leader: Candidate) -> LineAlone:
        from scipy.optimize import minimize  # here, as it is slow to load

        sample, (known, penalty) = sample_of(leader), line_of(leader.observations)
        family, (centre, spread) = sample.process.family, sample.process.scales.values
        scale = sample.expansion(np.zeros(len(known))).weight.sum()

        def loss(beta: Array) -> tuple[float, Array]:
            local = sample.expansion(known @ beta)
            value = penalty @ beta**2 / 2 - local.log_kernel.sum()
            return value / scale, (penalty * beta - local.score @ known) / scale

        def mean(latent: Array, effort: Array) -> Array:
            return family.mean(centre + spread * latent, effort)

        beta = minimize(loss, np.zeros(known.shape[1]), jac=True, method="BFGS").x
        local = sample.expansion(known @ beta)
        return LineAlone(Regression(known, penalty, beta, local.score, local.weight), mean)

    def parameters(self, leader: Candidate) -> pd.DataFrame:
        estimate, sample = leader.estimate, sample_of(leader)

        def of_family(raw: Array) -> Array:
            moved = Sample.at(sample.process, estimate.parameters, raw, sample.observations)
            return np.array([*sample.process.family.reported(moved.numbers).values()], dtype=float)

        # The trend is there twice, and last in the data's units.
        table = parameter_table(leader).drop_duplicates("name", keep="last")
        rows = table.index[table["name"].isin(list(sample.values))]
        table.loc[rows, "estimate"], errors = delta_method(
            of_family, estimate.raw, estimate.parameters.reported, estimate.covariance, step=1e-7
        )
        table.loc[rows, "std_error"] = np.where(table["std_error"][rows].isna(), np.nan, errors)
        is_absent = (table["name"] == "nugget") & (table["estimate"] == 0)
        return table[~is_absent].reset_index(drop=True)

    def findings(self, leader: Candidate, details: dict[str, Any]) -> list[Finding]:
        estimate, table = leader.estimate, self.parameters(leader)
        values = table.set_index("name")["estimate"]
        fitted = {
            name: value for name, value in values.items() if name in estimate.parameters.names
        }
        process, rows = sample_of(leader).process, leader.observations
        doubts = [*process.doubts(fitted), *_of_empty_surveys(rows.data, process.family)]
        if details.get("laplace_is_far_off"):
            doubts.append(
                "Laplace's approximation is far off for these data, as it is where few rows are "
                "above zero. The variance and the predicted means can then be many times too high; "
                "set model.approximation to propagation."
            )
        return [
            *map(Finding.doubt, doubts),
            *map(Finding.sound, process.family.remarks(rows.measured)),
            *checks.of_parameters(leader, table),
            *at_bounds(estimate.parameters, estimate.raw, HARMLESS),
        ]

    def wanted(self, law: Law, wanted: Wanted, responses: Sequence[str]) -> Columns:
        of_mean = wanted._replace(cross_covariance=False).columns(law.noise_free(), [])
        renamed = {f"mean_{name}": column for name, column in of_mean.items()}
        return wanted.columns(law, responses) | renamed

    def judged(
        self, law: Law, terms: Columns, observed: Observed, trend: Array, rng: np.random.Generator
    ) -> Columns:
        """An interval of whole numbers covers more than it claims, and for 0/1 data nearly all.
        So `covered` goes by the randomised `pit`, which can show a fault."""
        columns, (lower, upper) = super().judged(law, terms, observed, trend, rng), INTERVAL
        columns["covered"] = (lower <= columns["pit"]) & (columns["pit"] <= upper)
        if isinstance(law, Compound):  # and not that of the noise-free mean
            for name, mean in (("deviance", law.moments().mean), ("deviance_of_trend", trend)):
                rows = family_scores.Outcomes(observed.values[:, 0], mean[:, 0], law.effort)
                columns[name] = family_scores.deviances(law.family, law.values, rows)[:, None]
        return columns

    def further_scores(self, leader: Candidate, held_out: Dataset, mean: Array) -> dict[str, Any]:
        sample = sample_of(leader)
        rows = family_scores.Outcomes(held_out.values[:, 0], mean[:, 0], held_out.efforts)
        return family_scores.of(sample.process.family, sample.numbers, rows)


def _of_empty_surveys(data: Dataset, family: Family) -> list[str]:
    """Of the levels of a factor, such as a year, that have nothing but zeros."""
    doubts = []
    for name in data.encoding.factors:
        empty = [
            level
            for level, rows in data.rows_of_levels(name).items()
            if rows.sum() >= LEAST_EMPTY and not data.values[rows].any()
        ]
        if empty and family.least == 0:
            doubts.append(
                f"Every value is zero where '{name}' is {' or '.join(empty)}. The data show only "
                "that the mean is low there, and how low comes from the shrinkage of the trend. So "
                "report the upper limit of such a mean or total, and not its estimate."
            )
    return doubts


def _on_the_link(outlook: Outlook) -> Moments:
    """From the standard scale. Under a log link the error in the parameters would raise the mean,
    but doubt about a model is no evidence of larger values. So the latent mean makes up for it."""
    process = cast(LatentProcess, outlook.process)
    latent = transformed(outlook.wider, process.scales.transforms()).moments()
    added = (outlook.wider.variance - outlook.plug_in.variance) * process.scales.values.spread**2
    return latent._replace(mean=latent.mean - process.family.link.gain_at(latent.mean) * added)
