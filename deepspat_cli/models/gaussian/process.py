"""The parameters of a Gaussian process, and the features that they give each row."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.covariance.kernel import Features, Kernel
from deepspat_cli.covariance.matern import LONGEST_RATIO
from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.models.gaussian.observations import Observations, Scales
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.variance import BUMPS, LogSd
from deepspat_cli.training.parameters import POSITIVE, Interval, Parameter, Values
from deepspat_cli.warp.deformation import Deformation
from deepspat_cli.warp.options import Warp
from deepspat_cli.warp.stack import Frames

RANGE = Interval(0.0, 1e4)
SMOOTHNESS = Interval(0.05, 6.0)
NUGGET = Interval(1e-9)
CORRELATION = Interval(-1.0, 1.0)
NESTING = [
    Parameter("long_range_share", 0.7, Interval(0.0, 1.0)),
    Parameter("long_range_ratio", 8.0, Interval(1.0, LONGEST_RATIO)),
]


class Inputs(NamedTuple):
    """All that the features of N rows depend on, besides the parameters."""

    sites: Tensor  # [D, S], boxed; a site is repeated for each response if they are aligned
    site_response: Tensor  # [S]
    site: Tensor  # [N]
    times: Tensor  # [1, distinct times], boxed
    time: Tensor  # [N]
    response: Tensor  # [N]
    variance_covariates: Tensor  # [N, terms]
    error_variance: Tensor  # [N]


class Field(NamedTuple):
    """The process at some rows, for given parameters."""

    features: Tensor  # [N + 1, F], ending in the kernel's blank row
    knots: Tensor  # [K, F], the features of the basis functions' centres, if there are any
    table: Tensor


@dataclass(frozen=True)
class Process:
    kernel: Kernel
    space: Deformation
    time: Deformation | None
    advected: bool
    log_sd: LogSd
    scales: Scales
    suffixes: list[str]
    """What each response adds to the name of a parameter."""
    knots: Array | None
    """[D, K]. With knots the covariance is between them, and rows keep their place in the box."""

    @classmethod
    def of(cls, model: GaussianOptions, warp: Warp, data: Dataset, knots: Array | None) -> Process:
        encoding, standards = data.encoding, Scales.of(data)
        scales = 0 if model.covariance != "matern" else 2 if model.scales == 2 else 1
        dims, responses = data.coords.shape[1], len(encoding.responses)
        suffixes = [f".{name}" for name in encoding.responses] if responses > 1 else [""]
        time = None if data.time is None else Deformation.of_time(data.time, warp)
        log_sd = LogSd(
            dims,
            suffixes,
            encoding.terms(encoding.variance_covariates),
            standards.variance_covariates.spread,
            list(BUMPS) if model.variance_field.smooth else [],
        )
        return cls(
            Kernel(dims, time is not None, responses, scales),
            Deformation.of_space(data.coords, warp, model.anisotropy, responses),
            time,
            time is not None and model.space_time == "advected",
            log_sd,
            standards,
            suffixes,
            knots,
        )

    def keeping(self, names: Collection[str]) -> Process:
        """A copy with only the layers and bumps whose weights are in `names`."""
        return replace(
            self,
            space=self.space.keeping(names),
            time=self.time and self.time.keeping(names),
            log_sd=self.log_sd.keeping(names),
        )

    def with_scales(self, scales: int) -> Process:
        return replace(self, kernel=self.kernel._replace(scales=scales))

    def parameters(self) -> list[Parameter]:
        variances = list(zip(self.suffixes, self.scales.values.spread**2, strict=True))
        found = [Parameter(f"variance{s}", 1.0, POSITIVE, unit) for s, unit in variances]
        found.append(Parameter("range", 0.1, RANGE, self.space.length))
        if self.kernel.matern:
            found += [Parameter(f"smoothness{s}", 0.8, SMOOTHNESS) for s in self.suffixes]
        found += NESTING[: max(0, self.kernel.shapes - 1)]
        found += [
            Parameter(f"nugget{s}", 0.05, NUGGET, unit, may_be_zero=True) for s, unit in variances
        ]
        found += [Parameter(name, 0.0, CORRELATION) for name in self._partials().values()]
        if self.time:
            found.append(Parameter("time_range", 0.3, RANGE, self.time.length))
            speed = self.space.length / self.time.length
            found += [Parameter(name, 0.0, unit=speed) for name in self._velocities()]
            found += self.time.parameters()
        return found + self.space.parameters() + self.log_sd.parameters()

    def inputs(self, observations: Observations) -> Inputs:
        """Each distinct site and time is listed, and so warped, once."""
        data, row, response = observations[:3]
        aligned = any(link.response for link in self.space.links)
        sites, site = distinct(np.c_[data.coords[row], response * aligned])
        times, time = np.zeros((1, 1)), np.zeros(len(row), dtype=int)
        if self.time and data.time is not None:
            moments, time = distinct(data.time[row, None])
            times = self.time.boxed(moments)
        return Inputs(
            constant(self.space.boxed(sites[:, :-1])),
            tf.constant(sites[:, -1].astype(np.int32)),
            tf.constant(site, tf.int32),
            constant(times),
            tf.constant(time, tf.int32),
            tf.constant(response, tf.int32),
            constant(self.scales.variance_covariates(data.variance_covariates[row])),
            constant(observations.error_variance),
        )

    def features(
        self, values: Values, inputs: Inputs, frames: Frames | None = None
    ) -> tuple[Tensor, Tensor, Frames]:
        """The `features` and `knots` of a Field, and the warp's frames.

        Without `frames`, the rows are the training rows, and they set the frames.
        """
        points, learnt = self.space.stacked(values, inputs.sites, inputs.site_response, frames)
        if self.knots is None:
            points = self.space.shaped(values, points) / values["range"]
        position = [tf.gather(axis, inputs.site) for axis in tf.unstack(points)]
        time = []
        if self.time:
            moments, time_frames = self.time.stacked(values, inputs.times, 0, frames)
            moment, learnt = tf.gather(moments[0], inputs.time), {**learnt, **time_frames}
            for axis, name in enumerate(self._velocities()):
                position[axis] -= values[name] / values["range"] * moment
            time = [moment / values["time_range"]]
        response = inputs.response
        log_sd = self.log_sd(
            values, inputs.sites, inputs.site, response, inputs.variance_covariates
        )
        loadings = tf.gather(self._loadings(values), response) * tf.exp(log_sd)[:, None]
        rows = Features(
            position,
            time,
            tf.unstack(loadings, axis=1),
            tf.gather(self._each("nugget", values), response) + inputs.error_variance,
            self._shape_columns(values, response),
            tf.cast(response, tf.float64),
        )
        return self.kernel.padded(rows.pack()), self._knot_features(values), learnt

    def shape(self, values: Values) -> list[Tensor]:
        """The arguments of `Kernel.table`."""
        nesting = [values[p.name] for p in NESTING if self.kernel.scales == 2]
        return [self.smoothness(values), *nesting]

    def smoothness(self, values: Values) -> Tensor:
        """[P]"""
        if self.kernel.matern:
            return self._each("smoothness", values)
        return constant([0.5] * self.kernel.responses)

    def correlations(self, values: Values) -> dict[str, float]:
        """The correlation of each two responses at one point of the warped space."""
        loadings, smoothness = self._loadings(values), self.smoothness(values)
        heights = self.kernel.height((smoothness[:, None] + smoothness) / 2)
        covariance = (heights * tf.matmul(loadings, loadings, transpose_b=True)).numpy()
        sd = np.sqrt(covariance.diagonal())
        return {
            name.removeprefix("partial_"): covariance[p, q] / (sd[p] * sd[q])
            for (p, q), name in self._partials().items()
        }

    def _loadings(self, values: Values) -> Tensor:
        """[P, P]: a Cholesky factor, built from partial correlations so that it is always valid."""
        rows, partials = [], self._partials()
        for q in range(self.kernel.responses):
            row, left = [], constant(1.0)
            for p in range(q):
                row.append(values[partials[p, q]] * left)
                left *= tf.sqrt(1 - values[partials[p, q]] ** 2)
            rows.append([*row, left] + [constant(0.0)] * (self.kernel.responses - q - 1))
        variance = self._each("variance", values) / self.kernel.height(self.smoothness(values))
        return tf.stack(rows) * tf.sqrt(variance)[:, None]

    def _knot_features(self, values: Values) -> Tensor:
        if self.knots is None:
            return tf.zeros([0, self.kernel.width], tf.float64)
        position = tf.unstack(self.space.shaped(values, constant(self.knots)) / values["range"])
        ones = tf.ones_like(position[0])
        shape = self._shape_columns(values, tf.zeros_like(ones, tf.int32))
        loading = self._loadings(values)[0] * ones
        return Features(position, [], [loading], 0 * ones, shape, 0 * ones).pack()

    def _shape_columns(self, values: Values, response: Tensor) -> list[Tensor]:
        each = np.zeros(self.kernel.responses)
        shape = self.shape(values)[: self.kernel.shapes]
        return [tf.gather(value + each, response) for value in shape]

    def _each(self, name: str, values: Values) -> Tensor:
        return tf.stack([values[name + suffix] for suffix in self.suffixes])

    def _partials(self) -> dict[tuple[int, int], str]:
        return {
            (p, q): f"partial_correlation{self.suffixes[p]}{self.suffixes[q]}"
            for p, q in combinations(range(self.kernel.responses), 2)
        }

    def _velocities(self) -> list[str]:
        return [f"velocity_{axis + 1}" for axis in range(self.kernel.dims * self.advected)]
