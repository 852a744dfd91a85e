"""The Gaussian model: its defaults, its refusals, and how it is put together."""

from __future__ import annotations

from typing import Any

import numpy as np

from deepspat_cli.data.dataset import Dataset, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.models.base import MODELS, Columns, Plan, Truth
from deepspat_cli.models.defaults import default_warp
from deepspat_cli.models.gaussian import fitting
from deepspat_cli.models.gaussian.exact import Exact
from deepspat_cli.models.gaussian.fitted import FittedGaussian
from deepspat_cli.models.gaussian.fitting import Estimate
from deepspat_cli.models.gaussian.frk import FixedRank
from deepspat_cli.models.gaussian.nngp import NearestNeighbours
from deepspat_cli.models.gaussian.observations import Observations, Scales
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.panels import panels
from deepspat_cli.models.gaussian.process import Process
from deepspat_cli.models.gaussian.solver import Solver
from deepspat_cli.training.parameters import Parameter, Parameters
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Warp

SOLVERS: dict[str, type[Solver]] = {"exact": Exact, "nngp": NearestNeighbours, "frk": FixedRank}
EXACT_UP_TO = 3000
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
        model = self._resolved(self._solver_for(observations), data, warp)
        model.configured(Parameters(model._assemble(data, warp, 0)[0].parameters()))
        memory = SOLVERS[model.solver].memory(model, observations)
        description = f"Gaussian process, {model.covariance} covariance, {model.solver} solver"
        if self.solver == "auto":
            description += f" (chosen for {observations.size:,} observations)"
        remedy = "set model.solver to nngp" if model.solver == "exact" else "use less data"
        return Plan(model, warp, description, memory + BYTES_PER_ROW * observations.size, remedy)

    def fit(self, data: Dataset, warp: Warp, trainer: Trainer, seed: int) -> FittedGaussian:
        process, solver = self._assemble(data, warp, seed)
        observations = process.scales.observed(data)
        estimate = fitting.estimate(process, solver, observations, warp, trainer)
        return FittedGaussian(data, solver, estimate)

    def restore(
        self, encoding: Encoding, warp: Warp, arrays: Columns, details: dict[str, Any]
    ) -> FittedGaussian:
        data = Dataset.from_arrays(encoding, arrays)
        process, solver = self._assemble(data, warp, details["seed"])
        process = process.keeping(details["weights"]).with_scales(details["scales"])
        parameters = self.configured(Parameters(process.parameters()))
        raw = parameters.pack({name: arrays[f"raw.{name}"] for name in parameters.names})
        fitted = {name: arrays[name] for name in ("covariance", "beta", "beta_covariance")}
        estimate = Estimate(process, parameters, raw, **fitted, details=details)
        return FittedGaussian(data, solver, estimate)

    def assume(
        self, rows: Dataset, warp: Warp, truth: Truth, rng: np.random.Generator
    ) -> FittedGaussian:
        warp = default_warp(warp.with_defaults(), rows)
        model = self._resolved("exact" if self.solver == "auto" else self.solver, rows, warp)
        if model.variance == "auto":
            model = model.model_copy(update={"variance": "constant"})
        process, solver = model._assemble(rows, warp, int(rng.integers(2**31)))
        terms = ["intercept", *rows.encoding.terms(rows.encoding.covariates)]
        betas = [f"beta{suffix}.{term}" for suffix in process.suffixes for term in terms]
        known = Parameters(process.parameters() + [Parameter(name, 0.0) for name in betas])
        known = truth.applied(model.configured(known), rng)
        offset, scaling = process.scales.coefficients()
        beta = np.linalg.solve(scaling, [known.by_name[name].value for name in betas] - offset)
        details = {"jitter": 0.0, "inflation": 1.0}
        certain = np.zeros((len(beta), len(beta)))
        estimate = Estimate(process, known, known.pack(), np.empty((0, 0)), beta, certain, details)
        return FittedGaussian(rows, solver, estimate)

    def _solver_for(self, observations: Observations) -> str:
        if self.solver != "auto":
            return self.solver
        if np.bincount(observations.replicate).max() > EXACT_UP_TO:
            return "nngp"
        sizes = np.array([len(panel.rows) for panel in panels(observations)], dtype=float)
        affordable = len(sizes) * sizes.max() ** 2 <= EXACT_UP_TO**2 and len(sizes) <= 100
        return "exact" if affordable else "nngp"

    def _resolved(self, solver: str, data: Dataset, warp: Warp) -> Gaussian:
        SOLVERS[solver].check(self, data)
        if self.space_time == "advected" and data.time is None:
            raise InputError("model.space_time: advected needs a time; set data.time")
        defaults = SOLVERS[solver].defaults(self)
        matern = defaults["covariance"] == "matern" and solver != "frk"
        if self.scales in ("auto", 2) and not matern:
            raise InputError(
                "model.scales needs the matern covariance, and exact or nngp; remove it"
            )
        untuned = matern and self.covariance is None and warp.space and warp.shrinkage == "auto"
        scales = self.scales or ("auto" if untuned else 1)
        return self.model_copy(update={"solver": solver, "scales": scales, **defaults})

    def _assemble(self, data: Dataset, warp: Warp, seed: int) -> tuple[Process, Solver]:
        kind = SOLVERS[self.solver]
        process = Process.of(self, warp, data, kind.knots(self, data.coords.shape[1]))
        return process, kind(self, process.kernel, seed)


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
