"""The Gaussian model's keys in the spec."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, PositiveFloat, field_validator, model_validator

from deepspat_cli.families import FAMILIES, Family
from deepspat_cli.models.base import Model
from deepspat_cli.models.gaussian.components.component import Addition, AnyAddition, BuiltIn
from deepspat_cli.models.gaussian.mean.term import AnyTerm
from deepspat_cli.options import Options, suggest
from deepspat_cli.predictive.transform import UNBOUNDED, Span
from deepspat_cli.warp.options import Shrinkage

NORMAL = "normal"
UNSHRUNK = "unshrunk"
NETWORK = "network"
"""The solver for stations through time."""
HURDLES = {"hurdle_gamma": "gamma", "hurdle_lognormal": "lognormal"}
"""Each with the family of its amount."""
OTHER_NAMES = {
    **{f"delta_{amount}": hurdle for hurdle, amount in HURDLES.items()},
    "gaussian": NORMAL,
    **dict.fromkeys(["bernoulli", "binary", "logistic"], "binomial"),
    **dict.fromkeys(["nb", "negbin", "nbinom", "nbinom2", "nbinomial"], "negative_binomial"),
}
"""Of families in other tools, some of which are spelt most like the wrong one."""
LATENT_NEIGHBORS = 15
"""Beneath a family the neighbours are latent values, which have no noise and so screen better."""


@dataclass(frozen=True)
class ByDefault:
    """Annotates a key that the default model turns on, with its values where it is left out."""

    on: str = "auto"
    """In the default model."""
    off: str = "none"
    """In any other."""


class VarianceField(Options):
    """A standard deviation whose logarithm is linear in covariates and smooth bumps."""

    covariates: list[str] = []
    smooth: bool = False
    """Add smooth basis functions of the coordinates."""
    shrinkage: Shrinkage = "auto"
    """As warp.shrinkage, for the coefficients of the standardised covariates and the bumps."""


class GaussianOptions(Model):
    takes_censored: ClassVar[bool] = True

    type: Literal["gaussian"] = "gaussian"
    family: str | None = None
    """The law of an observation given the field: normal, which it is if left out, poisson,
    negative_binomial, binomial, gamma, lognormal, tweedie, beta or student_t. hurdle_gamma and
    hurdle_lognormal have one field for whether a value is positive, and another for its amount."""
    link: Annotated[Literal["auto", "log", "softplus"] | None, ByDefault(off="log")] = None
    """For a family whose link is the logarithm. `softplus` grows only as a square above the data's
    mean, and `auto` chooses by left-out rows. Left out, it is auto in the default model."""
    totals: Annotated[Literal["matched", "none"] | None, ByDefault(on="matched")] = None
    """For those families too. `matched` scales the predicted means so that left-out ones add up to
    the observed total. Left out, the default model does so."""
    approximation: Literal["auto", "laplace", "propagation"] = "auto"
    """Of a family's likelihood. `auto` is Laplace's, but expectation propagation for 0/1 data and
    wherever Laplace's is found to be far off."""
    solver: str = "auto"
    """exact, nngp, frk or network. `auto` is network for stations through time with components.
    Otherwise it is exact where that costs no more than one matrix of 3,000 observations, in at
    most 100 panels of replicates that were observed alike, and else nngp."""
    covariance: Literal["matern", "exponential"] | None = None
    """Left out: matern, but exponential between the weights of frk."""
    scales: Literal["auto", 1, 2] | None = None
    """2 adds a long-range part to the Matern, and `auto` does so if the data support it.
    Left out: auto where the covariance is left out and the warp is chosen too, and otherwise 1."""
    variance: Literal["auto", "constant", "smooth"] | VarianceField = "auto"
    """`auto` is smooth where the data support that, and otherwise constant."""
    neighbors: int = Field(30, ge=1, le=1000)
    """nngp: how many earlier observations each is conditioned on. Prediction takes more.
    Left out, 15 beneath a family."""
    ordering: Literal["maxmin", "random"] = "maxmin"
    """nngp: the order of the observations."""
    basis: int = Field(400, ge=4, le=10_000)
    """frk: the number of basis functions, rounded to a square in two dimensions."""
    space_time: Literal["separable", "advected"] = "separable"
    """`advected` lets the field drift with a fitted velocity as it decays."""
    transform: Annotated[
        Literal["auto", "none", "log", "boxcox", "flexible"] | None, ByDefault()
    ] = None
    """The increasing map under which each response is Gaussian. `auto` tries `flexible` and none.
    Left out, this key and the five below are on only where the spec leaves the model to the
    defaults: as for `scales`, and with no `init`, `fixed` or `error_sd`."""
    bounds: Annotated[
        Literal["auto", "none"] | tuple[float | None, float | None] | None, ByDefault()
    ] = None
    """The least and greatest possible values. `auto` is [0, null] if no value is negative and
    some are zero, below a limit of detection, or so near zero that a normal law would pass it."""
    site_effect: Annotated[Literal["auto", "none", "fitted"] | None, ByDefault()] = None
    """A lasting offset of each station through time, or of each profile through depth."""
    noise: Annotated[Literal["auto", "constant", "smooth"] | None, ByDefault(off="constant")] = None
    """Whether the nugget varies over space. `auto` is smooth where the data support that."""
    mixture: Annotated[Literal["auto", "none"] | None, ByDefault()] = None
    """`auto` mixes the stationary, warped and transformed models by their left-out scores."""
    uncertainty: Annotated[
        Literal["linearised", "plug_in"] | None, ByDefault("linearised", "plug_in")
    ] = None
    """`linearised` carries the error in all fitted parameters into predictions and maps."""
    zonal_trend: Literal["auto", "none"] | None = None
    """`auto` adds a smooth function of latitude to the trend. Left out, it is on just in the
    default model of normal data on the sphere, with no covariates."""
    components: Annotated[Literal["auto", "none"] | list[AnyAddition] | None, ByDefault()] = None
    """A list from lasting, common, seasonal, field and local, and any that another package
    provides. `auto` keeps those that the data support, and `none` is the field alone.
    Left out, this key and the two below are on in the default model of data that have a time."""
    period: Annotated[
        Literal["auto", "none"] | PositiveFloat | list[PositiveFloat] | None, ByDefault()
    ] = None
    """Of the seasonal cycles, in the time's unit, which for dates is the day. `auto` looks for a
    year, a week and a day, and in times that are plain numbers for any clear cycle."""
    varying: Annotated[Literal["auto", "none"] | list[str] | None, ByDefault()] = None
    """The covariates whose coefficients vary over space or time. `auto` tries the first three."""
    trend: Annotated[
        Literal["auto", "linear", "smooth", "forest", "unshrunk"] | None, ByDefault(off=UNSHRUNK)
    ] = None
    """How the mean depends on `data.covariates`. `linear` is a line whose slopes are shrunk, to
    which `smooth` adds a smooth function of them all, and `forest` a random forest. `auto` mixes
    those that left-out rows support. Left out, it is auto in the default model, and else a line
    that is not shrunk."""
    terms: list[AnyTerm] | None = None
    """Further terms of the mean, which another package provides."""
    defaults: Literal["keep"] | None = None
    """`keep` gives the keys that are left out their values in the default model, even where the
    spec sets the warp, the covariance, `init`, `fixed` or `error_sd`."""

    @model_validator(mode="before")
    @classmethod
    def _fewer_neighbours_beneath_a_family(cls, keys: Any) -> Any:
        is_latent = isinstance(keys, dict) and keys.get("family") not in (None, NORMAL)
        return {"neighbors": LATENT_NEIGHBORS} | keys if is_latent else keys

    @field_validator("family")
    @classmethod
    def _registered(cls, name: str | None) -> str | None:
        """`normal` is the same as none, so that the two have one fingerprint."""
        if name not in (None, *(known := [NORMAL, *FAMILIES.classes, *HURDLES])):
            meant = OTHER_NAMES.get(str(name).lower(), str(name))
            raise ValueError(f"unknown family '{name}'; {suggest(meant, known)}")
        return None if name == NORMAL else name

    @field_validator("components", "terms", mode="before")
    @classmethod
    def _by_name_alone(cls, parts: Any) -> Any:
        if not isinstance(parts, list):
            return parts
        return [{"type": part} if isinstance(part, str) else part for part in parts]

    @field_validator("components")
    @classmethod
    def _with_the_field(cls, parts: Any) -> Any:
        if isinstance(parts, list) and not any(part.type == "field" for part in parts):
            raise ValueError("every model has the component `field`; add it to the list")
        return parts

    @field_validator("bounds")
    @classmethod
    def _in_order(cls, bounds: object) -> object:
        if isinstance(bounds, tuple) and None not in bounds and bounds[0] >= bounds[1]:
            raise ValueError("give the lower bound first, as in [0, 100] or [0, null]")
        return bounds

    @classmethod
    def default_parts(cls) -> dict[str, ByDefault]:
        """The keys that the default model turns on."""
        return {
            key: note
            for key, field in cls.model_fields.items()
            for note in field.metadata
            if isinstance(note, ByDefault)
        }

    @property
    def law(self) -> Family | None:
        """None for normal data. For a hurdle, that of the amount."""
        name = HURDLES.get(str(self.family), self.family)
        return FAMILIES.build({"type": name}) if name else None

    @property
    def is_hurdle(self) -> bool:
        return self.family in HURDLES

    @property
    def additions(self) -> list[Addition]:
        return self.components if isinstance(self.components, list) else []

    @property
    def listed_components(self) -> list[str]:
        return [addition.type for addition in self.additions]

    @property
    def has_components(self) -> bool:
        """Whether it has, or may have, any of the built-in ones beside the field."""
        built_in = {each.type for each in self.additions if isinstance(each, BuiltIn)}
        return self.components == "auto" or len(built_in) > 1

    @property
    def periods(self) -> list[float]:
        """Those that are given as numbers, as a plan leaves them."""
        if self.period is None or isinstance(self.period, str):
            return []
        return self.period if isinstance(self.period, list) else [self.period]

    @property
    def listed_varying(self) -> list[str]:
        return self.varying if isinstance(self.varying, list) else []

    @property
    def stated_bounds(self) -> Span:
        if not isinstance(self.bounds, tuple):
            return UNBOUNDED
        low, high = self.bounds
        return Span(-math.inf if low is None else low, math.inf if high is None else high)

    @property
    def variance_field(self) -> VarianceField:
        if isinstance(self.variance, VarianceField):
            return self.variance
        return VarianceField(smooth=self.variance != "constant")

    def variance_covariates(self) -> list[str]:
        names = [name for part in self.additions for name in part.covariates()]
        names += [name for term in self.terms or [] for name in term.covariates()]
        return list(dict.fromkeys([*self.variance_field.covariates, *names]))
