"""A fitted Gaussian model, as the commands see it: a blend of candidates, of which one leads."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.backend import device_memory
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError, log
from deepspat_cli.geometry.neighbors import Index
from deepspat_cli.models.applicability import Applicability
from deepspat_cli.models.base import Assessment, Breakdown, Columns, Finding, Fitted
from deepspat_cli.models.extrapolation import CovariateRanges
from deepspat_cli.models.gaussian import (
    automatic_bounds,
    checks,
    over_time,
    station_means,
    weighted_means,
)
from deepspat_cli.models.gaussian.baselines import Baselines
from deepspat_cli.models.gaussian.candidate import Candidate, prefixed
from deepspat_cli.models.gaussian.covariates import (
    effects,
    importance,
    influence,
    likeness,
    storage,
)
from deepspat_cli.models.gaussian.decomposition import GaussianDecomposition, has_components
from deepspat_cli.models.gaussian.inference.joint import JointErrors
from deepspat_cli.models.gaussian.matched_totals import MatchedTotals
from deepspat_cli.models.gaussian.mean.groups import memory as memory_of_groups
from deepspat_cli.models.gaussian.observation_model import ObservationModel
from deepspat_cli.models.gaussian.parameter_table import marking_penalised
from deepspat_cli.models.gaussian.row_laws import RowLaws, in_compact_parts, slices
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.questions import OverTime, Wanted
from deepspat_cli.predictive import averages, scores
from deepspat_cli.predictive.averages import Average, SampledRows
from deepspat_cli.predictive.law import Law, Moments
from deepspat_cli.predictive.normal import LEAST_SD
from deepspat_cli.predictive.sampling_plan import Errors
from deepspat_cli.predictive.transformed import transformed
from deepspat_cli.training.curvature import delta_method

AVERAGED_SAMPLE = 1500
"""The values in an area whose errors' covariance matrix is made."""


