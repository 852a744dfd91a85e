"""A whole map from the data's coordinates to the space in which a process is isotropic.

Coordinates go into the box [-0.5, 0.5]^D, through the stack, and then through a linear map of
determinant one. The result has the domain's longest side as its unit of length.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from deepspat_cli.backend import Tensor, chunks, constant, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.geometry.box import Box
from deepspat_cli.training.parameters import POSITIVE, Parameter, Values
from deepspat_cli.warp import stack
from deepspat_cli.warp.layer import Link
from deepspat_cli.warp.options import Warp
from deepspat_cli.warp.stack import Frames

ANISOTROPY = "anisotropy"
"""The pool of the linear map's parameters. A layer's pool is named after its weights."""


@dataclass(frozen=True)
class Deformation:
    box: Box
    aspect: Array  # [D], the sides that the warped box is given, the longest being one
    links: tuple[Link, ...]
    anisotropy: bool

    @classmethod
    def of_space(
        cls, sites: Array, warp: Warp, anisotropy: bool, responses: int = 1
    ) -> Deformation:
        """The deformation of the box around `sites` [S, D].

        With layers and no anisotropy the warped box is a square, as in the paper. Otherwise it
        keeps the domain's proportions, so that the identity gives the isotropic model.
        """
        links = [
            Link(f"align.{response}.{index}.{layer.type}", layer, response)
            for response in range(1, responses)
            for index, layer in enumerate(warp.align or [])
        ]
        links += [
            Link(f"space.{i}.{layer.type}", layer) for i, layer in enumerate(warp.space or [])
        ]
        box = Box.around(sites)
        square = bool(warp.space) and not anisotropy and warp.shrinkage != "auto"
        aspect = np.ones(box.dims) if square else box.sides / box.length
        return cls(box, aspect, tuple(links), anisotropy and box.dims > 1)

    @classmethod
    def of_time(cls, times: Array, warp: Warp) -> Deformation:
        links = [Link(f"time.{i}.{layer.type}", layer) for i, layer in enumerate(warp.time or [])]
        return cls(Box.around(times[:, None]), np.ones(1), tuple(links), anisotropy=False)

    @property
    def length(self) -> float:
        """The unit of length of the warped space, in the units of the coordinates."""
        return self.box.length

    def keeping(self, names: Collection[str]) -> Deformation:
        """A copy with only the layers in `names`."""
        return replace(self, links=tuple(link for link in self.links if link.name in names))

    def parameters(self) -> list[Parameter]:
        dims = self.box.dims
        found = [
            Parameter(link.name, link.layer.start(dims), group="warp", pool=self._pool(link))
            for link in self.links
        ]
        if self.anisotropy:
            found += [Parameter(name, 1.0, POSITIVE, pool=ANISOTROPY) for name in self._stretches()]
            found += [Parameter(name, 0.0, pool=ANISOTROPY) for name in self._shears().values()]
        return found

    def stacked(
        self, values: Values, boxed: Tensor, responses: Tensor | int, frames: Frames | None
    ) -> tuple[Tensor, Frames]:
        """`boxed` [D, N] after the stack. Without `frames`, these are the training sites."""
        boxed = constant(boxed)
        if frames is None:
            return stack.learn(self.links, values, boxed, responses)
        return stack.apply(self.links, values, boxed, responses, frames), frames

    def shaped(self, values: Values, points: Tensor) -> Tensor:
        """[D, N]: the stack's output `points` after the linear map, in units of `length`."""
        points = points * self.aspect[:, None]
        if not self.anisotropy:
            return points
        stretches = [values[name] for name in self._stretches()]
        stretches.append(1 / tf.reduce_prod(stretches))
        axes = tf.unstack(points)
        for (i, j), name in self._shears().items():
            axes[i] += values[name] * axes[j]
        return tf.stack(axes) * tf.stack(stretches)[:, None]

    def image(self, values: Values, frames: Frames, coords: Array, response: int = 0) -> Array:
        """[N, D]: warped `coords` in the data's units, which are those of the fitted range."""
        image = np.empty(coords.shape)
        for part in chunks(len(coords), 16):
            points, _ = self.stacked(values, self.box.normalised(coords[part]), response, frames)
            image[part] = self.shaped(values, points).numpy().T
        return self.box.centre + self.length * image

    def _pool(self, link: Link) -> str:
        """Repeats of one layer share a strength, as the data can hardly tell them apart."""
        return next(
            other.name
            for other in self.links
            if other.layer == link.layer and other.response == link.response
        )

    def _stretches(self) -> list[str]:
        return [f"anisotropy.stretch_{axis}" for axis in range(1, self.box.dims)]

    def _shears(self) -> dict[tuple[int, int], str]:
        pairs = combinations(range(self.box.dims), 2)
        return {(i, j): f"anisotropy.shear_{i + 1}{j + 1}" for i, j in pairs}
