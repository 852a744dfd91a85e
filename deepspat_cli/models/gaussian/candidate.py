"""An estimate with the factors that keep its intervals honest, and how a run stores it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from deepspat_cli.covariance.kernel import Correlation
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.inference.estimate import Estimate
from deepspat_cli.models.gaussian.inference.reml import Trend
from deepspat_cli.models.gaussian.process.feature_map import Configure
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.predictive.law import Law, Moments
from deepspat_cli.predictive.normal import Normal
from deepspat_cli.training.parameters import Parameters


@dataclass(frozen=True)
class Candidate:
    estimate: Estimate
    inflation: float = 1.0
    """The factor on the kriging variance, for the error in the fitted weights."""
    calibration: float = 1.0
    """The factor on the whole predictive variance, noise and all, that left-out rows ask for."""

    def law(self, moments: Moments) -> Law:
        """On the data's scale, from `moments` on the standard one."""
        centre, spread = self.estimate.process.scales.values
        return Normal(
            Moments(
                mean=centre + spread * moments.mean,
                covariance=np.outer(spread, spread) * moments.covariance,
                noise=spread**2 * moments.noise,
            )
        )

    def widened(self, kriged: Moments) -> Moments:
        return kriged._replace(
            covariance=self.calibration * self.inflation * kriged.covariance,
            noise=self.calibration * kriged.noise,
        )

    def facts(self) -> dict[str, Any]:
        """With `arrays`, all that `restore` needs."""
        return {
            "weights": self.estimate.parameters.vectors(),
            "scales": self.estimate.process.correlation.scales,
            "jitter": self.estimate.jitter,
            "inflation": self.inflation,
            "calibration": self.calibration,
        }

    def arrays(self) -> dict[str, Array]:
        estimate = self.estimate
        raw = estimate.parameters.unpack(estimate.raw)
        return {
            "covariance": estimate.covariance,
            "beta": estimate.trend.beta,
            "beta_covariance": estimate.trend.covariance,
            **{f"raw.{name}": piece for name, piece in raw.items()},
        }

    @classmethod
    def restore(
        cls, full: Process, configure: Configure, facts: dict[str, Any], arrays: dict[str, Array]
    ) -> Candidate:
        """`full` is the process with all that the spec allows."""
        process = full.keeping(facts["weights"]).with_correlation(Correlation(facts["scales"]))
        parameters = configure(Parameters(process.parameters()))
        raw = parameters.pack({name: arrays[f"raw.{name}"] for name in parameters.names})
        trend = Trend(arrays["beta"], arrays["beta_covariance"])
        estimate = Estimate(process, parameters, raw, arrays["covariance"], trend, facts["jitter"])
        return cls(estimate, facts["inflation"], facts["calibration"])
