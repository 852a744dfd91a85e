"""The semivariogram on a warped domain: its parameters, and its value at given ones."""

from __future__ import annotations

from deepspat_cli.backend import tf
from deepspat_cli.covariance.variogram import Semivariogram
from deepspat_cli.data.dataset import Array
from deepspat_cli.training.parameters import Interval, Parameter, Parameters, Values
from deepspat_cli.warp.deformation import Deformation
from deepspat_cli.warp.stack import Rescalings

RANGE = Interval(0.0, 1e6)
"""In sides of the domain. The bound keeps it finite where all sites are alike."""
SMOOTHNESS = Interval(0.0, 2.0)
"""Where a power is a semivariogram."""
STARTING_RANGE = 0.3
"""Near sites start dependent and far ones nearly independent, so the loss is not flat."""
STARTING_SMOOTHNESS = 1.0
"""The middle of its interval."""


def parameters_of(space: Deformation) -> Parameters:
    own = [
        Parameter("range", STARTING_RANGE, RANGE, unit=space.length),
        Parameter("smoothness", STARTING_SMOOTHNESS, SMOOTHNESS),
    ]
    return Parameters(own + space.parameters())


def variogram_of(
    space: Deformation, values: Values, sites: Array, rescalings: Rescalings | None = None
) -> tuple[Semivariogram, Rescalings]:
    """Without `rescalings`, `sites` [S, D] are the training sites, and they set the rescalings."""
    points, rescalings = space.stacked(values, space.geometry.normalised(sites), 0, rescalings)
    axes = tf.unstack(space.shaped(values, points) / values["range"])
    return Semivariogram(tuple(axes), values["smoothness"]), rescalings
