"""A whole map from the data's coordinates to the space in which a process is isotropic.

The geometry normalises the coordinates, the stack moves them, and linear maps give them their
anisotropy. The result has the geometry's length as its unit.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from deepspat_cli.backend import Tensor, chunks, constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry import Box, Geometry, Sphere
from deepspat_cli.training.parameters import Parameter, Values
from deepspat_cli.warp import stack
from deepspat_cli.warp.anisotropy import LinearMap, linear_maps
from deepspat_cli.warp.layer import StackLink
from deepspat_cli.warp.options import Warp
from deepspat_cli.warp.stack import Rescalings


@dataclass(frozen=True)
class Deformation:
    geometry: Geometry
    aspect: Array  # [D], what the stack's output is multiplied by
    links: tuple[StackLink, ...]
    linear_maps: tuple[LinearMap, ...] = ()

    @classmethod
    def of_space(
        cls, geometry: Geometry, warp: Warp, anisotropy: bool, responses: int = 1
    ) -> Deformation:
        """With layers and no anisotropy a warped box is a square, as in the paper. Otherwise it
        keeps the domain's proportions, so that the identity gives the isotropic model."""
        is_box = isinstance(geometry, Box)
        links = [
            StackLink(f"align.{response}.{index}.{layer.type}", layer, response, rescaled=is_box)
            for response in range(1, responses)
            for index, layer in enumerate(warp.align or [])
        ]
        links += [
            StackLink(f"space.{index}.{layer.type}", layer, rescaled=is_box)
            for index, layer in enumerate(warp.space or [])
        ]
        square = is_box and bool(warp.space) and not anisotropy and warp.shrinkage != "auto"
        aspect = np.ones(geometry.dims) if square else geometry.aspect
        return cls(geometry, aspect, tuple(links), linear_maps(geometry, anisotropy))

    @classmethod
    def of_time(cls, times: Array, warp: Warp) -> Deformation:
        links = [
            StackLink(f"time.{i}.{layer.type}", layer) for i, layer in enumerate(warp.time or [])
        ]
        return cls(Box.around(times[:, None]), np.ones(1), tuple(links))

    @property
    def length(self) -> float:
        """The unit of length of the warped space, in the units of the coordinates."""
        return self.geometry.length

    @property
    def has_rescalings(self) -> bool:
        """Whether a site's image depends on the other training sites."""
        return any(link.rescaled for link in self.links)

    @property
    def drifts(self) -> int:
        """In how many ways a field can move as a whole. On the sphere it can only go east."""
        return 1 if isinstance(self.geometry, Sphere) else self.geometry.dims

    def keeping(self, names: Collection[str]) -> Deformation:
        """A copy with only the layers in `names`."""
        return replace(self, links=tuple(link for link in self.links if link.name in names))

    def parameters(self) -> list[Parameter]:
        dims = self.geometry.dims
        weights = [
            Parameter(link.name, link.layer.start(dims), group="warp", penalty_group=shared)
            for link, shared in zip(self.links, self._penalty_groups(), strict=True)
        ]
        return weights + [p for linear in self.linear_maps for p in linear.parameters()]

    def stacked(
        self, values: Values, points: Tensor, responses: Tensor | int, rescalings: Rescalings | None
    ) -> tuple[Tensor, Rescalings]:
        """Normalised `points` [D, N] after the stack. Without `rescalings`, they are the training
        sites."""
        points = constant(points)
        if rescalings is None:
            return stack.learn(self.links, values, points, responses)
        return stack.apply(self.links, values, points, responses, rescalings), rescalings

    def shaped(self, values: Values, points: Tensor) -> Tensor:
        """[D, N]: the stack's output `points` after the linear maps, in units of `length`."""
        axes = tf.unstack(points * self.aspect[:, None])
        for linear in self.linear_maps:
            axes = linear.applied(values, axes)
        return tf.stack(axes)

    def drifted_back(self, axes: list[Tensor], ways: list[Tensor], unit: Tensor) -> list[Tensor]:
        """Where points came from that have gone the `ways`, one for each of `drifts`.

        The ways are in lengths, and the `axes` in `unit`s of so many lengths.
        """
        if not isinstance(self.geometry, Sphere):
            return [axis - way / unit for axis, way in zip(axes, ways, strict=True)]
        (x, y, *others), angle = axes, ways[0] / self.aspect[0]
        cos, sin = tf.cos(angle), tf.sin(angle)
        return [cos * x + sin * y, cos * y - sin * x, *others]

    def image(
        self, values: Values, rescalings: Rescalings, coords: Array, response: int = 0
    ) -> Array:
        """[N, D]: warped `coords` in the data's units, which are those of the fitted range."""
        image, geometry = np.empty(coords.shape), self.geometry
        for part in chunks(len(coords), 16):
            points, _ = self.stacked(
                values, geometry.normalised(coords[part]), response, rescalings
            )
            image[part] = self.shaped(values, points).numpy().T
        centre = np.r_[geometry.centre[:-1], 0] if geometry.own_vertical else geometry.centre
        return centre + self.length * image

    def _penalty_groups(self) -> list[str]:
        """Repeats of one layer share a strength, as the data can hardly tell them apart."""
        kinds = [(link.layer, link.response) for link in self.links]
        return [self.links[kinds.index(kind)].name for kind in kinds]
