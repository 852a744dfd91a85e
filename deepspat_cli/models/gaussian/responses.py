"""What a response's values allow: their bounds, and the curves that may make them Gaussian."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.errors import InputError, RowsError
from deepspat_cli.models.gaussian import automatic_bounds
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.standard import Scales
from deepspat_cli.predictive.curves import Power, Spline
from deepspat_cli.predictive.transform import UNBOUNDED, Span, Transform

KNOTS = 12
ROUGHNESS = 3.0
"""The precision of the change in the log derivative from one knot to the next. Cross-validation
on real fields is level from 1 to 4, and from 8 to 12 knots."""
EVEN_SHARE = 0.2
"""The knots lie at quantiles, moved this far towards even steps so that ties keep them apart."""
NODES_PER_KNOT = 6
"""The log derivative is linear in asinh y between knots, and in y between these finer nodes."""
LEAST_DISTINCT = 10
"""Fewer different values are classes or small counts, to which no curve can be fitted."""


def bounded(model: GaussianOptions, data: Dataset) -> list[Transform]:
    """For each response, the transform that has its bounds and is straight over its data."""
    transforms = []
    for p, straight in enumerate(Scales.of(data).transforms()):
        edges = Span(float(np.nanmin(data.values[:, p])), float(np.nanmax(data.values[:, p])))
        is_auto = model.bounds == "auto"
        bounds = automatic_bounds.of_response(data, p) if is_auto else model.stated_bounds
        transforms.append(replace(straight, edges=edges, bounds=bounds))
    return transforms


def families(model: GaussianOptions, data: Dataset) -> list[CurveFamily]:
    """For each response, the curves that `model.transform` chooses among."""
    name, each = "flexible" if model.transform == "auto" else model.transform or "none", []
    for straight, column in zip(bounded(model, data), data.values.T, strict=True):
        values = column[np.isfinite(column)]
        too_few = model.transform == "auto" and len(np.unique(values)) < LEAST_DISTINCT
        each.append(CURVE_FAMILIES["none" if too_few else name](straight, values))
    return each


def check(model: GaussianOptions, data: Dataset) -> None:
    """Refuse values that the bounds or the transform rule out."""
    for name, column, straight in zip(
        data.encoding.responses, data.values.T, bounded(model, data), strict=True
    ):
        low, high = straight.bounds
        _refuse(
            (column < low) | (column > high),
            f"'{name}' has a value outside model.bounds; correct it, or widen the bounds",
        )
        if model.transform in ("log", "boxcox"):
            needs = f"model.transform: {model.transform} needs positive values, and '{name}' has"
            _refuse(column < 0, f"{needs} a negative one; correct it, or use `flexible`")
            if low < 0:
                _refuse(column == 0, f"{needs} a zero; set model.bounds: auto to allow zeros")
        fitted = model.transform in ("boxcox", "flexible")
        if fitted and (count := len(np.unique(column[np.isfinite(column)]))) < LEAST_DISTINCT:
            raise InputError(
                f"'{name}' has {count} different values, and model.transform: {model.transform} "
                f"needs {LEAST_DISTINCT}; set it to none"
            )


def check_possible(transforms: Sequence[Transform], data: Dataset) -> None:
    """Refuse further values that a fitted model rules out."""
    for name, column, transform in zip(
        data.encoding.responses, data.values.T, transforms, strict=True
    ):
        _refuse(
            transform.is_impossible(column),
            f"'{name}' has a value that the run's bounds or transform rule out; correct it, or fit "
            "again with it among the data or with `model.bounds: none`",
        )


def _refuse(faulty: Array, message: str) -> None:
    if faulty.any():
        raise RowsError(message, (int(faulty.argmax()),))


class CurveFamily(ABC):
    """The transforms of one response, as a function of a few parameters."""

    def __init__(self, straight: Transform, values: Array) -> None:
        self.straight, self.values = straight, values
        self.start, self.limits = np.zeros(0), UNBOUNDED

    @abstractmethod
    def member(self, parameters: Array) -> Transform:
        """It is still to be standardised."""

    def penalty(self, parameters: Array) -> float:
        return 0.0


class Straight(CurveFamily):
    def member(self, parameters: Array) -> Transform:
        return self.straight


class BoxCox(CurveFamily):
    """Zeros are censored at a shift of half the least positive value."""

    def __init__(self, straight: Transform, values: Array) -> None:
        super().__init__(straight, values)
        positive = values[values > 0]
        self.start, self.limits = np.ones(1), Span(-1.0, 2.0)
        self._shift = 0.0 if len(positive) == len(values) else float(positive.min()) / 2
        self._unit = float(np.median(positive))

    def member(self, parameters: Array) -> Transform:
        bounds = self.straight.bounds._replace(low=max(0.0, self.straight.bounds.low))
        curve = Power(parameters.item(), self._shift, self._unit)
        return replace(self.straight, curve=curve, bounds=bounds)


class Log(BoxCox):
    """Its tail is not held, so that predictions are those of lognormal kriging."""

    def __init__(self, straight: Transform, values: Array) -> None:
        if math.isinf(straight.bounds.high):
            straight = replace(straight, edges=straight.edges._replace(high=math.inf))
        super().__init__(straight, values)
        self.start = np.zeros(0)

    def member(self, parameters: Array) -> Transform:
        return super().member(np.zeros(1))


class Flexible(CurveFamily):
    """The parameters are the log derivative at each knot."""

    def __init__(self, straight: Transform, values: Array) -> None:
        super().__init__(straight, values)
        self.start, self.limits = np.zeros(KNOTS), Span(-12.0, 12.0)
        # On the scale asinh((y - median) / width), a long tail is no longer than the bulk.
        different = np.unique(values)
        lower, median, upper = np.quantile(different, [0.25, 0.5, 0.75])
        width = (upper - lower) / 2
        compressed = np.sort(np.arcsinh((values - median) / width))
        knots = _knots(compressed)
        self._places = np.linspace(0, KNOTS - 1, (KNOTS - 1) * NODES_PER_KNOT + 1)
        self._nodes = median + width * np.sinh(np.interp(self._places, np.arange(KNOTS), knots))

    def member(self, parameters: Array) -> Transform:
        log_derivatives = np.interp(self._places, np.arange(KNOTS), parameters - parameters.mean())
        return replace(self.straight, curve=Spline(self._nodes, log_derivatives))

    def penalty(self, parameters: Array) -> float:
        return ROUGHNESS * float(np.sum(np.diff(parameters) ** 2)) / 2


def _knots(ordered: Array) -> Array:
    """At even steps of the normal scores of `ordered` values. A pile at an end counts once."""
    inner = ordered[(ordered > ordered[0]) & (ordered < ordered[-1])]
    ordered = np.r_[ordered[0], inner, ordered[-1]]
    scores = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    quantiles = np.interp(np.linspace(scores[0], scores[-1], KNOTS), scores, ordered)
    return (1 - EVEN_SHARE) * quantiles + EVEN_SHARE * np.linspace(ordered[0], ordered[-1], KNOTS)


CURVE_FAMILIES: dict[str, type[CurveFamily]] = {
    "none": Straight,
    "log": Log,
    "boxcox": BoxCox,
    "flexible": Flexible,
}
