"""The parameters of a Gaussian process, and the features that they give each row."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.backend import Tensor, constant, tf
from deepspat_cli.covariance.kernel import Correlation, Features, Kernel
from deepspat_cli.covariance.matern import LONGEST_RATIO
from deepspat_cli.data.dataset import Array, Dataset, Encoding, distinct
from deepspat_cli.geometry import geometry_of
from deepspat_cli.models.gaussian.observations import Observations, Scales
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.models.gaussian.process.field import Field, Inputs
from deepspat_cli.models.gaussian.process.variance import BUMPS, NOISE, LogSd
from deepspat_cli.predictive.transform import Transform
from deepspat_cli.training.parameters import POSITIVE, Interval, Parameter, Values
from deepspat_cli.warp.deformation import Deformation
from deepspat_cli.warp.options import Warp
from deepspat_cli.warp.stack import Rescalings

RANGE = Interval(0.0, 1e4)
"""In lengths of the domain. Beyond, the correlation is one to rounding error."""
SMOOTHNESS = Interval(0.05, 6.0)
"""Below, the process cannot be told from noise, nor above from an analytic one."""
NUGGET = Interval(1e-9)
"""As a share of the data's variance. The floor is the accuracy of the Matern's table."""
CORRELATION = Interval(-1.0, 1.0)
NESTING = [
    Parameter("long_range_share", 0.7, Interval(0.0, 1.0)),
    Parameter("long_range_ratio", 8.0, Interval(1.0, LONGEST_RATIO)),
]


class Warped(NamedTuple):
    """The distinct sites and times of some rows, after their stacks."""

    sites: Tensor  # [D, S]
    times: Tensor  # [1, distinct times]


@dataclass(frozen=True)
class Process:
    kernel: Kernel
    space: Deformation
    time: Deformation | None
    advected: bool
    log_sd: LogSd
    log_noise_sd: LogSd
    scales: Scales
    suffixes: list[str]
    """What each response adds to the name of a parameter."""

    @classmethod
    def of(cls, model: GaussianOptions, warp: Warp, data: Dataset) -> Process:
        encoding, standards = data.encoding, Scales.of(data, zonal=model.zonal_trend == "auto")
        geometry, responses = geometry_of(data.coords, encoding), len(encoding.responses)
        suffixes = [f".{name}" for name in encoding.responses] if responses > 1 else [""]
        time = None if data.time is None else Deformation.of_time(data.time, warp)
        log_sd = LogSd(
            geometry,
            suffixes,
            pools=BUMPS if model.variance_field.smooth else [],
            terms=encoding.terms(encoding.variance_covariates),
            spreads=standards.variance_covariates.spread,
        )
        return cls(
            kernel=Kernel(
                model.correlation,
                geometry.dims,
                timed=time is not None,
                responses=responses,
                site_effect=model.site_effect == "fitted",
                vertical=len(encoding.coords) == 3,
            ),
            space=Deformation.of_space(geometry, warp, model.anisotropy, responses),
            time=time,
            advected=time is not None and model.space_time == "advected",
            log_sd=log_sd,
            log_noise_sd=LogSd(
                geometry, suffixes, [NOISE] if model.noise in ("auto", "smooth") else []
            ),
            scales=standards,
            suffixes=suffixes,
        )

    @property
    def correlation(self) -> Correlation:
        return self.kernel.correlation

    @property
    def extra_rows(self) -> int:
        """How many rows of features follow those of the data."""
        return 1

    def log_rates(self, transforms: Sequence[Transform]) -> Array:
        """[P]: the rise in the log of each response for a unit of the standard scale, far above
        the data. It is zero where a response does not grow exponentially."""
        return np.array([transform.spread * transform.is_log for transform in transforms])

    def keeping(self, names: Collection[str]) -> Process:
        """A copy with only the layers and bumps whose weights are in `names`."""
        return replace(
            self,
            space=self.space.keeping(names),
            time=self.time and self.time.keeping(names),
            log_sd=self.log_sd.keeping(names),
            log_noise_sd=self.log_noise_sd.keeping(names),
        )

    def with_correlation(self, correlation: Correlation) -> Process:
        return replace(self, kernel=self.kernel._replace(correlation=correlation))

    def with_site_effect(self, present: bool) -> Process:
        return replace(self, kernel=self.kernel._replace(site_effect=present))

    def with_kernel_of(self, other: Process) -> Process:
        return replace(self, kernel=other.kernel)

    def trend_names(self, encoding: Encoding) -> list[str]:
        terms = self.scales.terms(encoding)
        return [f"beta{suffix}.{term}" for suffix in self.suffixes for term in terms]

    def parameters(self) -> list[Parameter]:
        variances = list(zip(self.suffixes, self.scales.values.spread**2, strict=True))
        found = [Parameter(f"variance{s}", 1.0, POSITIVE, unit) for s, unit in variances]
        found.append(Parameter("range", 0.1, RANGE, self.space.length))
        if self.kernel.matern:
            found += [Parameter(f"smoothness{s}", 0.8, SMOOTHNESS) for s in self.suffixes]
        found += self._nesting()
        found += [
            Parameter(f"nugget{s}", 0.05, NUGGET, unit, may_be_zero=True) for s, unit in variances
        ]
        if self.kernel.site_effect:
            found += [Parameter(f"site_variance{s}", 0.05, NUGGET, unit) for s, unit in variances]
        found += [Parameter(name, 0.0, CORRELATION) for name in self._partials().values()]
        if self.time:
            found.append(Parameter("time_range", 0.3, RANGE, self.time.length))
            speed = self.space.length / self.time.length
            found += [Parameter(name, 0.0, unit=speed) for name in self._velocities()]
            found += self.time.parameters()
        found += self.space.parameters()
        return found + self.log_sd.parameters() + self.log_noise_sd.parameters()

    def inputs(self, observations: Observations) -> Inputs:
        """Each distinct site and time is listed, and so warped, once."""
        data, row, response = observations.data, observations.row, observations.response
        aligned = any(link.response for link in self.space.links)
        sites, site = distinct(np.c_[data.coords[row], response * aligned])
        times, time = np.zeros((1, 1)), np.zeros(len(row), dtype=int)
        if self.time and data.time is not None:
            moments, time = distinct(data.time[row, None])
            times = self.time.geometry.normalised(moments)
        return Inputs(
            sites=constant(self.space.geometry.normalised(sites[:, :-1])),
            site_response=tf.constant(sites[:, -1].astype(np.int64)),
            site=tf.constant(site, tf.int64),
            times=constant(times),
            time=tf.constant(time, tf.int64),
            response=tf.constant(response, tf.int64),
            place=constant(_labels(observations) if self.kernel.site_effect else 0.0 * row),
            variance_covariates=constant(
                self.scales.variance_covariates(data.variance_covariates[row])
            ),
            error_variance=constant(observations.error_variance),
        )

    def field(
        self, values: Values, inputs: Inputs, rescalings: Rescalings | None = None
    ) -> tuple[Field, Rescalings]:
        features, rescalings = self.features(values, inputs, rescalings)
        return Field(self.kernel, features, self.kernel.table(*self.shape(values))), rescalings

    def features(
        self, values: Values, inputs: Inputs, rescalings: Rescalings | None = None
    ) -> tuple[Tensor, Rescalings]:
        """The `features` of a Field, and the warp's rescalings.

        Without `rescalings`, the rows are the training rows, and they set the rescalings.
        """
        warped, rescalings = self.warped(values, inputs, rescalings)
        return self.features_of(values, inputs, warped), rescalings

    def warped(
        self, values: Values, inputs: Inputs, rescalings: Rescalings | None = None
    ) -> tuple[Warped, Rescalings]:
        """The costly part of `features`, on which only the layers' weights act."""
        sites, learnt = self.space.stacked(values, inputs.sites, inputs.site_response, rescalings)
        if self.time is None:
            return Warped(sites, inputs.times), learnt
        times, time_rescalings = self.time.stacked(values, inputs.times, 0, rescalings)
        return Warped(sites, times), {**learnt, **time_rescalings}

    def features_of(self, values: Values, inputs: Inputs, warped: Warped) -> Tensor:
        points, response = self._position(values, warped.sites), inputs.response
        position = [tf.gather(axis, inputs.site) for axis in tf.unstack(points)]
        time, site = [], []
        if self.time:
            moment = tf.gather(warped.times[0], inputs.time)
            if ways := [values[name] * moment for name in self._velocities()]:
                position = self.space.drifted_back(position, ways, values["range"])
            time = [moment / values["time_range"]]
        if self.kernel.site_effect:
            site = [tf.gather(tf.sqrt(self._each("site_variance", values)), response), inputs.place]
        sd_factor = tf.exp(self.log_sd(values, inputs))
        nugget = tf.gather(self._each("nugget", values), response)
        rows = Features(
            position=position,
            time=time,
            loadings=tf.unstack(
                tf.gather(self._loadings(values), response) * sd_factor[:, None], axis=1
            ),
            noise=nugget * tf.exp(2 * self.log_noise_sd(values, inputs)) + inputs.error_variance,
            site=site,
            shape=self._shape_columns(values, response),
            response=tf.cast(response, tf.float64),
        )
        return self._with_extra_rows(values, rows.pack())

    def shape(self, values: Values) -> list[Tensor]:
        """The arguments of `Kernel.table`."""
        return [self.smoothness(values), *(values[p.name] for p in self._nesting())]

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

    def _position(self, values: Values, points: Tensor) -> Tensor:
        """[D, S]: `points` of the warped domain, in units of the range."""
        return self.space.shaped(values, points) / values["range"]

    def _with_extra_rows(self, values: Values, rows: Tensor) -> Tensor:
        return self.kernel.padded(rows)

    def _nesting(self) -> list[Parameter]:
        return NESTING if self.correlation is Correlation.TWO_SCALES else []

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
        return [f"velocity_{axis + 1}" for axis in range(self.space.drifts * self.advected)]


def _labels(observations: Observations) -> Array:
    """[N]: a hash of each row's place and response, which new rows at a known site then share."""
    keys = pd.DataFrame(np.c_[observations.places + 0.0, observations.response])  # -0.0 is 0.0
    hashes = pd.util.hash_pandas_object(keys, index=False).to_numpy()
    return (hashes >> np.uint64(11)).astype(float)  # the 53 bits that a float holds
