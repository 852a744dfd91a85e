"""What the workflows ask of a model and of a fitted model, and the registry of models."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset, Encoding
from deepspat_cli.errors import InputError
from deepspat_cli.models.decomposition import Decomposition
from deepspat_cli.models.extrapolation import CovariateRanges
from deepspat_cli.models.questions import Columns, OverTime, Risks, Wanted
from deepspat_cli.options import Options, Registry
from deepspat_cli.predictive.law import Law
from deepspat_cli.predictive.sampling_plan import Errors
from deepspat_cli.training.parameters import Parameters
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.options import Warp

Holdout = Literal["rows", "sites", "places", "replicates"]


class Plan(NamedTuple):
    """A model made definite for some data, before anything is computed."""

    model: Model
    warp: Warp
    description: str
    memory: int
    """An estimate of the bytes that the fit's arrays take at their peak."""
    remedy: str = "use less data"
    """What to do if that is more than there is."""
    device_memory: int = 0
    """How much of `memory` lies on the GPU, and not on the host, in a fit that has one."""
    step_work: float = math.inf
    """About how many operations of arithmetic a step of the fit gives its device."""


class Truth(NamedTuple):
    """What a simulation from a spec assumes."""

    parameters: Mapping[str, float]
    spread: float
    """The sd of the raw weights of each layer for which the spec gives none."""

    def applied(self, parameters: Parameters, rng: np.random.Generator) -> Parameters:
        """`parameters`, all held: at these values, or at random where weights are still zero."""
        given = parameters.updated(self.parameters, "simulate.parameters", held=True)
        return Parameters(
            replace(p, held=True)
            if p.reported or np.any(p.value)
            else replace(p, held=True, value=rng.normal(0, self.spread, np.shape(p.value)))
            for p in given.by_name.values()
        )


class Finding(NamedTuple):
    """A sentence or two of a run's verdict. One that is `doubtful` names its cure."""

    text: str
    doubtful: bool

    @classmethod
    def sound(cls, text: str) -> Finding:
        return cls(text, doubtful=False)

    @classmethod
    def doubt(cls, text: str) -> Finding:
        return cls(text, doubtful=True)


def verdict_table(findings: Sequence[Finding]) -> pd.DataFrame:
    return pd.DataFrame(findings, columns=list(Finding._fields))


class ReturnCurve(NamedTuple):
    """One site's return levels, beside its own extremes."""

    site: Array  # [D]
    unit: str
    periods: Array
    levels: Array
    lower: Array
    upper: Array
    observed_periods: Array
    observed: Array


class Assessment(NamedTuple):
    scores: pd.DataFrame
    """A row for each response: `response`, `n` and the model's scores."""
    predictions: Columns | None = None
    """As from `Fitted.predict`, where the model predicts."""


class Breakdown(NamedTuple):
    """A weighted mean over N rows, and where it comes from."""

    average: Columns
    """As from `Fitted.average`."""
    parts: Array
    """[N, P]: each row's weight times its prediction. Their sum is the mean."""
    extrapolated: Array  # [N]
    centre_errors: Array | None = None
    """[P, draws, D]: draws of the centre of gravity, less that of the `parts`."""


