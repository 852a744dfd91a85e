"""One of the models that a run mixes: what it predicts, and how it is stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from deepspat_cli.covariance.kernel import Correlation
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.gaussian.inference import censoring
from deepspat_cli.models.gaussian.inference.estimate import Estimate
from deepspat_cli.models.gaussian.inference.posterior import NewRows, Posterior
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.inference.uncertainty import Linearisation
from deepspat_cli.models.gaussian.observations import Observations, StandIns
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.selection.pilot import JITTER
from deepspat_cli.models.gaussian.solvers.nngp import NearestNeighbours
from deepspat_cli.models.gaussian.solvers.solver import Solver
from deepspat_cli.predictive.law import Law, Moments
from deepspat_cli.predictive.transform import Transform
from deepspat_cli.predictive.transformed import transformed, widened
from deepspat_cli.training.parameters import Parameters

Arrays = dict[str, Array]


@dataclass(frozen=True)
class Candidate:
    estimate: Estimate
    solver: Solver
    observations: Observations
    """Under its transforms, and with its stand-ins."""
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

    def given(self, data: Dataset) -> Candidate:
        """On `data`, which begin with its own, as a fit that held its parameters would be."""
        rows = self.estimate.process.scales.observed(data).under(self.transforms)
        if rows.censoring.any():
            rows = self._with_stand_ins(rows)
        wider = replace(self, observations=rows, fitted_to=self.fitted_to or self.observations)
        return replace(wider, estimate=replace(self.estimate, trend=wider.posterior.trend()))

    def kriged(self, new: NewRows) -> Moments:
        """On the standard scale, given the data, and with the parameters taken as known."""
        return self._with_transformed_errors(self.posterior.moments(new), new)

    def with_parameter_error(self, kriged: Moments, new: NewRows) -> Moments:
        if self.linearisation:
            return self.linearisation.widened(kriged, new)
        return kriged._replace(covariance=self.inflation * kriged.covariance)

    def law(self, rows: Dataset, calibration: Array) -> Law:
        """With the factors `calibration` [N, P] on its variances."""
        new = self.posterior.at(rows)
        kriged = self.kriged(new)
        wider = self.with_parameter_error(kriged, new).scaled(calibration)
        return widened(kriged, wider, self.transforms)

    def prior_law(self, new: NewRows) -> Law:
        prior = self._with_transformed_errors(self.posterior.prior_moments(new), new)
        return transformed(prior, self.transforms)

    def facts(self) -> dict[str, Any]:
        """With `arrays`, all that `restore` needs."""
        return {
            "name": self.name,
            "weights": self.estimate.parameters.vectors(),
            "scales": self.estimate.process.correlation.scales,
            "site_effect": self.estimate.process.kernel.site_effect,
            "jitter": self.estimate.jitter,
            "inflation": self.inflation,
        }

    def arrays(self) -> Arrays:
        estimate, stand_ins = self.estimate, self.observations.stand_ins
        found = {
            "covariance": estimate.covariance,
            "beta": estimate.trend.beta,
            "beta_covariance": estimate.trend.covariance,
            **prefixed("raw", estimate.parameters.unpack(estimate.raw)),
            **prefixed("stand_ins", stand_ins._asdict() if stand_ins else {}),
        }
        for response, transform in enumerate(self.transforms):
            if not transform.is_linear:
                found |= prefixed(f"transform.{response}", transform.arrays())
        return found if self.directions is None else found | {"directions": self.directions}

    @classmethod
    def restore(
        cls, full: Process, solver: Solver, data: Dataset, facts: dict[str, Any], arrays: Arrays
    ) -> Candidate:
        """`full` is the process with all that the spec allows."""
        process = full.keeping(facts["weights"]).with_site_effect(facts["site_effect"])
        process = process.with_correlation(Correlation(facts["scales"]))
        parameters = solver.options.configured(Parameters(process.parameters()))
        raw = parameters.pack({name: arrays[f"raw.{name}"] for name in parameters.names})
        trend = Trend(arrays["beta"], arrays["beta_covariance"])
        estimate = Estimate(process, parameters, raw, arrays["covariance"], trend, facts["jitter"])

        observations = process.scales.observed(data)
        transforms = [
            Transform.from_arrays(own) if (own := within(f"transform.{p}", arrays)) else linear
            for p, linear in enumerate(observations.transforms)
        ]
        stored = within("stand_ins", arrays)
        stand_ins = StandIns(**stored) if stored else None
        observations = replace(observations, transforms=transforms, stand_ins=stand_ins)
        directions = arrays.get("directions")
        return cls(estimate, solver, observations, facts["name"], facts["inflation"], directions)

    def _with_stand_ins(self, rows: Observations) -> Observations:
        """For the censored `rows`. Those of the fit move too, as they have new neighbours."""
        process, posterior, jitter = self.estimate.process, self.posterior, self.estimate.jitter
        jittered = rows.jittered(jitter + JITTER)
        inputs = process.inputs(jittered)
        field = self.solver.kernel_field(process, posterior.values, inputs, posterior.rescalings)
        neighbours = NearestNeighbours(self.solver.options, self.solver.seed)
        matched = censoring.matched(jittered, field, neighbours.separate_blocks(jittered, field))
        return replace(rows, stand_ins=matched.stand_ins)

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
