"""One of the models that a run mixes: what it predicts, and how it is stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.components.log_sd import of_unseen_stations
from deepspat_cli.models.gaussian.inference.estimate import Estimate
from deepspat_cli.models.gaussian.inference.posterior import NewRows, Posterior
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.inference.uncertainty import Linearisation
from deepspat_cli.models.gaussian.observations import Observations, PseudoData
from deepspat_cli.models.gaussian.process.parts import SURFACE
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.selection.judge import Outlook
from deepspat_cli.models.gaussian.solvers.solver import Solver
from deepspat_cli.models.gaussian.time_scales import TimeScales
from deepspat_cli.predictive.law import Moments
from deepspat_cli.predictive.transform import Transform
from deepspat_cli.training.parameters import Parameters

Arrays = dict[str, Array]
PSEUDO = "stand_ins"
"""The prefix under which a run stores its pseudo-observations."""
TIME_SCALES = "time_scales"


@dataclass(frozen=True)
class Candidate:
    estimate: Estimate
    solver: Solver
    observations: Observations
    """Under its transforms, and with its pseudo-observations."""
    name: str = "warped"
    inflation: float = 1.0
    """A factor on the kriging variance, for the error in the fitted weights."""
    directions: Array | None = None
    """Or [size, r]: the moves of the raw parameters that stand for their error."""
    fitted_to: Observations | None = None
    """Where further observations have been given since, those of the fit."""

    @property
    def transforms(self) -> Sequence[Transform]:
        return self.observations.transforms

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.estimate, self.solver, self.observations, self.fitted_to)

    @cached_property
    def linearisation(self) -> Linearisation | None:
        return None if self.directions is None else Linearisation(self.posterior, self.directions)

    def on(self, data: Dataset) -> Candidate:
        """With the observations of `data`, which begin with its own, and nothing else changed."""
        rows = self.estimate.process.observed(data).like(self.observations)
        return replace(self, observations=rows, fitted_to=self.fitted_to or self.observations)

    def with_levels_of(self, data: Dataset) -> Candidate:
        """With an effect for each new level of a group in `data`, which begin with its own.

        So far nothing is known of those effects, and so they have their prior.
        """
        before, process = self.estimate, self.estimate.process.with_levels_of(data)
        is_old = np.isin(process.trend_names, before.process.trend_names)
        if is_old.all():
            return self
        precision = process.mean.penalty(self.posterior.values).numpy()
        beta, covariance = np.zeros(len(is_old)), np.diag(1 / np.where(is_old, 1.0, precision))
        beta[is_old], covariance[np.ix_(is_old, is_old)] = before.trend
        estimate = replace(before, process=process, trend=Trend(beta, covariance))
        return replace(
            self, estimate=estimate, observations=self.observations.with_mean(process.mean)
        )

    def knowing_only(self, kept: Array) -> Candidate:
        """With these rows of its data alone, and with no variance of any other station's own."""
        rows, estimate = self.observations, self.estimate
        is_unseen = of_unseen_stations(estimate.parameters, rows.data.coords, kept)
        return replace(
            self,
            estimate=replace(estimate, raw=np.where(is_unseen, 0.0, estimate.raw)),
            observations=rows.take(np.isin(rows.row, kept)),
            fitted_to=rows,
        )

    def with_trend(self, trend: Trend) -> Candidate:
        return replace(self, estimate=replace(self.estimate, trend=trend))

    def outlook(self, rows: Dataset, calibration: Array | None = None) -> Outlook:
        """Given the data, with any factors `calibration` [N, P] on its variances."""
        new = self.posterior.at(rows)
        kriged = self._with_transformed_errors(self.posterior.moments(new), new)
        if self.linearisation:
            wider = self.linearisation.widened(kriged, new)
        else:
            wider = kriged._replace(covariance=self.inflation * kriged.covariance)
        wider = wider._replace(covariance=wider.covariance + self._beyond_the_surface(rows))
        return self._outlook(kriged, wider if calibration is None else wider.scaled(calibration))

    def prior_outlook(self, rows: Dataset) -> Outlook:
        new = self.posterior.at(rows)
        prior = self._with_transformed_errors(self.posterior.prior_moments(new), new)
        return self._outlook(prior, prior)

    def facts(self) -> dict[str, Any]:
        """With `arrays`, all that `restore` needs."""
        return {
            "name": self.name,
            "weights": self.estimate.parameters.vectors(),
            **self.estimate.process.facts(),
            "jitter": self.estimate.jitter,
            "inflation": self.inflation,
        }

    def arrays(self) -> Arrays:
        estimate, pseudo = self.estimate, self.observations.pseudo
        arrays = {
            "covariance": estimate.covariance,
            "beta": estimate.trend.beta,
            "beta_covariance": estimate.trend.covariance,
            **prefixed("raw", estimate.parameters.unpack(estimate.raw)),
            **prefixed(PSEUDO, pseudo._asdict() if pseudo else {}),
        }
        if len((scales := self.observations.time_scales).times):
            arrays |= prefixed(TIME_SCALES, scales._asdict())
        for response, transform in enumerate(self.transforms):
            if not transform.is_linear:
                arrays |= prefixed(f"transform.{response}", transform.arrays())
        return arrays if self.directions is None else arrays | {"directions": self.directions}

    @classmethod
    def restore(
        cls, full: Process, solver: Solver, data: Dataset, facts: dict[str, Any], arrays: Arrays
    ) -> Candidate:
        """`full` is the process with all that the spec allows."""
        process = full.keeping(facts["weights"]).with_facts(facts)
        parameters = solver.options.configured(Parameters(process.parameters()))
        raw = parameters.pack({name: arrays[f"raw.{name}"] for name in parameters.names})
        trend = Trend(arrays["beta"], arrays["beta_covariance"])
        estimate = Estimate(process, parameters, raw, arrays["covariance"], trend, facts["jitter"])

        observations = process.observed(data)
        transforms = [
            Transform.from_arrays(curve) if (curve := within(f"transform.{p}", arrays)) else linear
            for p, linear in enumerate(observations.transforms)
        ]
        stored = within(PSEUDO, arrays)
        pseudo = PseudoData(**stored) if stored else None
        observations = replace(observations, transforms=transforms, pseudo=pseudo)
        if scales := within(TIME_SCALES, arrays):
            observations = replace(observations, time_scales=TimeScales(**scales))
        directions = arrays.get("directions")
        return cls(estimate, solver, observations, facts["name"], facts["inflation"], directions)

    def _beyond_the_surface(self, rows: Dataset) -> Array | float:
        """[N, P, P]: the variance of a smooth trend that its few functions cannot show."""
        process = self.estimate.process
        if not (SURFACE in process.extensions and (surface := process.learnt.surface)):
            return 0.0
        size = float(self.posterior.values[str(process.parts[SURFACE].size)])
        return size * surface.unexplained(rows)[:, None, None] * np.eye(len(process.suffixes))

    def _outlook(self, plug_in: Moments, wider: Moments) -> Outlook:
        process, values = self.estimate.process, self.posterior.values
        return Outlook(plug_in, wider, self.transforms, process, values)

    def _with_transformed_errors(self, moments: Moments, new: NewRows) -> Moments:
        """A new row's known error, carried through the transform at the predicted value."""
        error_sd = new.observations.data.error_sd
        if error_sd is None:
            return moments
        noise = moments.noise - new.observations.known_variance.reshape(moments.noise.shape)
        for p, transform in enumerate(self.transforms):
            derivative = np.exp(transform.log_derivative(transform.inverse(moments.mean[:, p])))
            noise[:, p] += (np.nan_to_num(error_sd[:, p]) * derivative) ** 2
        return moments._replace(noise=noise.clip(0))


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": values for name, values in arrays.items()}


def within(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `prefixed`, for those of `arrays` that have the prefix."""
    start = f"{prefix}."
    return {name[len(start) :]: values for name, values in arrays.items() if name.startswith(start)}