class Model(Options):
    """A kind of model. Its fields are the keys of the spec's `model` section."""

    takes_censored: ClassVar[bool] = False
    """Whether it heeds `Dataset.censoring`. If not, censored values are refused."""

    type: str
    anisotropy: bool = True
    """Fit a linear map after the warp."""
    init: dict[str, float] = {}
    """Starting values, by the names and in the units of parameters.parquet."""
    fixed: dict[str, float] = {}
    """Values that are held, likewise."""

    def variance_covariates(self) -> list[str]:
        """The columns that the reader should put in `Dataset.variance_covariates`."""
        return []

    def holdouts(self, data: Dataset) -> list[Holdout]:
        """What validation can hold out, the default first."""
        always: list[Holdout] = ["rows", "sites", "places"]
        return always if data.replicate is None else [*always, "replicates"]

    def check_values(self, data: Dataset) -> None:
        """Refuse observations that the model rules out, be they to fit or to score."""
        if effort := data.encoding.effort:
            raise InputError(
                f"data.{effort.key} does not go with model.type: {self.type}; remove it"
            )
        self.refuse_groups(data)

    def refuse_groups(self, data: Dataset) -> None:
        """For a model that has no random intercepts."""
        if data.encoding.groups:
            raise InputError(
                f"data.groups does not go with model.type: {self.type}, which has no random "
                "intercepts; remove it, or set model.type to gaussian"
            )

    def is_swayed_by_wild_values(self) -> bool:
        """Whether its law has so light a tail that one such value distorts all of a fit."""
        return False

    def with_side_effects(self, advice: str, data: Dataset, warp: Warp) -> str:
        """`advice` to change the spec of this unplanned model, with all else that it then needs."""
        return advice

    def why_not_sharded(self) -> str | None:
        """If workers cannot share a planned model's objective: the reason, and any cure."""
        return f"model.type: {self.type} is fitted in one piece"

    def spares_a_cluster(self, given: Model) -> bool:
        """Whether the plan for the `given` model found a way that is faster than shards are."""
        return False

    def needs_a_box(self) -> str | None:
        """The key, with its value, that keeps it off the sphere. None if it can use that too."""
        return f"model.type: {self.type}"

    def prepare(self, data: Dataset) -> Dataset:
        """The rows to split, fit and score, given the rows that were read."""
        return data

    @abstractmethod
    def plan(self, data: Dataset, warp: Warp) -> Plan:
        """Fill in the defaults, or refuse the data, without using TensorFlow."""

    @abstractmethod
    def fit(self, data: Dataset, warp: Warp, trainer: Trainer, seed: int) -> Fitted:
        """Fit a planned model. The same arguments must lead to the same calls of `trainer`."""

    @abstractmethod
    def restore(
        self, encoding: Encoding, warp: Warp, arrays: Columns, details: dict[str, Any]
    ) -> Fitted:
        """The fitted model that had these `Fitted.arrays()` and `Fitted.details`."""

    @abstractmethod
    def assume(self, rows: Dataset, warp: Warp, truth: Truth, rng: np.random.Generator) -> Fitted:
        """The model with known parameters on the domain of `rows`, to simulate from."""

    def configured(self, parameters: Parameters) -> Parameters:
        """`parameters` with this model's `init` and `fixed` values."""
        started = parameters.updated(self.init, "model.init", held=False)
        return started.updated(self.fixed, "model.fixed", held=True)


