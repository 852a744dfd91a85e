"""The Gaussian model: its defaults, its refusals, and how it is put together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import field_validator

from deepspat_cli.data.dataset import Dataset, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.families import FAMILIES
from deepspat_cli.models.base import MODELS, Columns, Fitted, Model, Plan, Truth
from deepspat_cli.models.defaults import default_warp
from deepspat_cli.models.gaussian import fitting, responses, time_keys
from deepspat_cli.models.gaussian.candidate import Candidate, within
from deepspat_cli.models.gaussian.covariates import learning, storage
from deepspat_cli.models.gaussian.covariates.refusals import check as check_trend
from deepspat_cli.models.gaussian.fitted import FittedGaussian
from deepspat_cli.models.gaussian.hurdle import model as hurdle
from deepspat_cli.models.gaussian.hurdle.refusals import check_values as check_hurdle
from deepspat_cli.models.gaussian.inference.estimate import Estimate
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.laplace import refusals
from deepspat_cli.models.gaussian.laplace.family import FamilyData
from deepspat_cli.models.gaussian.laplace.kriging import LATENT_SOLVERS, LatentExact
from deepspat_cli.models.gaussian.laplace.process import LatentProcess
from deepspat_cli.models.gaussian.mean import groups
from deepspat_cli.models.gaussian.mean.learnt import NOTHING, LearntTrend
from deepspat_cli.models.gaussian.normal import NormalData
from deepspat_cli.models.gaussian.observation_model import ObservationModel, Task
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import NETWORK, UNSHRUNK, GaussianOptions
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.models.gaussian.selection.blend import Blend
from deepspat_cli.models.gaussian.solvers import SOLVERS, Exact, Network
from deepspat_cli.models.gaussian.solvers.solver import Solver
from deepspat_cli.models.gaussian.stations.network_data import NetworkData
from deepspat_cli.options import suggest
from deepspat_cli.predictive.curves import Power
from deepspat_cli.predictive.transform import Span, Transform
from deepspat_cli.training.checkpoint import ORDER_FREE
from deepspat_cli.training.parameters import Parameter, Parameters
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Stack, Warp

BYTES_PER_ROW = 500
"""For the data and the features."""
BYTES_PER_WARPED_ROW = 1500
"""With the backward pass through a warp or a variance field."""
TUNING_KEYS = (
    "warp.space",
    "warp.shrinkage",
    "model.covariance",
    "model.init",
    "model.fixed",
    "data.error_sd",
)
"""Those by which a spec leaves the default model, and gets only what it asks for."""


@MODELS.register
class Gaussian(GaussianOptions):
    """A Gaussian process with a trend, fitted by restricted maximum likelihood or, beneath a
    family, by Laplace's approximation."""

    @field_validator("solver")
    @classmethod
    def _a_known_solver(cls, name: str) -> str:
        if name not in (known := ["auto", *SOLVERS.classes]):
            raise ValueError(f"unknown solver '{name}'; {suggest(name, known)}")
        return name

    def check_values(self, data: Dataset) -> None:
        if self.is_hurdle:
            check_hurdle(self, data)
            return
        refusals.check_keys(self, data)
        if self.law:
            refusals.check_values(self.law, data)

    def plan(self, data: Dataset, warp: Warp) -> Plan:
        if data.partner is not None:
            raise InputError("data.layout: pairs suits only extremes; set model.type or the layout")
        if self.is_hurdle:
            return hurdle.plan(self, data, warp)
        self.check_values(data)
        groups.check(data)
        of_groups = groups.memory(data)
        stated_time, warp, solvers = warp.time, default_warp(warp, data), _solvers(self)
        model = self._resolved(_first_solver(self).name, data, warp)
        guess = learning.first_guess(model.trend, data)
        process = Process.of(model, warp, data, guess)
        _check_names(process.extended(process.parts))
        observations = process.observed(data)
        check_trend(model.trend, observations)
        if self.law:
            refusals.check_overlap(self.law, observations)
        responses.check(model, data)
        observations = observations.under(responses.bounded(model, data))
        if self.solver == "auto":
            model = self._resolved(_best_solver(model, observations, stated_time), data, warp)
        if (solver := model.solver) == NETWORK:
            warp = _with_unwarped_time(warp, stated_time)
        model.configured(Parameters(model._process(warp, data, guess).parameters()))
        description = f"Gaussian process, {model.covariance} covariance, {solver} solver"
        if self.law:
            link = {"auto": "log or softplus"}.get(
                str(model.link), model.link or self.law.link.name
            )
            description = f"{self.family} family, {link} link; {description}"
        if self.solver == "auto":
            description += f" (chosen for {observations.size:,} observations)"
        plain = not (warp.space or warp.align or model.variance_field.smooth)
        memory = (BYTES_PER_ROW if plain else BYTES_PER_WARPED_ROW) * observations.size
        memory += of_groups + learning.memory(model.trend, observations.size)
        memory += solvers[solver].memory(model, observations)
        on_device = solvers[solver].device_memory(model, observations)
        work = solvers[solver].step_work(model, observations)
        return Plan(model, warp, description, memory, solvers[solver].remedy, on_device, work)

    def fit(self, data: Dataset, warp: Warp, trainer: Trainer, seed: int) -> Fitted:
        if self.is_hurdle:
            return hurdle.fit(self, data, warp, trainer, seed)
        if trainer.begun_by >= ORDER_FREE:
            data = data.sorted()
        solver = _solvers(self)[self.solver](self, seed)
        trend = storage.noted(trainer, lambda: learning.learnt(self.trend, data, seed))
        full = FeatureMap(self._process(warp, data, trend), self.configured)
        observations = full.process.observed(data)
        return fitting.fit(self._data_model, Task(full, solver, observations, warp, trainer))

    def is_swayed_by_wild_values(self) -> bool:
        return self.family is None

    def with_side_effects(self, advice: str, data: Dataset, warp: Warp) -> str:
        ends_default = self.defaults is None and any(key in advice for key in TUNING_KEYS)
        if ends_default and self._is_default(data, warp):
            return f"{advice} Add `model.defaults: keep`, or that turns off the other defaults."
        return advice

    def why_not_sharded(self) -> str | None:
        if self.family:
            return f"model.family: {self.family} is fitted in one piece"
        if SOLVERS.classes[self.solver].shardable:
            return None
        return f"the {self.solver} solver works in one piece, unlike `model.solver: nngp`"

    def spares_a_cluster(self, given: Model) -> bool:
        return self.solver == NETWORK and isinstance(given, Gaussian) and given.solver == "auto"

    def needs_a_box(self) -> str | None:
        return f"model.solver: {self.solver}" if _first_solver(self).needs_a_box else None

    def restore(
        self, encoding: Encoding, warp: Warp, arrays: Columns, details: dict[str, Any]
    ) -> Fitted:
        if self.is_hurdle:
            return hurdle.restore(self, encoding, warp, arrays, details)
        data = Dataset.from_arrays(encoding, arrays)
        solver = _solvers(self)[self.solver](self, details["seed"])
        full = solver.adapted(self._process(warp, data, storage.restored(arrays)))
        if isinstance(full, LatentProcess):
            full = replace(full, family=FAMILIES.build(details["suited_family"]))
        candidates = [
            Candidate.restore(full, solver, data, facts, within(f"candidate.{number}", arrays))
            for number, facts in enumerate(details["candidates"])
        ]
        blend = Blend(**{name: np.array(table) for name, table in details["blend"].items()})
        return FittedGaussian(self._data_model, candidates, blend, details)

    def assume(self, rows: Dataset, warp: Warp, truth: Truth, rng: np.random.Generator) -> Fitted:
        if self.is_hurdle:
            return hurdle.assume(self, rows, warp, truth, rng)
        refusals.check_keys(self, rows)
        warp = default_warp(warp.with_defaults(), rows)
        model = self._resolved(_first_solver(self).name, rows, warp)
        if self.periods and model.components == "auto":
            raise InputError(
                "model.period has no data to size its cycle by; to simulate from a spec, list "
                "`seasonal` and `field` in model.components"
            )
        if model.trend in ("smooth", "forest"):
            raise InputError(
                f"model.trend: {model.trend} has to be fitted; to simulate from a spec, remove it"
            )
        if model.solver == NETWORK:
            warp = warp.model_copy(update={"time": []})
        # With no data to choose by, `auto` leaves each part out.
        plain = {"variance": "constant", "zonal_trend": "none"}
        plain |= {key: part.off for key, part in self.default_parts().items()}
        model = model.model_copy(
            update={key: off for key, off in plain.items() if getattr(model, key) == "auto"}
        )
        solver = _solvers(self)[model.solver](model, int(rng.integers(2**31)))
        process = solver.adapted(model._process(warp, rows))
        if isinstance(process, LatentProcess) and self.law:  # not suited to any values of `rows`
            process = replace(
                process, family=self.law.model_copy(update={"knee": process.family.knee})
            )
        betas = process.trend_names
        known = Parameters(process.parameters() + [Parameter(name, 0.0) for name in betas])
        known = truth.applied(model.configured(known), rng)
        offset, scaling = process.mean.in_data_units(process.scales.values)
        beta = np.linalg.solve(scaling, [known.by_name[name].value for name in betas] - offset)
        precision = process.mean.penalty(known.constrain(known.pack())).numpy()
        beta[precision > 0] += rng.normal(0, precision[precision > 0] ** -0.5)
        trend = Trend(beta, covariance=np.zeros((len(beta), len(beta))))
        estimate = Estimate(process, known, known.pack(), np.empty((0, 0)), trend)
        transforms = [model._known_transform(linear) for linear in process.scales.transforms()]
        candidate = Candidate(estimate, solver, process.everywhere(rows).under(transforms))
        return FittedGaussian(
            self._data_model, [candidate], Blend.of_one(np.ones(len(transforms))), {}
        )

    def _process(self, warp: Warp, data: Dataset, learnt: LearntTrend = NOTHING) -> Process:
        return (LatentProcess.beneath if self.family else Process.of)(self, warp, data, learnt)

    @property
    def _data_model(self) -> ObservationModel:
        if self.solver == NETWORK:
            return NetworkData()
        return FamilyData() if self.family else NormalData()

    def _known_transform(self, linear: Transform) -> Transform:
        """Under `log` the parameters are those of the response's logarithm."""
        bounds = self.stated_bounds
        if self.transform == "none":
            return replace(linear, edges=bounds, bounds=bounds)
        if self.transform != "log":
            raise InputError(
                f"model.transform: {self.transform} has to be fitted; to simulate from a spec, "
                "set it to log or none"
            )
        edges = bounds._replace(low=bounds.low if bounds.low > 0 else np.finfo(float).tiny)
        bounds = Span(max(bounds.low, 0.0), bounds.high)
        return replace(linear, curve=Power(0.0, shift=0.0, unit=1.0), edges=edges, bounds=bounds)

    def _is_untuned(self, warp: Warp) -> bool:
        """Whether the spec leaves the covariance and the warp to be chosen."""
        is_chosen = bool(warp.space) and warp.shrinkage == "auto"
        return is_chosen and self.covariance is None and _first_solver(self).resolves_fine_scales

    def _is_default(self, data: Dataset, warp: Warp) -> bool:
        return self._is_untuned(warp) and not (self.init or self.fixed or data.error_sd is not None)

    def _resolved(self, solver: str, data: Dataset, warp: Warp) -> Gaussian:
        """A copy with this `solver`, and with the defaults that depend on it filled in."""
        kind = SOLVERS.classes[solver]
        kind.check(self, data)
        if self.space_time == "advected" and data.time is None:
            raise InputError("model.space_time: advected needs a time; set data.time")
        if self.site_effect == "fitted" and data.time is None and len(data.encoding.coords) < 3:
            raise InputError(
                "model.site_effect needs stations through time, or profiles through a third "
                "coordinate; set data.time, or remove it"
            )
        if self.zonal_trend == "auto" and not data.encoding.sphere:
            raise InputError(
                "model.zonal_trend is for the sphere; set warp.domain: sphere, or remove it"
            )
        defaults = kind.defaults(self)
        can_nest = defaults["covariance"] == "matern" and kind.resolves_fine_scales
        if self.scales in ("auto", 2) and not can_nest:
            raise InputError(
                "model.scales needs the matern covariance, and exact or nngp; remove it"
            )
        is_kept = self.defaults == "keep"
        scales = self.scales or ("auto" if can_nest and (is_kept or self._is_untuned(warp)) else 1)
        default_model = kind.resolves_fine_scales and (is_kept or self._is_default(data, warp))
        for key, part in self.default_parts().items():
            is_on = default_model and not (self.family and key in refusals.FOR_NORMAL_DATA)
            defaults[key] = getattr(self, key) or (part.on if is_on else part.off)
        keys: dict[str, Any] = {"solver": solver, "scales": scales, "defaults": None, **defaults}
        keys |= time_keys.resolved(self, data, default_model)
        if not (self.law and self.law.link.mean_gain):
            keys |= {"link": self.link, "totals": self.totals}
        if not data.covariates.shape[1]:
            keys["trend"] = UNSHRUNK
        suits_zonal = data.encoding.sphere and not (data.encoding.covariates or self.family)
        if default_model and suits_zonal and self.zonal_trend is None:
            keys["zonal_trend"] = "auto"
        if self.law and self.law.link.mean_gain and self.variance == "auto":
            keys["variance"] = "constant"  # an error in the sd would multiply the mean
        return self.model_copy(update=keys)


def _first_solver(model: GaussianOptions) -> type[Solver]:
    """`auto` is exact until the data prove too many."""
    return SOLVERS.classes.get(model.solver, Exact)


def _best_solver(model: GaussianOptions, observations: Observations, time: Stack | None) -> str:
    """time: the layers of the warp of time, if the spec states any."""
    if model.has_components and not time and Network.suits(model, observations):
        return NETWORK
    exact = LatentExact if model.family else Exact
    return "exact" if exact.is_affordable(observations) else "nngp"


def _with_unwarped_time(warp: Warp, stated: Stack | None) -> Warp:
    if stated:
        raise InputError("model.solver: network does not take warp.time; use nngp or exact")
    return warp.model_copy(update={"time": []})


def _solvers(model: GaussianOptions) -> Mapping[str, type[Solver]]:
    return LATENT_SOLVERS if model.family else SOLVERS.classes


def _check_names(process: Process) -> None:
    names = Counter([*(parameter.name for parameter in process.parameters()), *process.trend_names])
    for name in (name for name, count in names.items() if count > 1):
        raise InputError(
            f"two parts of the model have a parameter called '{name}'; rename the column that it "
            "is named after, or remove one entry of model.components or model.terms"
        )
