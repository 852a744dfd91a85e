"""The Gaussian model: its defaults, its refusals, and how it is put together."""

from __future__ import annotations

from typing import Any

import numpy as np

from deepspat_cli.data.dataset import Dataset, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.models.base import MODELS, Columns, Plan, Truth
from deepspat_cli.models.defaults import default_warp
from deepspat_cli.models.gaussian import fitting
from deepspat_cli.models.gaussian.candidate import Candidate
from deepspat_cli.models.gaussian.fitted import FittedGaussian
from deepspat_cli.models.gaussian.inference.estimate import Estimate
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.observations import Observations, Scales
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.solvers import SOLVERS, Exact
from deepspat_cli.training.parameters import Parameter, Parameters
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Warp

SPARE_ROWS = 5
"""How many more rows than trend coefficients each response needs."""
BYTES_PER_ROW = 1500
"""For the data, the features and the warp's backward pass."""


@MODELS.register
class Gaussian(GaussianOptions):
    """A Gaussian process with a linear trend, fitted by restricted maximum likelihood."""

    def plan(self, data: Dataset, warp: Warp) -> Plan:
        if data.partner is not None:
            raise InputError("data.layout: pairs suits only extremes; set model.type or the layout")
        observations = Scales.of(data).observed(data)
        _check_trend(observations)
        warp = default_warp(warp, data)
        solver = self.solver
        if solver == "auto":
            solver = "exact" if Exact.is_affordable(observations) else "nngp"
        model = self._resolved(solver, data, warp)
        model.configured(Parameters(Process.of(model, warp, data).parameters()))
        description = f"Gaussian process, {model.covariance} covariance, {solver} solver"
        if self.solver == "auto":
            description += f" (chosen for {observations.size:,} observations)"
        memory = SOLVERS[solver].memory(model, observations) + BYTES_PER_ROW * observations.size
        return Plan(model, warp, description, memory, SOLVERS[solver].remedy)

    def fit(self, data: Dataset, warp: Warp, trainer: Trainer, seed: int) -> FittedGaussian:
        solver = SOLVERS[self.solver](self, seed)
        full = FeatureMap(Process.of(self, warp, data), self.configured)
        observations = full.process.scales.observed(data)
        candidate, details = fitting.fit(full, solver, observations, warp, trainer)
        details |= {"solver": self.solver, "seed": seed}
        return FittedGaussian(data, solver, candidate, details)

    def restore(
        self, encoding: Encoding, warp: Warp, arrays: Columns, details: dict[str, Any]
    ) -> FittedGaussian:
        data = Dataset.from_arrays(encoding, arrays)
        solver = SOLVERS[self.solver](self, details["seed"])
        full = solver.adapted(Process.of(self, warp, data))
        own = {name.removeprefix("candidate.0."): values for name, values in arrays.items()}
        candidate = Candidate.restore(full, self.configured, details["candidates"][0], own)
        return FittedGaussian(data, solver, candidate, details)

    def assume(
        self, rows: Dataset, warp: Warp, truth: Truth, rng: np.random.Generator
    ) -> FittedGaussian:
        warp = default_warp(warp.with_defaults(), rows)
        model = self._resolved("exact" if self.solver == "auto" else self.solver, rows, warp)
        if model.variance == "auto":
            model = model.model_copy(update={"variance": "constant"})
        solver = SOLVERS[model.solver](model, int(rng.integers(2**31)))
        process = solver.adapted(Process.of(model, warp, rows))
        betas = process.trend_names(rows.encoding)
        known = Parameters(process.parameters() + [Parameter(name, 0.0) for name in betas])
        known = truth.applied(model.configured(known), rng)
        offset, scaling = process.scales.coefficients()
        beta = np.linalg.solve(scaling, [known.by_name[name].value for name in betas] - offset)
        trend = Trend(beta, covariance=np.zeros((len(beta), len(beta))))
        estimate = Estimate(process, known, known.pack(), np.empty((0, 0)), trend)
        return FittedGaussian(rows, solver, Candidate(estimate), details={})

    def _resolved(self, solver: str, data: Dataset, warp: Warp) -> Gaussian:
        """A copy with this `solver`, and with the defaults that depend on it filled in."""
        kind = SOLVERS[solver]
        kind.check(self, data)
        if self.space_time == "advected" and data.time is None:
            raise InputError("model.space_time: advected needs a time; set data.time")
        defaults = kind.defaults(self)
        can_nest = defaults["covariance"] == "matern" and kind.resolves_fine_scales
        if self.scales in ("auto", 2) and not can_nest:
            raise InputError(
                "model.scales needs the matern covariance, and exact or nngp; remove it"
            )
        untuned = can_nest and self.covariance is None and warp.space and warp.shrinkage == "auto"
        scales = self.scales or ("auto" if untuned else 1)
        return self.model_copy(update={"solver": solver, "scales": scales, **defaults})


def _check_trend(observations: Observations) -> None:
    encoding = observations.data.encoding
    terms = ["intercept", *encoding.terms(encoding.covariates)]
    counts = np.bincount(observations.response, minlength=len(encoding.responses))
    for response, count in zip(encoding.responses, counts, strict=True):
        if count < len(terms) + SPARE_ROWS:
            raise InputError(
                f"'{response}' has {count} usable rows, and the model needs at least "
                f"{len(terms) + SPARE_ROWS}; add data or remove covariates"
            )
    for column in np.flatnonzero(observations.redundant_terms()):
        p, term = divmod(column, len(terms))
        raise InputError(
            f"the covariate '{terms[term]}' is constant, or a combination of "
            f"{', '.join(terms[:term])}, where '{encoding.responses[p]}' is observed; "
            "remove it from data.covariates"
        )
