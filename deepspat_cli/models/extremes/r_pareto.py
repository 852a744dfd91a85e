"""The Brown-Resnick r-Pareto process, for the events whose risk r exceeds a threshold."""

from __future__ import annotations

from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from deepspat_cli.backend import Tensor, tf
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array, Dataset, Encoding, distinct
from deepspat_cli.errors import InputError
from deepspat_cli.geometry.projection import to_model_coords, to_user_coords
from deepspat_cli.models.base import MODELS
from deepspat_cli.models.extremes import simulation
from deepspat_cli.models.extremes.fitted import FittedExtremes
from deepspat_cli.models.extremes.model import Extremes
from deepspat_cli.models.extremes.pairs import Madogram, Pairs
from deepspat_cli.models.extremes.sample import Sample
from deepspat_cli.models.extremes.score_matching import ScoreMatching

LEAST_EVENTS = 10
QUANTILE = 0.95
SMOOTH_MAX = 20.0
"""Score matching needs a derivative, so it takes the norm of this order for the maximum."""


@MODELS.register
class RPareto(Extremes):
    """Exceedances of data with unit Pareto margins, P(X > x) = 1 / x."""

    measure: ClassVar[str] = "exceedance_probability"

    type: Literal["r_pareto"] = "r_pareto"
    method: Literal["wls", "score_matching"] | None = None
    """Left out, score_matching."""
    risk: Literal["max", "sum", "site"] = "sum"
    site: list[float] | NonNegativeInt | None = None
    """For the site risk: coordinates, to which the nearest site is taken, or a site's place in
    the file, from 0. Left out, the site nearest the middle."""
    threshold_quantile: float | None = Field(None, ge=0, lt=1)
    """The quantile of the risk that events exceed. Left out, 0.95."""
    threshold: PositiveFloat | None = None
    """Or the risk that they exceed, on the unit Pareto scale."""
    weight: Literal["linear", "log"] = "linear"
    """score_matching: the weight is z, or log(1 + z), times 1 - exp(1 - r(z))."""
    exceedance_quantile: float | None = Field(None, gt=0, lt=1)
    """Count conditional exceedances of this marginal quantile. Left out, their limit for high
    quantiles is taken from the shapes of the events, which has no bias from the choice of risk."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.threshold is not None and self.threshold_quantile is not None:
            raise ValueError("give threshold or threshold_quantile, not both")
        if self.pair_fraction and self.method != "wls":
            raise ValueError("pair_fraction goes with `method: wls`; score matching has no pairs")
        return self

    def resolved(self, data: Dataset) -> RPareto:
        filled: dict[str, object] = {}
        if self.method is None:
            filled["method"] = "score_matching" if data.partner is None else "wls"
        if self.threshold is None and self.threshold_quantile is None:
            filled["threshold_quantile"] = QUANTILE
        if self.risk == "site":
            filled["site"] = to_user_coords(self._site_among(data)[None], data.encoding)[0].tolist()
        return self.model_copy(update=filled)

    def as_measure(self, coefficients: Array) -> Array:
        return 2 - coefficients

    def standard(self, survival: Array) -> Array:
        return 1 / survival

    def survival(self, standard: Array) -> Array:
        return 1 / standard

    def events(self, standard: Array, sites: Array, encoding: Encoding) -> tuple[Array, float]:
        risks = _risk(standard, *self._norm(sites, encoding))
        threshold = self.threshold or np.quantile(risks[risks > 0], self.threshold_quantile or 0)
        extreme = risks >= threshold if self.threshold else risks > threshold
        if extreme.sum() < LEAST_EVENTS:
            raise InputError(
                f"there are too few exceedances: {extreme.sum()} of {len(risks):,} replicates "
                f"have a risk above {threshold:.4g}, and a fit needs {LEAST_EVENTS}; "
                "lower model.threshold_quantile or model.threshold"
            )
        return extreme, float(threshold)

    def madogram(self, sample: Sample) -> Madogram:
        """An event of shape z / r(z) exceeds a high level at a site in proportion to its share."""
        z = sample.values
        if self.exceedance_quantile:
            exceeds = z * sample.threshold >= 1 / (1 - self.exceedance_quantile)
            return Madogram(np.where(np.isnan(z), np.nan, exceeds), shares=True)
        risks = _risk(z, *self._norm(sample.sites, sample.encoding))
        return Madogram(z / risks[:, None], shares=True)

    def criterion(self, sample: Sample, pairs: Pairs, seed: int) -> ScoreMatching:
        return self._score_matching(sample, np.ones(len(sample.sites), dtype=bool))

    def score(self, sample: Sample, fresh: Array, variogram: Semivariogram) -> dict[str, float]:
        criterion = self._score_matching(sample, fresh)
        return {"gradient_score": float(criterion.evaluate(variogram)[0]) / criterion.count}

    def draw(
        self, fitted: FittedExtremes, sites: Array, draws: int, rng: np.random.Generator
    ) -> Array:
        """Events are those of the fitted sites' risk, so these are drawn along with `sites`."""
        everywhere, index = distinct(np.vstack([sites, fitted.sites]))
        over, order = self._norm(fitted.sites, fitted.encoding, exact=True)
        over, gamma = index[len(sites) + over], fitted.semivariogram(everywhere)
        events = simulation.r_pareto(gamma, draws, rng, lambda z: _risk(z, over, order), over)
        return events[:, index[: len(sites)]]

    def _score_matching(self, sample: Sample, counted: Array) -> ScoreMatching:
        over, order = self._norm(sample.sites, sample.encoding)
        order = min(order, SMOOTH_MAX)

        def risk(z: Tensor) -> Tensor:
            z = z * np.isin(np.arange(z.shape[1]), over).astype(float)
            top = tf.stop_gradient(tf.reduce_max(z, 1))
            return top * tf.reduce_sum((z / top[:, None]) ** order, 1) ** (1 / order)

        growth = tf.math.log1p if self.weight == "log" else tf.identity
        return ScoreMatching(sample.values, risk, growth, counted)

    def _norm(self, sites: Array, encoding: Encoding, exact: bool = False) -> tuple[Array, float]:
        """Each risk is a norm: the sites that it is taken over, and its order."""
        if self.risk == "site":
            place = to_model_coords(np.array([self.site]), encoding)
            return np.linalg.norm(sites - place, axis=1).argmin()[None], 1.0
        highest = np.inf if exact or self.method == "wls" else SMOOTH_MAX
        return np.arange(len(sites)), 1.0 if self.risk == "sum" else highest

    def _site_among(self, data: Dataset) -> Array:
        sites = data.coords[np.sort(np.unique(distinct(data.coords)[1], return_index=True)[1])]
        if isinstance(self.site, int):
            if self.site >= len(sites):
                raise InputError(f"model.site is {self.site}; give a number below {len(sites)}")
            return sites[self.site]
        place = sites.mean(axis=0)
        if self.site is not None:
            if len(self.site) != len(place):
                raise InputError(f"model.site: give values of {', '.join(data.encoding.coords)}")
            place = to_model_coords(np.array([self.site]), data.encoding)[0]
        return sites[np.linalg.norm(sites - place, axis=1).argmin()]


def _risk(z: Array, over: Array, order: float) -> Array:
    """[T]: the norm of each row of `z` [T, S], over those of the sites `over` that it observed."""
    z = np.nan_to_num(z[:, over])
    top = z.max(axis=1, keepdims=True).clip(1e-300)
    return top[:, 0] * np.linalg.norm(z / top, order, axis=1)
