"""A Gaussian model with its parameters: kriging, maps of dependence, and simulation."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from deepspat_cli.backend import Tensor, chunks, tf
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.models.base import Assessment, Columns, Fitted
from deepspat_cli.models.gaussian import simulation
from deepspat_cli.models.gaussian.fitting import Estimate
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process import Field
from deepspat_cli.models.gaussian.scores import Z_95, scores
from deepspat_cli.models.gaussian.solver import Kriging, Solver
from deepspat_cli.training.curvature import delta_method
from deepspat_cli.training.parameters import Values


class FittedGaussian(Fitted):
    predicts = True

    def __init__(self, data: Dataset, solver: Solver, estimate: Estimate) -> None:
        self.data, self.estimate = data, estimate
        self.solver = replace(solver, kernel=estimate.process.kernel)
        self.encoding, self.details, self.process = (
            data.encoding,
            estimate.details,
            estimate.process,
        )
        self.sites = distinct(data.coords)[0]
        self.times = None if data.time is None else np.unique(data.time)
        self.values = estimate.parameters.constrain(estimate.raw)
        self.beta, self.beta_covariance = estimate.beta, estimate.beta_covariance

        scales = self.process.scales
        observed = np.isfinite(data.values).any()
        self.observations = scales.observed(data) if observed else scales.everywhere(data)
        inputs = self.process.inputs(self.observations)
        inputs = inputs._replace(error_variance=inputs.error_variance + self.details["jitter"])
        features, knots, self.frames = self.process.features(self.values, inputs)
        self.field = Field(features, knots, self._table(self.values))

    def arrays(self) -> Columns:
        fitted = {
            name: getattr(self.estimate, name) for name in ("covariance", "beta", "beta_covariance")
        }
        raw = self.estimate.parameters.unpack(self.estimate.raw)
        return self.data.arrays() | fitted | {f"raw.{name}": piece for name, piece in raw.items()}

    def parameters(self) -> pd.DataFrame:
        _, parameters, raw, covariance = self.estimate[:4]
        correlations, errors = delta_method(
            lambda raw: np.array([*self.process.correlations(parameters.constrain(raw)).values()]),
            raw,
            parameters.reported,
            covariance,
        )
        offset, scaling = self.process.scales.coefficients()
        terms = ["intercept", *self.encoding.terms(self.encoding.covariates)]
        derived = {
            "name": [*self.process.correlations(self.values)]
            + [f"beta{suffix}.{term}" for suffix in self.process.suffixes for term in terms],
            "estimate": np.r_[correlations, offset + scaling @ self.beta],
            "std_error": np.r_[errors, np.diag(scaling @ self.beta_covariance @ scaling.T) ** 0.5],
        }
        return pd.concat(
            [parameters.table(raw, covariance), pd.DataFrame(derived)], ignore_index=True
        )

    def warp(self, coords: Array, response: int = 0) -> Array:
        return self.process.space.image(self.values, self.frames, coords, response)

    def warp_time(self, times: Array) -> Array:
        time = self.process.time
        return time.image(self.values, self.frames, times[:, None])[:, 0] if time else times

    def predict(self, rows: Dataset, cross_covariance: bool = False) -> Columns:
        parts = [self._krige(rows.take(part)) for part in chunks(len(rows), 16)]
        mean, covariance, noise = map(np.concatenate, zip(*parts, strict=True))
        centre, spread = self.process.scales.values
        covariance *= self.details["inflation"] * np.outer(spread, spread)
        variance = covariance.diagonal(axis1=1, axis2=2).clip(0)
        mean, sd_obs = centre + spread * mean, np.sqrt(variance + noise * spread**2)
        outside = self.process.space.outside(rows.coords)
        if self.process.time and rows.time is not None:
            outside |= self.process.time.outside(rows.time[:, None])
        columns = {
            "mean": mean,
            "sd": np.sqrt(variance),
            "sd_obs": sd_obs,
            "lower": mean - Z_95 * sd_obs,
            "upper": mean + Z_95 * sd_obs,
            "extrapolated": np.broadcast_to(outside[:, None], mean.shape),
        }
        if cross_covariance:
            for q, name in enumerate(self.encoding.responses):
                columns[f"covariance_{name}"] = covariance[:, :, q]
        return columns

    def assess(self, held_out: Dataset, noise_free: bool = False) -> Assessment:
        predicted = self.predict(held_out)
        mean, sd = predicted["mean"], predicted["sd" if noise_free else "sd_obs"]
        rows = [
            {"response": name, **scores(held_out.values[:, p], mean[:, p], sd[:, p])}
            for p, name in enumerate(self.encoding.responses)
        ]
        return Assessment(pd.DataFrame(rows), predicted)

    def dependence(self, reference: Array, coords: Array) -> Columns:
        """The correlation of the noise-free process at equal times."""
        _, parameters, raw, covariance = self.estimate[:4]
        everywhere = self.process.scales.everywhere(
            Dataset.at(self.encoding, np.vstack([reference, coords]))
        )
        responses = self.process.kernel.responses

        def correlation(raw: Array) -> Array:
            field, features = self._field_at(everywhere, parameters.constrain(raw))
            cross = self.solver.covariance(field, features[:1], features[1:]).numpy()
            sd = self._prior_sd(field, features)
            maps = (cross / (sd[0, :, None] * sd[1:, None])).transpose(1, 2, 0)
            return maps if responses > 1 else maps[0, 0]

        value, sd = delta_method(correlation, raw, parameters.reported, covariance)
        return {"correlation": value, "correlation_sd": sd}

    def standard_deviation(self, rows: Dataset) -> Array:
        scales = self.process.scales
        return scales.values.spread * self._prior_sd(
            *self._field_at(scales.everywhere(rows), self.values)
        )

    def simulate(
        self, rows: Dataset, draws: int, rng: np.random.Generator, conditional: bool
    ) -> Columns:
        """Each response as it would be observed, and `<response>_truth` without the noise."""
        new = self.process.scales.everywhere(rows)
        features = self._field_at(new, self.values)[1]
        flat = features.numpy().reshape(new.size, -1)
        if conditional:
            truth = self._conditional_draws(new, features, draws, rng)
            if (widening := self.details["inflation"] ** 0.5) > 1:
                mean = self._krige(rows)[0].reshape(-1, 1)
                truth = mean + widening * (truth - mean)
        else:
            truth = self._prior_draws(flat, new.replicate, draws, rng)
            truth += (new.columns[:, 1:] @ self.beta)[:, None]
        noisy = truth + self._noise(flat, draws, rng)
        columns = {}
        for p, (name, centre, spread) in enumerate(
            zip(self.encoding.responses, *self.process.scales.values, strict=True)
        ):
            for label, values in ((name, noisy), (f"{name}_truth", truth)):
                columns[label] = centre + spread * values[new.response == p].T
        return columns

    @cached_property
    def _kriging(self) -> Kriging:
        return self.solver.kriging(self.observations, self.field, self.observations.columns)

    def _krige(self, rows: Dataset) -> tuple[Array, Array, Array]:
        """Universal kriging: means [n, P], error covariances [n, P, P] and noise [n, P]."""
        new = self.process.scales.everywhere(rows)
        features = self._field_at(new, self.values)[1]
        kriged, covariance = map(
            np.array, self._kriging(features, new.replicate[new.response == 0])
        )
        unmatched = new.columns.reshape(kriged.shape)[..., 1:] - kriged[..., 1:]
        covariance += unmatched @ self.beta_covariance @ unmatched.transpose(0, 2, 1)
        noise = self.process.kernel.split(features).noise.numpy()
        return kriged[..., 0] + unmatched @ self.beta, covariance, noise

    def _conditional_draws(
        self, new: Observations, features: Tensor, draws: int, rng: np.random.Generator
    ) -> Array:
        """Prior draws, corrected by kriging what they leave of the data."""
        old, known = self.observations, self.field.features.numpy()[:-1]
        used = np.isin(old.replicate, new.replicate)
        joint = self._prior_draws(
            np.vstack([features.numpy().reshape(new.size, -1), known[used]]),
            np.r_[new.replicate, old.replicate[used]],
            draws,
            rng,
        )
        beta = rng.multivariate_normal(self.beta, self.beta_covariance, draws, method="cholesky").T
        left = old.columns[:, :1] - old.columns[:, 1:] @ beta - self._noise(known, draws, rng)
        left[used] -= joint[new.size :]
        correction, _ = self.solver.kriging(old, self.field, left)(
            features, new.replicate[new.response == 0]
        )
        return (
            new.columns[:, 1:] @ beta
            + joint[: new.size]
            + correction.numpy().reshape(new.size, draws)
        )

    def _prior_draws(
        self, features: Array, replicate: Array, draws: int, rng: np.random.Generator
    ) -> Array:
        result = np.empty((len(features), draws))
        for code in np.unique(replicate):
            own = replicate == code
            result[own] = simulation.draw(self.solver, self.field, features[own], draws, rng)
        return result

    def _noise(self, features: Array, draws: int, rng: np.random.Generator) -> Array:
        variance = self.process.kernel.split(features).noise.numpy()
        return np.sqrt(variance)[:, None] * rng.standard_normal((len(features), draws))

    def _field_at(self, new: Observations, values: Values) -> tuple[Field, Tensor]:
        """The field at new rows, and its features as [n, P, F]."""
        features, knots, _ = self.process.features(values, self.process.inputs(new), self.frames)
        shape = [-1, self.process.kernel.responses, self.process.kernel.width]
        return Field(features, knots, self._table(values)), tf.reshape(features[:-1], shape)

    def _prior_sd(self, field: Field, features: Tensor) -> Array:
        return np.sqrt(tf.linalg.diag_part(self.solver.covariance(field, features, features)))

    def _table(self, values: Values) -> Tensor:
        return self.process.kernel.table(*self.process.shape(values))
