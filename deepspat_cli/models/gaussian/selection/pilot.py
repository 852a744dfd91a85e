"""The cheap likelihood on which every choice is made: few neighbours, and at most a subsample."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference import censoring, transforms
from deepspat_cli.models.gaussian.inference.information import information, of_penalty, of_reported
from deepspat_cli.models.gaussian.inference.reml import Likelihood, RestrictedLikelihood, Trend
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.process.field import Field
from deepspat_cli.models.gaussian.responses import CurveFamily
from deepspat_cli.models.gaussian.solvers import vecchia
from deepspat_cli.models.gaussian.solvers.nngp import NearestNeighbours
from deepspat_cli.models.gaussian.solvers.solver import Factoriser, Solver
from deepspat_cli.predictive.transform import Transform
from deepspat_cli.training.checkpoint import ORDER_FREE
from deepspat_cli.training.parameters import Strengths
from deepspat_cli.training.trainer import Curvature, Optimum, Trainer

MOST_ROWS = 20_000
"""Enough to tell what a few hundred weights are worth."""
NEIGHBORS = 15
"""A step then costs a quarter of one with 30, and ends near the same point."""
SMALL, MOST_NEIGHBORS = 1000, 40
"""Fewer rows get as many neighbours as cost the same. With 15, chance in the order of the rows
passes for evidence of a warp, and the seed moves the CRPS by 2%."""
STEPS = 25
"""In a round of fitting the weights. A stationary model, whose steps are cheap, gets twice that."""
PRECONDITIONED_ABOVE = 1000
"""With more rows, the information at a stage's start saves a quarter of its time."""
SCORING_ABOVE = 3000
"""And with more than these, it costs less than the steps that it saves if taken for each."""
LOOSENESS = 10.0
"""A factor on the tolerance, as the last stage does the rest."""
JITTER = 1e-8
"""Keeps a model without a nugget finite at repeated sites."""


class Fit(NamedTuple):
    """A model, and the point that the pilot has reached with it."""

    features: FeatureMap
    raw: Array
    observations: Observations
    loss: float
    """Of the data on their own scale, so that it compares between transforms."""

    def as_start_for(self, other: FeatureMap) -> Array:
        """The raw vector of a related model, with this one's values where they share a name."""
        return other.parameters.pack(self.features.parameters.unpack(self.raw))


class Curvatures(NamedTuple):
    """As the two of an `Information`."""

    expected: Array
    observed: Array


@dataclass(frozen=True)
class Neighbourhood:
    """The pilot's likelihood, with the neighbours that suit the point `raw`."""

    features: FeatureMap
    raw: Array
    observations: Observations
    blocks: Array

    foresight: ClassVar[float] = LOOSENESS
    """As in `Trainer.minimize`."""

    @staticmethod
    def matched(
        features: FeatureMap, raw: Array, observations: Observations, blocks: Array
    ) -> Neighbourhood:
        """With pseudo-observations for any censored rows."""
        near = Neighbourhood(features, raw, observations, blocks)
        if not observations.censoring.any():
            return near
        matched = censoring.matched(observations, near.field, blocks, near.penalty)
        return replace(near, observations=matched)

    @cached_property
    def field(self) -> Field:
        return self.features.at(self.raw, self.observations)

    @cached_property
    def likelihood(self) -> Likelihood:
        factorise = self.factoriser(self.observations.columns)
        return RestrictedLikelihood(self.features, self.observations, factorise)

    @cached_property
    def trend(self) -> Trend:
        return Trend.of(self.gram(self.observations.columns), self.penalty)

    @cached_property
    def beta(self) -> Array:
        return self.trend.beta

    def gram(self, columns: Array) -> Array:
        """[C, C]: of `columns` [N, C], under the inverse of the covariance at `raw`."""
        return self.factoriser(columns)(self.field).gram.numpy()

    def factoriser(self, columns: Array) -> Factoriser:
        return vecchia.factoriser(columns, self.blocks)

    @property
    def penalty(self) -> Tensor:
        return self.observations.penalty(self.features.parameters, self.raw)

    def loss(self) -> float:
        """As `Fit.loss`."""
        return self.likelihood.loss(self.raw) + self.observations.loss_offset()

    def information(self) -> Curvatures:
        rows = information(self.features, self.raw, self.observations, self.blocks, self.beta)
        others = self._beyond_the_features()
        return Curvatures(rows.expected + others, rows.observed + others)

    def preconditioner(self, start: Array) -> Curvature | None:
        """For a fit of the reported parameters."""
        if (rows := self.observations.size) <= PRECONDITIONED_ABOVE:
            return None
        curvature = of_reported(self.features, self.observations, self.blocks)
        return curvature if rows > SCORING_ABOVE else curvature(start)

    def _beyond_the_features(self) -> Array:
        return of_penalty(self.features.parameters, self.raw, self.observations)


