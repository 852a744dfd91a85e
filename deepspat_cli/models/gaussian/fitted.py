"""A fitted Gaussian model, as the commands see it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from deepspat_cli.backend import chunks
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.models.base import Assessment, Columns, Fitted
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.inference.posterior import Posterior
from deepspat_cli.models.gaussian.solvers.solver import Solver
from deepspat_cli.predictive.law import Law, Moments
from deepspat_cli.predictive.normal import LEAST_SD
from deepspat_cli.predictive.scores import scores
from deepspat_cli.training.curvature import delta_method

ENTRIES_PER_ROW = 16
"""About how many numbers the features of a new row take, while they are computed."""


class FittedGaussian(Fitted):
    predicts = True

    def __init__(
        self, data: Dataset, solver: Solver, candidate: Candidate, details: dict[str, Any]
    ) -> None:
        self.data, self.encoding, self.candidate = data, data.encoding, candidate
        self.details = details | candidate.facts() | {"candidates": [candidate.facts()]}
        self.sites = distinct(data.coords)[0]
        self.times = None if data.time is None else np.unique(data.time)
        self.estimate, self.process = candidate.estimate, candidate.estimate.process
        scales, observed = self.process.scales, np.isfinite(data.values).any()
        observations = scales.observed(data) if observed else scales.everywhere(data)
        self.posterior = Posterior(self.estimate, solver, observations)

    def arrays(self) -> Columns:
        own = {f"candidate.0.{name}": values for name, values in self.candidate.arrays().items()}
        return self.data.arrays() | own

    def parameters(self) -> pd.DataFrame:
        estimate = self.estimate
        fitted = estimate.parameters.table(estimate.raw, estimate.covariance)
        return pd.concat([fitted, self._correlations(), self._trend()], ignore_index=True)

    def warp(self, coords: Array, response: int = 0) -> Array:
        posterior = self.posterior
        return self.process.space.image(posterior.values, posterior.frames, coords, response)

    def warp_time(self, times: Array) -> Array:
        time, posterior = self.process.time, self.posterior
        if time is None:
            return times
        return time.image(posterior.values, posterior.frames, times[:, None])[:, 0]

    def law(self, rows: Dataset) -> Law:
        return self.candidate.law(self.candidate.widened(self._kriged(rows)))

    def predict(self, rows: Dataset, cross_covariance: bool = False) -> Columns:
        law = self.law(rows)
        columns = self._columns(rows, law)
        if cross_covariance:
            for q, name in enumerate(self.encoding.responses):
                columns[f"covariance_{name}"] = law.moments().covariance[:, :, q]
        return columns

    def assess(self, held_out: Dataset, noise_free: bool = False) -> Assessment:
        law = self.law(held_out)
        scored = law.noise_free() if noise_free else law
        table = scores(scored, held_out.values, self.encoding.responses)
        return Assessment(table, self._columns(held_out, law))

    def dependence(self, reference: Array, coords: Array) -> Columns:
        """The correlation of the noise-free process at equal times."""
        estimate, posterior = self.estimate, self.posterior
        rows = Dataset.at(self.encoding, np.vstack([reference, coords]))

        def correlation(raw: Array) -> Array:
            maps = posterior.correlations(posterior.at(rows, estimate.parameters.constrain(raw)))
            return maps if len(maps) > 1 else maps[0, 0]

        reported = estimate.parameters.reported
        value, sd = delta_method(correlation, estimate.raw, reported, estimate.covariance)
        return {"correlation": value, "correlation_sd": sd}

    def standard_deviation(self, rows: Dataset) -> Array:
        prior = self.posterior.prior_moments(self.posterior.at(rows))
        return self.process.scales.values.spread * prior.sd

    def simulate(
        self, rows: Dataset, draws: int, rng: np.random.Generator, conditional: bool
    ) -> Columns:
        """Each response as it would be observed, and `<response>_truth` without the noise."""
        new = self.posterior.at(rows)
        if conditional:
            moments, errors = self._kriged(rows), self.posterior.error_draws(new, draws, rng)
            law = self.candidate.law(self.candidate.widened(moments))
        else:
            moments = self.posterior.prior_moments(new)
            law, errors = self.candidate.law(moments), self.posterior.prior_draws(new, draws, rng)
        drawn = law.draws(errors / moments.sd.clip(LEAST_SD), rng)
        columns = {}
        for p, name in enumerate(self.encoding.responses):
            columns[name] = drawn.observation[..., p]
            columns[f"{name}_truth"] = drawn.process[..., p]
        return columns

    def _kriged(self, rows: Dataset) -> Moments:
        parts = [
            self.posterior.moments(self.posterior.at(rows.take(part)))
            for part in chunks(len(rows), ENTRIES_PER_ROW)
        ]
        return Moments(*map(np.concatenate, zip(*parts, strict=True)))

    def _columns(self, rows: Dataset, law: Law) -> Columns:
        outside = self.process.space.box.outside(rows.coords)
        if self.process.time and rows.time is not None:
            outside |= self.process.time.box.outside(rows.time[:, None])
        extrapolated = np.broadcast_to(outside[:, None], rows.values.shape)
        return law.columns() | {"extrapolated": extrapolated}

    def _correlations(self) -> pd.DataFrame:
        """Between the responses, which follow from the partial ones that were fitted."""
        estimate, parameters = self.estimate, self.estimate.parameters

        def correlations(raw: Array) -> Array:
            return np.array(list(self.process.correlations(parameters.constrain(raw)).values()))

        names = list(self.process.correlations(self.posterior.values))
        found = delta_method(correlations, estimate.raw, parameters.reported, estimate.covariance)
        return _table(names, *found)

    def _trend(self) -> pd.DataFrame:
        trend, (offset, scaling) = self.estimate.trend, self.process.scales.coefficients()
        errors = np.sqrt(np.diag(scaling @ trend.covariance @ scaling.T))
        names = self.process.trend_names(self.encoding)
        return _table(names, offset + scaling @ trend.beta, errors)


def _table(names: list[str], estimates: Array, errors: Array) -> pd.DataFrame:
    return pd.DataFrame(
        {"name": pd.Series(names, dtype=str), "estimate": estimates, "std_error": errors}
    )
