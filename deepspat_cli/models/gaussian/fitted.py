"""A fitted Gaussian model, as the commands see it: a blend of candidates, of which one leads."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.backend import chunks, device_memory
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError
from deepspat_cli.geometry.neighbors import Index
from deepspat_cli.geometry.tiles import tiles
from deepspat_cli.models.base import Assessment, Columns, Finding, Fitted, Wanted
from deepspat_cli.models.checks import at_bounds
from deepspat_cli.models.gaussian import automatic_bounds, baselines, checks, responses
from deepspat_cli.models.gaussian.baselines import Baselines
from deepspat_cli.models.gaussian.candidate import Candidate, prefixed
from deepspat_cli.models.gaussian.inference.joint import JointErrors
from deepspat_cli.models.gaussian.parameter_table import parameter_table
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.gaussian.semivariances import semivariances
from deepspat_cli.predictive import averages, scores
from deepspat_cli.predictive.law import Law
from deepspat_cli.predictive.mixture import mixture
from deepspat_cli.predictive.normal import LEAST_SD
from deepspat_cli.training.curvature import delta_method

log = logging.getLogger("deepspat")

ENTRIES_PER_ROW = 64
"""About how many numbers each response of a new row takes in any one array of its law."""
AVERAGED_SAMPLE = 1500
"""The values in an area whose errors' covariance matrix is made."""