class Fitted(ABC):
    """A model with values for all its parameters."""

    predicts: ClassVar[bool]
    """Whether `predict` gives values of the process, or only facts about each place."""

    is_coarse: bool = False
    """Whether a basis limits the detail that it can follow, as with the frk solver."""

    measure: str = "correlation"
    """The name of what `dependence` gives."""

    level: float | None = None
    """The quantile at which that is measured, if any."""

    mapped_field: str | None = None
    """Where it has several fields, the one that `warp` and `dependence` describe."""

    data: Dataset
    """The training rows."""
    encoding: Encoding
    sites: Array
    """[S, D]: the distinct training sites."""
    times: Array | None = None
    """The distinct training times, where the process depends on time."""
    details: dict[str, Any]
    """Facts for run.json, in JSON's types: `objective`, `converged` and, where the model chose
    something for itself, `selection`, a mapping from each choice to its outcome."""

    @abstractmethod
    def arrays(self) -> Columns:
        """The numeric arrays from which `Model.restore` rebuilds this object."""

    @abstractmethod
    def parameters(self) -> pd.DataFrame:
        """`name, estimate, std_error`, in the data's units."""

    @abstractmethod
    def warp(self, coords: Array, response: int = 0) -> Array:
        """[N, D]: where the warp takes `coords` [N, D], in the units of the range."""

    @abstractmethod
    def predict(self, rows: Dataset, cross_covariance: bool = False) -> Columns:
        """The columns of a prediction table, each [N, P], `extrapolated` among them."""

    @abstractmethod
    def assess(self, held_out: Dataset, noise_free: bool = False) -> Assessment:
        """Score the model on data that it has not seen, which may be `noise_free` truths."""

    @abstractmethod
    def dependence(self, reference: Array, coords: Array) -> Columns:
        """Maps of the dependence between the site `reference` [D] and `coords` [N, D].

        The first is the measure itself, and `<name>_sd` is its standard deviation. Each is [N],
        or [P, P, N] for the response at the reference and the response on the map.
        """

    @abstractmethod
    def simulate(
        self, rows: Dataset, draws: int, rng: np.random.Generator, conditional: bool
    ) -> Columns:
        """Output columns by name, each [draws, N]."""

    def given(self, data: Dataset) -> Fitted:
        """The model with the same parameters, and with `data` observed too."""
        raise InputError("this model cannot take further observations; leave out --given")

    def average(self, rows: Dataset, weights: Array) -> Columns:
        """[P] each: `mean, sd, lower, upper` of the process's mean over `rows`, whose `weights` sum
        to one, and their `share_extrapolated`."""
        raise InputError("this model cannot average over polygons; leave out --areas")

    def breakdown(self, rows: Dataset, weights: Array, places: Array) -> Breakdown:
        """`average`, with what a total needs beside it. The rows have one unit of effort each.

        places: [N, D], in the coordinates in which the centre of gravity is taken.
        """
        average, each = self.average(rows, weights), self.predict(rows)
        return Breakdown(average, weights[:, None] * each["mean"], each["extrapolated"][:, 0])

    def means_over_time(
        self, rows: Dataset, groups: Array, weights: Array, asked: OverTime
    ) -> Columns:
        """[G, P] each: the columns of `asked` for the weighted mean of each group of `rows`, and
        the `share_extrapolated` of its weight.

        groups: [N], which has every number from 0 to G - 1. A group is one place, or one area, at
            some times.
        weights: [N], positive. Only their ratios within a group matter, and counts of times do not
            use them.
        """
        raise InputError("this model cannot average over time; leave out --over")

    def errors(self, rows: Dataset) -> Errors:
        """Of the predictions at some thousands of `rows`, which are of one replicate."""
        raise InputError("this model has no covariance of its errors, which design needs")

    def risks(self) -> Risks:
        raise InputError(
            "--contrast and --joint are for models of extremes; leave them out or, to compare "
            "values of a covariate, give both to --covariate"
        )

    def at_level(self, level: float) -> Fitted:
        """The model whose `dependence` is chi(u) at this quantile."""
        raise InputError("--level is for models of extremes; leave it out")

    def target_encoding(self, conditional: bool) -> Encoding | None:
        """The columns of the rows to predict or to draw at. None if their places are enough."""
        return self.encoding

    def own_rows(self, conditional: bool) -> Dataset:
        """Where to draw if the user does not say."""
        return self.data

    def findings(self) -> list[Finding]:
        """The outcome of the model's own checks."""
        return []

    @cached_property
    def covariate_ranges(self) -> CovariateRanges:
        return CovariateRanges(self.data)

    def covariate_tables(self) -> dict[str, pd.DataFrame]:
        """`effects` and `importance`, as far as the model has them."""
        return {}

    @cached_property
    def decomposition(self) -> Decomposition | None:
        """Where the process has components beside its field."""
        return None

    @cached_property
    def chi_by_level(self) -> pd.DataFrame | None:
        """For extremes: the mean chi(u) of the data and of the model, at each `level`."""
        return None

    def doubts_about(self, results: Columns) -> list[str]:
        """What to warn of in `results` [N, P] from `predict`, or from `average`."""
        return []

    def law(self, rows: Dataset) -> Law | None:
        """The predictive law at `rows`, where the model has one."""
        return None

    def predict_wanted(self, rows: Dataset, wanted: Wanted) -> Columns:
        """As `predict`, with any columns that need the whole law."""
        columns = self.predict(rows, wanted.cross_covariance)
        if not (wanted.quantiles or wanted.exceed):
            return columns
        if (law := self.law(rows)) is None:
            raise InputError("this model has no law for --quantiles and --exceed; leave them out")
        return columns | wanted.columns(law, self.encoding.responses)

    def warp_time(self, times: Array) -> Array:
        return times

    def tables(self) -> dict[str, pd.DataFrame]:
        """Further tables for the run folder, by name.

        Columns named as the coordinates, with or without `_1` and `_2`, hold `Dataset.coords`.
        Those of the sphere are one too many, so there they hold the user's degrees.
        """
        return {}

    def empirical_dependence(self, site: int) -> Array | None:
        """[S]: the data's own estimate of `dependence` about one of `sites`, if there is one."""
        return None

    def dependence_curve(self, distances: Array) -> Array | None:
        """The measure of `dependence` at warped `distances`, where pairs are compared with it."""
        return None

    def semivariances(self, response: int) -> pd.DataFrame | None:
        """For pairs of rows: `empirical`, `fitted`, and a `distance` and any `direction`, which
        are also given after the warp, as `warped_distance` and `warped_direction`."""
        return None

    def return_curves(self, sites: Sequence[int]) -> list[ReturnCurve]:
        """At some of `sites`, where the model has margins of extremes."""
        return []

    def standard_deviation(self, rows: Dataset) -> Array | None:
        """[N, P]: the standard deviation of the process, where it has one."""
        return None


MODELS = Registry[Model]("deepspat.models", default="gaussian")
AnyModel = Annotated[Model, MODELS]
