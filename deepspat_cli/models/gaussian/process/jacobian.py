"""The derivative of every row's features in every parameter, from a few passes.

All the weights of a warp reach a row through its warped position, and all those of a group of bumps
through one number. So the Jacobian is a short sum of products, and is never formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from deepspat_cli.backend import Tensor, chunks, tf
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.components.inputs import Inputs, Warped
from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.warp import stack
from deepspat_cli.warp.deformation import Deformation

STEP = 1e-7
"""Of forward differences."""


class Product(NamedTuple):
    """Adds slopes[n, f] basis[n, j] to the derivative of feature f of row n in entries[j]."""

    entries: Array
    """[k], of the raw vector."""
    slopes: Array  # [N + 1, F]
    basis: Array
    """[N, k], as the blank row has none."""


class Jacobian:
    def __init__(self, features: FeatureMap, raw: Array, inputs: Inputs) -> None:
        self._features, self._raw, self._inputs = features, raw, inputs
        self._warped = features.warped(raw, inputs)
        self._base = features.features_of(raw, inputs, self._warped)

    def of_reported(self, wanted: Array) -> Array:
        """[N + 1, F, k], in the k reported parameters among the mask `wanted`."""
        entries = np.flatnonzero(wanted & self._features.parameters.reported)
        slopes = np.empty((*self._base.shape, len(entries)))
        for number, entry in enumerate(entries):
            slopes[..., number] = self._slopes(np.arange(len(wanted)) == entry)
        return slopes

    def of_weights(self, wanted: Array) -> Iterator[Product]:
        """For the weights among the mask `wanted`."""
        parameters, process = self._features.parameters, self._features.process
        for log_sd in process.surfaces():
            for group in log_sd.groups:
                if (wanted & (entries := parameters.names == group)).any():
                    basis = log_sd.basis(group, self._inputs)
                    slopes = self._slopes(entries) / np.r_[basis.sum(axis=1), 1][:, None]
                    yield Product(
                        np.flatnonzero(entries & wanted), slopes, basis[:, wanted[entries]]
                    )
        yield from self._of_stack(process.space, "sites", wanted)
        if process.time:
            yield from self._of_stack(process.time, "times", wanted)

    def _of_stack(self, space: Deformation, axes: str, wanted: Array) -> Iterator[Product]:
        """`axes` names the part of the inputs that it warps."""
        parameters, inputs = self._features.parameters, self._inputs
        entries = np.flatnonzero(np.isin(parameters.names, [link.name for link in space.links]))
        if not len(chosen := np.flatnonzero(wanted[entries])):
            return
        points, image = getattr(inputs, axes), getattr(self._warped, axes)
        of_row, responses = (inputs.site, inputs.site_response)
        if axes == "times":
            of_row, responses = inputs.time, tf.constant(0, tf.int64)
        slopes = [
            self._slopes(warped=self._warped._replace(**{axes: image + nudge[:, None]}))
            for nudge in STEP * np.eye(len(points))
        ]
        values = parameters.constrain(self._raw)
        for part in chunks(len(chosen), points.shape.num_elements() // 4 + 1):
            tangents = stack.jacobian(space.links, values, points, responses, chosen[part])
            for along, tangent in zip(slopes, tangents.transpose(1, 2, 0), strict=True):
                yield Product(entries[chosen[part]], along, np.nan_to_num(tangent[of_row.numpy()]))

    def _slopes(self, moved: Array | bool = False, warped: Warped | None = None) -> Array:
        """[N + 1, F], as the `moved` entries rise together, or as the sites move to `warped`."""
        raw = self._raw + STEP * np.asarray(moved)
        features: Tensor = self._features.features_of(raw, self._inputs, warped or self._warped)
        return np.nan_to_num((features - self._base).numpy() / STEP, copy=False)