class FittedGaussian(Fitted):
    predicts = True

    def __init__(
        self,
        candidates: Sequence[Candidate],
        blend: Blend,
        details: dict[str, Any],
        baselines: Baselines | None = None,
    ) -> None:
        self._baselines = baselines
        self.candidates, self.blend, self.leader = candidates, blend, candidates[0]
        self.data = self.leader.observations.data.unsorted()
        self.encoding, self.process = self.data.encoding, self.leader.estimate.process
        self.is_coarse = not self.leader.solver.resolves_fine_scales
        self.sites = distinct(self.data.coords)[0]
        self.times = None if self.data.time is None else np.unique(self.data.time)
        of_leader = {name: fact for name, fact in self.leader.facts().items() if name != "name"}
        self.details = details | of_leader
        self.details["candidates"] = [candidate.facts() for candidate in candidates]
        self.details["blend"] = {name: table.tolist() for name, table in blend._asdict().items()}

    def arrays(self) -> Columns:
        arrays = self.leader.observations.data.arrays()
        for number, candidate in enumerate(self.candidates):
            arrays |= prefixed(f"candidate.{number}", candidate.arrays())
        return arrays

    def parameters(self) -> pd.DataFrame:
        return parameter_table(self.leader)

    def tables(self) -> dict[str, pd.DataFrame]:
        left_out = self._baselines.left_out() if self._baselines else None
        return {} if left_out is None else {"left_out": left_out}

    def findings(self) -> list[Finding]:
        return [
            *checks.of_unused_warp(self.details),
            *checks.of_parameters(self.leader, self.parameters()),
            *at_bounds(self.leader.estimate.parameters, self.leader.estimate.raw),
        ]

    def doubts_about(self, results: Columns) -> list[str]:
        if self.leader.solver.options.bounds != "auto":
            return []
        doubts: list[str] = []
        for p, name in enumerate(self.encoding.responses):
            values, bounds = self.data.values[:, p], self.leader.transforms[p].bounds
            mean, lower = results["mean"][:, p], results["lower"][:, p]
            doubts += automatic_bounds.doubts(name, values, bounds, mean, lower)
        return doubts

    def semivariances(self, response: int) -> pd.DataFrame:
        return semivariances(self.leader, response)

    def warp(self, coords: Array, response: int = 0) -> Array:
        posterior = self.leader.posterior
        return self.process.space.image(posterior.values, posterior.rescalings, coords, response)

    def warp_time(self, times: Array) -> Array:
        time, posterior = self.process.time, self.leader.posterior
        if time is None:
            return times
        return time.image(posterior.values, posterior.rescalings, times[:, None])[:, 0]

    def blend_at(self, rows: Dataset) -> tuple[Array, Array]:
        """As `Blend.at`."""
        return self.blend.at(self._distances(rows))

    def law(self, rows: Dataset) -> Law:
        weights, calibration = self.blend_at(rows)
        return mixture([candidate.law(rows, calibration) for candidate in self.candidates], weights)

    def predict(self, rows: Dataset, cross_covariance: bool = False) -> Columns:
        return self.predict_wanted(rows, Wanted(cross_covariance))

    def predict_wanted(self, rows: Dataset, wanted: Wanted) -> Columns:
        """In compact parts, whose rows share their near observations."""
        order = np.argsort(tiles(rows.coords, len(_slices(rows))), kind="stable")
        each = [self._columns(part, self.law(part), wanted) for part in parts(rows.take(order))]
        back = np.argsort(order)
        return {name: column[back] for name, column in joined(each).items()}

    def given(self, data: Dataset) -> FittedGaussian:
        responses.check_possible(self.leader.transforms, data)
        return self.extended(data, Candidate.given)

    def extended(
        self, data: Dataset, on: Callable[[Candidate, Dataset], Candidate]
    ) -> FittedGaussian:
        """With each candidate put `on` its own rows followed by `data`."""
        both = self.leader.observations.data.followed_by(data)
        needed = self.leader.solver.memory(
            self.leader.solver.options, self.process.scales.observed(both)
        )
        if needed > device_memory():
            raise InputError(
                f"with these rows the solver needs about {needed / 2**30:,.0f} GiB; give fewer, or "
                f"{self.leader.solver.remedy} and fit again"
            )
        wider = FittedGaussian([on(own, both) for own in self.candidates], self.blend, self.details)
        wider.sites = self.sites  # so that a grid is the same with and without them
        return wider

    def average(self, rows: Dataset, weights: Array) -> Columns:
        return self.averaged(self.law, rows, weights)

    def averaged(self, law_at: Callable[[Dataset], Law], rows: Dataset, weights: Array) -> Columns:
        """Every row has its own law, and the rows depend as the leading model's errors do."""
        rows = rows.sorted()
        weights = weights[rows.positions]
        each = [law_at(part).moments() for part in parts(rows)]
        mean = weights @ np.vstack([moments.mean for moments in each])
        sd = np.vstack([moments.sd for moments in each])
        sample = averages.Sample.of(weights, sd, AVERAGED_SAMPLE // len(mean))
        some = rows.take(sample.rows)
        correlations = self._joint_errors.correlations(self.leader.posterior.at(some))
        columns = averages.columns(mean, law_at(some), sample, correlations)
        return columns | {"share_extrapolated": np.full(len(mean), weights @ self.outside(rows))}

    def assess(self, held_out: Dataset, noise_free: bool = False) -> Assessment:
        self._warn_of_values_at_bounds(held_out, noise_free)
        rng, terms, columns = np.random.default_rng(self.leader.solver.seed), [], []
        coefficients = baselines.trend_alone(self.leader.observations)
        for part in parts(held_out):
            law = self.law(part)
            scored = law.noise_free() if noise_free else law
            observed = scores.Observed.of(part.values, None if noise_free else part.censoring)
            terms.append(scores.terms(scored, observed))
            own = self._columns(part, law, Wanted()) | {"pit": scores.pit(scored, observed, rng)}
            design = self.process.scales.everywhere(part).design
            trend = (design @ coefficients).reshape(part.values.shape)
            columns.append(own | baselines.judged(law, terms[-1], observed, trend))
        table = scores.table(joined(terms), held_out.values, self.encoding.responses)
        of_stationary = self._baselines.held_out(held_out, noise_free) if self._baselines else {}
        return Assessment(table, joined(columns) | of_stationary)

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
        value, sd = (own if len(own) > 1 else own[0, 0] for own in maps)
        return {"correlation": value, "correlation_sd": sd}

    def standard_deviation(self, rows: Dataset) -> Array:
        return self.prior_law(rows).moments().sd

    def prior_law(self, rows: Dataset) -> Law:
        return self.leader.prior_law(self.leader.posterior.at(rows))

    def simulate(
        self, rows: Dataset, draws: int, rng: np.random.Generator, conditional: bool
    ) -> Columns:
        """Each response as it would be observed, and `<response>_truth` without the noise."""
        return self.drawn(
            self.law if conditional else self.prior_law, rows, draws, rng, conditional
        )

    def drawn(
        self,
        law_at: Callable[[Dataset], Law],
        rows: Dataset,
        draws: int,
        rng: np.random.Generator,
        conditional: bool,
    ) -> Columns:
        """Every row has its own law, and the rows depend as the leading model's errors do."""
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
            for part in _slices(rows)
        ]
        columns = {}
        for p, name in enumerate(self.encoding.responses):
            columns[name] = np.hstack([part.observation[..., p] for part in each])
            columns[f"{name}_truth"] = np.hstack([part.process[..., p] for part in each])
        return columns

    @cached_property
    def _joint_errors(self) -> JointErrors:
        return JointErrors(self.leader.posterior)

    @cached_property
    def _places(self) -> Index:
        return Index(distinct(self.data.places)[0])

    def _distances(self, rows: Dataset) -> Array:
        """[N]: on the map, to the nearest site, where the blend depends on that."""
        if len(self.blend.distances) == 1:
            return np.zeros(len(rows))
        return self._places.distances(rows.places)

    def outside(self, rows: Dataset) -> Array:
        outside = self.process.space.geometry.outside(rows.coords)
        if self.process.time and rows.time is not None:
            outside |= self.process.time.geometry.outside(rows.time[:, None])
        return outside | self.covariate_ranges.outside(rows)

    def _columns(self, rows: Dataset, law: Law, wanted: Wanted) -> Columns:
        columns = law.columns()
        columns["extrapolated"] = np.broadcast_to(self.outside(rows)[:, None], rows.values.shape)
        return columns | wanted.columns(law, self.encoding.responses)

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


def _slices(rows: Dataset) -> list[slice]:
    return chunks(len(rows), ENTRIES_PER_ROW * rows.values.shape[1])


def parts(rows: Dataset) -> Iterator[Dataset]:
    return map(rows.take, _slices(rows))


def joined(each: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in each]) for name in each[0]}
