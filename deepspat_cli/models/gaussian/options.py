"""The Gaussian model's keys in the spec."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from deepspat_cli.covariance.kernel import Correlation
from deepspat_cli.models.base import Model
from deepspat_cli.options import Options
from deepspat_cli.warp.options import Shrinkage


class VarianceField(Options):
    """A standard deviation whose logarithm is linear in covariates and smooth bumps."""

    covariates: list[str] = []
    smooth: bool = False
    """Add smooth basis functions of the coordinates."""
    shrinkage: Shrinkage = "auto"
    """As warp.shrinkage, for the coefficients of the standardised covariates and the bumps."""


class GaussianOptions(Model):
    type: Literal["gaussian"] = "gaussian"
    solver: Literal["auto", "exact", "nngp", "frk"] = "auto"
    """`auto` is exact where that costs no more than one matrix of 3,000 observations, in at most
    100 panels of replicates that were observed alike. Otherwise it is nngp."""
    covariance: Literal["matern", "exponential"] | None = None
    """Left out: matern, but exponential between the weights of frk."""
    scales: Literal["auto", 1, 2] | None = None
    """2 adds a long-range part to the Matern, and `auto` does so if the data support it.
    Left out: auto where the covariance is left out and the warp is chosen too, and otherwise 1."""
    variance: Literal["auto", "constant", "smooth"] | VarianceField = "auto"
    """`auto` is smooth where the data support that, and otherwise constant."""
    neighbors: int = Field(30, ge=1, le=1000)
    """nngp: how many earlier observations each is conditioned on. Prediction takes more."""
    ordering: Literal["maxmin", "random"] = "maxmin"
    """nngp: the order of the observations."""
    basis: int = Field(400, ge=4, le=10_000)
    """frk: the number of basis functions, rounded to a square in two dimensions."""
    space_time: Literal["separable", "advected"] = "separable"
    """`advected` lets the field drift with a fitted velocity as it decays."""

    @property
    def correlation(self) -> Correlation:
        """The family that a fit begins with."""
        if self.covariance != "matern":
            return Correlation.EXPONENTIAL
        return Correlation.TWO_SCALES if self.scales == 2 else Correlation.MATERN

    @property
    def variance_field(self) -> VarianceField:
        if isinstance(self.variance, VarianceField):
            return self.variance
        return VarianceField(smooth=self.variance != "constant")

    def variance_covariates(self) -> list[str]:
        return self.variance_field.covariates
