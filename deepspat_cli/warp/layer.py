"""What a warping layer is, and the registry of them."""

from __future__ import annotations

from abc import abstractmethod
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from deepspat_cli.backend import Tensor
from deepspat_cli.data.dataset import Array
from deepspat_cli.options import Options, Registry

Domain = Literal["plane", "sphere"]


class Layer(Options):
    """A chain of U elementary units, each an injective map of the box [-0.5, 0.5]^D, or of the
    unit sphere.

    The fields are the layer's keys in the spec. Any real vector of raw weights must give an
    injective map, and the zero vector must give the identity, or nearly.
    """

    type: str
    weights: tuple[float, ...] | None = Field(None, max_length=10_000)
    """Where the fit starts, or the truth of a simulation. Left out, the identity."""

    @abstractmethod
    def size(self, dims: int) -> int:
        """The number of raw weights. Raises ValueError if the layer cannot take `dims` axes."""

    @abstractmethod
    def unconstrain(self, weights: Array, dims: int) -> Array:
        """The raw weights for the user's `weights`. Raises ValueError for ones not allowed."""

    @abstractmethod
    def units(self, raw: Tensor) -> Tensor:
        """[U, K]: the K numbers that `move` needs for each unit."""

    @abstractmethod
    def move(self, points: Tensor, unit: Tensor) -> Tensor:
        """The image [D, N] of `points` [D, N] under one `unit` [K]."""

    def suits(self, domain: Domain) -> bool:
        """On the sphere, points are three Cartesian axes and then any vertical."""
        return domain == "plane"

    def shift(self, offset: Array) -> Array | None:
        """The raw weights that move every point by `offset` [D], if the layer can do that."""
        return None

    def start(self, dims: int) -> Array:
        size = self.size(dims)
        if self.weights is None:
            return np.zeros(size)
        return self.unconstrain(np.array(self.weights), dims)


class StackLink(NamedTuple):
    """A layer in a stack."""

    name: str
    """The name of its raw weights among the parameters."""
    layer: Layer
    response: int | None = None
    """If given, the layer moves only this response's points. All are rescaled together."""
    rescaled: bool = True
    """Whether each unit is followed by a rescaling to the box. The sphere needs none."""


def require(condition: object, cure: str) -> None:
    if not condition:
        raise ValueError(cure)


LAYERS = Registry[Layer]("deepspat.layers")
AnyLayer = Annotated[Layer, LAYERS]