class FittedGaussian(Fitted):
    predicts = True

    def __init__(
        self,
        data_model: ObservationModel,
        candidates: Sequence[Candidate],
        blend: Blend,
        details: dict[str, Any],
        baselines: Baselines | None = None,
    ) -> None:
        self.data_model, self.baselines = data_model, baselines
        self.candidates, self.blend, self.leader = candidates, blend, candidates[0]
        self.data = self.leader.observations.data.unsorted()
        self.encoding, self.process = self.data.encoding, self.leader.estimate.process
        self.is_coarse = not self.leader.solver.resolves_fine_scales
        self.sites = distinct(self.data.coords)[0]
        self.times = None if self.data.time is None else np.unique(self.data.time)
        self.matched = MatchedTotals.from_facts(details.get("matched_totals"))
        of_leader = {name: fact for name, fact in self.leader.facts().items() if name != "name"}
        self.details = details | of_leader
        self.details["candidates"] = [candidate.facts() for candidate in candidates]
        self.details["blend"] = {name: table.tolist() for name, table in blend._asdict().items()}

    def arrays(self) -> Columns:
        arrays = self.leader.observations.data.arrays() | storage.arrays_of(self.process.learnt)
        for number, candidate in enumerate(self.candidates):
            arrays |= prefixed(f"candidate.{number}", candidate.arrays())
        return arrays

    def parameters(self) -> pd.DataFrame:
        return marking_penalised(self.data_model.parameters(self.leader), self.process)

    def tables(self) -> dict[str, pd.DataFrame]:
        if (baselines := self.baselines) is None:
            return {}
        tables = {"left_out": baselines.left_out(), "left_out_runs": baselines.left_out_runs()}
        if trial := baselines.at_new_stations:
            mixed = partial(FittedGaussian, self.data_model, details={})
            means = station_means.left_out(mixed, self.candidates, self.blend, trial)
            tables["left_out_means"] = means
        return {name: table for name, table in tables.items() if table is not None}

    @cached_property
    def decomposition(self) -> GaussianDecomposition | None:
        posterior = self.leader.posterior
        return GaussianDecomposition(posterior) if has_components(posterior) else None

    @cached_property
    def covariate_ranges(self) -> CovariateRanges:
        if len(self.encoding.covariates) < 2 or not np.isfinite(self.data.values).any():
            return CovariateRanges(self.data)
        weights = influence.of_each_covariate(self.candidates, self.usual_weights)
        return CovariateRanges(self.data, Applicability(self.leader.observations.data, weights))

    def covariate_tables(self) -> dict[str, pd.DataFrame]:
        if not self.encoding.covariates:
            return {}
        blend = self.data_model, self.candidates, self.usual_weights
        tables = {"effects": effects.table(*blend)}
        if not self.is_coarse:
            alike = {name: ", ".join(each) for name, each in likeness.partners(self.data).items()}
            tables["importance"] = importance.table(*blend).assign(
                alike=lambda table: table["covariate"].map(alike).astype("string")
            )
        unneeded = ["response"] if len(self.encoding.responses) == 1 else []
        return {name: table.drop(columns=unneeded) for name, table in tables.items()}

    def findings(self) -> list[Finding]:
        findings = list(checks.of_unused_warp(self.details))
        if alike := likeness.partners(self.data):
            findings.append(Finding(likeness.sentence(alike), doubtful=False))
        return [*findings, *self.data_model.findings(self.leader, self.details)]

    def doubts_about(self, results: Columns) -> list[str]:
        model = self.leader.solver.options
        if model.bounds != "auto" or model.transform in ("log", "boxcox"):
            return []
        doubts: list[str] = []
        for p, name in enumerate(self.encoding.responses):
            if self.data.censoring is not None and (self.data.censoring[:, p] < 0).any():
                continue  # means below a limit of detection are no surprise
            values, bounds = self.data.values[:, p], self.leader.transforms[p].bounds
            mean, lower = results["mean"][:, p], results["lower"][:, p]
            doubts += automatic_bounds.doubts(name, values, bounds, mean, lower)
        return doubts

    def semivariances(self, response: int) -> pd.DataFrame | None:
        return self.data_model.semivariances(self.leader, response)

    def warp(self, coords: Array, response: int = 0) -> Array:
        posterior = self.leader.posterior
        return self.process.space.image(posterior.values, posterior.rescalings, coords, response)

    def warp_time(self, times: Array) -> Array:
        time, posterior = self.process.time, self.leader.posterior
        if time is None:
            return times
        return time.image(posterior.values, posterior.rescalings, times[:, None])[:, 0]

    def law(self, rows: Dataset) -> Law:
        return self.row_laws(rows).law()

    def predict(self, rows: Dataset, cross_covariance: bool = False) -> Columns:
        return self.predict_wanted(rows, Wanted(cross_covariance))

    def predict_wanted(self, rows: Dataset, wanted: Wanted) -> Columns:
        return in_compact_parts(rows, lambda part: self._columns(part, self.law(part), wanted))

    def given(self, data: Dataset) -> FittedGaussian:
        self.data_model.check_further(self.leader, data)
        both = self.leader.observations.data.followed_by(data)
        needed = memory_of_groups(both)
        needed += self.leader.solver.memory(self.leader.solver.options, self.process.observed(both))
        if needed > device_memory():
            raise InputError(
                f"with these rows the solver needs about {needed / 2**30:,.0f} GiB; give fewer, or "
                f"{self.leader.solver.remedy} and fit again"
            )
        candidates = [
            self.data_model.given(each.with_levels_of(both), both) for each in self.candidates
        ]
        wider = FittedGaussian(self.data_model, candidates, self.blend, self.details)
        wider.sites = self.sites  # so that a grid is the same with and without them
        return wider

    def average(self, rows: Dataset, weights: Array) -> Columns:
        """Every row has its own law, and the rows depend as the leading model's errors do.

        It is for one unit of effort, which is what an area can multiply.
        """
        return weighted_means.breakdown(self, rows, weights, None, AVERAGED_SAMPLE).average

    def breakdown(self, rows: Dataset, weights: Array, places: Array) -> Breakdown:
        return weighted_means.breakdown(self, rows, weights, places, AVERAGED_SAMPLE)

    def sampled_averages(self, rows: Dataset, sample: SampledRows) -> list[Average]:
        return averages.of_each_response(self.law(rows), sample, self.correlations(rows))

    def errors(self, rows: Dataset) -> Errors:
        """Every row has its own law, and the rows depend as the leading model's errors do."""
        moments = Moments.joined([self.law(part).moments() for part in _parts(rows)])
        correlations, sd = self.correlations(rows), moments.sd.T
        return Errors(sd[:, :, None] * correlations * sd[:, None], moments.noise.T)

    def means_over_time(
        self, rows: Dataset, groups: Array, weights: Array, asked: OverTime
    ) -> Columns:
        """Every row has its own law, and the rows depend as the leading model's errors do."""
        posterior = self.leader.posterior
        least = 0.0 if self.leader.solver.options.family else self.leader.transforms[0].bounds.low
        if asked.of_areas and least in asked.exceed:
            over_time.warn_of_a_count_at_the_bound(least)
        columns = over_time.means(
            self.row_laws, [posterior], self.matched, rows, groups, weights, asked
        )
        share = np.bincount(groups, weights * self.outside(rows)) / np.bincount(groups, weights)
        columns["share_extrapolated"] = np.broadcast_to(share[:, None], columns["mean"].shape)
        return columns

    def assess(self, held_out: Dataset, noise_free: bool = False) -> Assessment:
        self._warn_of_values_at_bounds(held_out, noise_free)
        rng, terms, columns = np.random.default_rng(self.leader.solver.seed), [], []
        line = self.data_model.trend_alone(self.leader)
        for part in _parts(held_out):
            law = self.law(part)
            scored = law.noise_free() if noise_free else law
            observed = scores.Observed.of(part.values, None if noise_free else part.censoring)
            terms.append(scores.terms(scored, observed))
            trend = line.at(self.process.everywhere(part))
            judged = self.data_model.judged(
                scored, terms[-1], observed, trend.reshape(part.values.shape), rng
            )
            columns.append(self._columns(part, law, Wanted()) | judged)
        table = scores.table(_joined(terms), held_out.values, self.encoding.responses)
        rows = _joined(columns)
        if not noise_free:
            table = table.assign(
                **self.data_model.further_scores(self.leader, held_out, rows["mean"])
            )
        if effort := self.encoding.effort:
            rows[effort.key] = held_out.efforts[:, None]
        if self.baselines:
            rows |= self.baselines.held_out(held_out, noise_free, self.matched)
        return Assessment(table, rows)

    def dependence(self, reference: Array, coords: Array) -> Columns:
        """The correlation of the noise-free Gaussian process at equal times."""
        estimate, posterior = self.leader.estimate, self.leader.posterior
        rows = Dataset.at(self.encoding, np.vstack([reference, coords]))

        def correlations(raw: Array) -> Array:
            return posterior.correlations(posterior.at(rows, estimate.parameters.constrain(raw)))

        if linearisation := self.leader.linearisation:
            maps = correlations(estimate.raw), linearisation.correlation_sd(rows)
        else:
            reported = estimate.parameters.reported
            maps = delta_method(correlations, estimate.raw, reported, estimate.covariance)
        value, sd = (each if len(each) > 1 else each[0, 0] for each in maps)
        return {"correlation": value, "correlation_sd": sd}

    def standard_deviation(self, rows: Dataset) -> Array:
        """Beneath a family, that of the latent field."""
        prior = self.leader.prior_outlook(rows)
        return transformed(prior.plug_in, prior.transforms).moments().sd

    def prior_law(self, rows: Dataset) -> Law:
        outlook = self.leader.prior_outlook(rows)
        return self.data_model.law([outlook], np.ones((1, len(rows))), rows.efforts)

    def simulate(
        self, rows: Dataset, draws: int, rng: np.random.Generator, conditional: bool
    ) -> Columns:
        """Each response as it would be observed, and `<response>_truth` without the noise.

        Every row has its own law, and the rows depend as the leading model's errors do.
        """
        law_at = self.law if conditional else self.prior_law
        posterior = self.leader.posterior
        new = posterior.at(rows)
        if conditional:
            normal_scores = posterior.error_draws(new, draws, rng)
            normal_scores /= posterior.moments(new).sd.clip(LEAST_SD)
        else:
            normal_scores = posterior.prior_draws(new, draws, rng)
            normal_scores /= posterior.prior_moments(new).sd.clip(LEAST_SD)
        # From a stream of their own, so that the noise does not depend on there being a mixture.
        picks = rng.spawn(1)[0].random(draws)
        each = [
            law_at(rows.take(part)).draws(normal_scores[:, part], picks, rng)
            for part in slices(rows)
        ]
        columns = {}
        for p, name in enumerate(self.encoding.responses):
            columns[name] = np.hstack([part.observation[..., p] for part in each])
            columns[f"{name}_truth"] = np.hstack([part.process[..., p] for part in each])
        return columns

    def correlations(self, rows: Dataset) -> Array:
        """[P, n, n]: of the leading model's errors at `rows`, which are of one replicate."""
        return self._joint_errors.correlations(self.leader.posterior.at(rows))

    def trend_alone(self, rows: Dataset) -> Array:
        """[N P]: the mean of a line in the covariates, fitted with no field."""
        return self.data_model.trend_alone(self.leader).at(self.process.everywhere(rows))

    def stationary(self) -> FittedGaussian:
        """The stationary model that its fit compares it with, or else itself."""
        if not (flat := self.baselines.stationary_candidates() if self.baselines else []):
            return self
        even = np.full((1, len(flat)), 1 / len(flat))
        blend = Blend.of_one(np.ones(len(self.encoding.responses)))._replace(weights=even)
        return FittedGaussian(self.data_model, flat, blend, {"matched_totals": self.matched})

    @cached_property
    def _joint_errors(self) -> JointErrors:
        return JointErrors(self.leader.posterior)

    @property
    def usual_weights(self) -> Array:
        """[K]: of the candidates, over the ways in which rows were left out."""
        return self.blend.weights.mean(axis=0)

    @cached_property
    def _places(self) -> Index:
        return Index(distinct(self.data.places)[0])

    def row_laws(self, rows: Dataset) -> RowLaws:
        weights, calibration = self.blend.at(self._distances(rows))
        outlooks = [candidate.outlook(rows, calibration) for candidate in self.candidates]
        factors, _ = self.matched.at(rows)  # on a mean, they act as an exposure does
        return RowLaws(self.data_model, outlooks, weights, factors * rows.efforts)

    def _distances(self, rows: Dataset) -> Array:
        """[N]: on the map, to the nearest site, where the blend depends on that."""
        if not np.ptp(np.c_[self.blend.weights, self.blend.calibration], axis=0).any():
            return np.zeros(len(rows))
        return self._places.distances(rows.places)

    def outside(self, rows: Dataset) -> Array:
        """[N]: whether each is far from the data, in space, in time or in its covariates."""
        outside = self.process.space.geometry.outside(rows.coords)
        if self.process.time and rows.time is not None:
            outside |= self.process.time.geometry.outside(rows.time[:, None])
        return outside | self.covariate_ranges.outside(rows)

    def _columns(self, rows: Dataset, law: Law, wanted: Wanted) -> Columns:
        columns = law.columns()
        columns["extrapolated"] = np.broadcast_to(self.outside(rows)[:, None], rows.values.shape)
        return columns | self.data_model.wanted(law, wanted, self.encoding.responses)

    def _warn_of_values_at_bounds(self, held_out: Dataset, noise_free: bool) -> None:
        for name, values, transform in zip(
            self.encoding.responses, held_out.values.T, self.leader.transforms, strict=True
        ):
            if noise_free and (count := np.count_nonzero(transform.side_of_bound(values))):
                log.warning(
                    f"{count:,} values of validation.truth for '{name}' are at a bound, which the "
                    "noise-free process only approaches; go by RMSPE and CRPS, not by the log "
                    "score or the coverage"
                )
            elif count := transform.is_impossible(values).sum():
                log.warning(
                    f"{count:,} held-out values of '{name}' are impossible under the "
                    "model's bounds or transform, so the log score is infinite; if such values "
                    "can occur, set model.bounds or model.transform to none"
                )


def _parts(rows: Dataset) -> Iterator[Dataset]:
    return map(rows.take, slices(rows))


def _joined(each: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in each]) for name in each[0]}