@dataclass(frozen=True)
class Pilot:
    observations: Observations
    share: float
    """Of all the rows, that `observations` are."""
    solver: NearestNeighbours
    trainer: Trainer
    neighbourhood: Callable[[FeatureMap, Array, Observations, Array], Neighbourhood]
    """Its likelihood about a point and on some blocks, with pseudo-observations to suit them."""
    order: Array | None = None
    """Of the rows. Losses compare only in one order."""
    prefix: str = ""
    """Of the names of its stages."""

    @classmethod
    def of(
        cls,
        solver: Solver,
        observations: Observations,
        trainer: Trainer,
        neighbourhood: Callable[..., Neighbourhood] = Neighbourhood.matched,
        neighbors: int | None = None,
    ) -> Pilot:
        if (share := min(1.0, MOST_ROWS / observations.size)) < 1:
            observations = observations.take(_subsample(observations, solver.seed))
            observations = observations.with_a_full_trend()
        rows = observations.size if trainer.begun_by >= ORDER_FREE else SMALL
        usual = int(np.clip(round(NEIGHBORS * np.sqrt(SMALL / rows)), NEIGHBORS, MOST_NEIGHBORS))
        cheap = NearestNeighbours.beside(solver, neighbors or usual)
        return cls(observations.jittered(JITTER), share, cheap, trainer, neighbourhood)

    def named(self, prefix: str) -> Pilot:
        return replace(self, prefix=self.prefix + prefix)

    def started(self, fit: Fit) -> Fit:
        """At a better first guess than the parameters' own, if it has one."""
        return fit

    def ordered(self, fit: Fit) -> Pilot:
        """With the order of the rows that suits a `fit`."""

        def order() -> Array:
            return self.solver.order(fit.observations, fit.features.at(fit.raw, fit.observations))

        return replace(self, order=self.trainer.noted("order", order))

    def blocks(self, features: FeatureMap, raw: Array, observations: Observations) -> Array:
        """For the pilot's own rows, or for all, under any transforms."""
        field, order = features.at(raw, observations), self.order
        if order is None or len(order) != observations.size:
            order = self.solver.order(observations, field)
        return self.solver.blocks(observations, field, order)

    def near(self, features: FeatureMap, raw: Array, observations: Observations) -> Neighbourhood:
        search = partial(self.blocks, features, raw, observations)
        is_noted = observations.size <= MOST_ROWS  # or a checkpoint would grow with the data
        blocks = self.trainer.noted("blocks", search) if is_noted else search()
        return self.neighbourhood(features, raw, observations, blocks)

    def loss(self, near: Neighbourhood) -> float:
        return self.trainer.noted("loss", near.loss)

    def transformed(self, near: Neighbourhood, families: Sequence[CurveFamily]) -> Observations:
        """The rows under the transforms that suit the covariance there."""

        def best() -> list[dict[str, Array]]:
            rows = transforms.fitted(near.observations, families, near.gram, near.penalty)
            return [transform.arrays() for transform in rows.transforms]

        stored = self.trainer.noted("transforms", best)
        return near.observations.under([Transform.from_arrays(each) for each in stored])

    def fit_reported(
        self,
        name: str,
        near: Neighbourhood,
        start: Array,
        held: Collection[str] = (),
        steps: int = 2 * STEPS,
    ) -> Fit:
        """With the warp and the variance field held, and any parameters that are `held` too."""
        parameters = near.features.parameters
        optimum = self._minimize(
            name,
            near,
            start,
            free=parameters.reported & ~np.isin(parameters.names, list(held)),
            curvature=None if self.trainer.is_replaying else near.preconditioner(start),
            max_steps=steps,
            foresight=near.foresight,
        )
        loss = optimum.loss + near.observations.loss_offset()
        return Fit(near.features, optimum.raw, near.observations, loss)

    def fit_all(
        self, name: str, near: Neighbourhood, strengths: Strengths, curvature: Array
    ) -> Optimum:
        """The neighbours that suit a strong anisotropy can fail once its group is switched off."""
        start = np.where(np.isinf(near.features.parameters.precision(strengths)), 0.0, near.raw)
        is_moved = (start != near.raw).any()
        if is_moved and not np.isfinite(
            self.trainer.noted("loss", lambda: near.likelihood.loss(start))
        ):
            near = self.near(near.features, start, near.observations)
        return self._minimize(
            name, near, near.raw, strengths=strengths, curvature=curvature, max_steps=STEPS
        )

    def _minimize(self, name: str, near: Neighbourhood, start: Array, **options: Any) -> Optimum:
        def objective(raw: Array) -> tuple[float, Array]:
            """A stage that is finished already never makes the likelihood."""
            return near.likelihood(raw)

        name, parameters = self.prefix + name, near.features.parameters
        return self.trainer.minimize(
            name, objective, parameters, start, search=True, looseness=LOOSENESS, **options
        )


def _subsample(observations: Observations, seed: int) -> Array:
    """Random rows, from as few replicates as will do, so that they stay close together."""
    rng = np.random.default_rng(seed)
    turn = rng.permutation(observations.replicate.max() + 1)[observations.replicate]
    return np.sort(np.lexsort((rng.random(observations.size), turn))[:MOST_ROWS])
