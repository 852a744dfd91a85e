"""The CPU's shortcut for `Process.warped` at the training rows, and for its gradient.

The compiled loops are called outside any graph, so the way forth is kept for the way back.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.backend import constant, shortcuts_apply, view
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.process.field import Inputs
from deepspat_cli.models.gaussian.process.process import Process, Warped
from deepspat_cli.training.parameters import Parameters
from deepspat_cli.warp import stack


class Paths:
    """Of the distinct sites and times through their stacks, at one raw vector."""

    def __init__(
        self, process: Process, parameters: Parameters, raw: Array, inputs: Inputs
    ) -> None:
        self._raw, self._sites, self._times = raw.copy(), inputs.sites, inputs.times
        self._paths = {}
        for axes, deformation, responses in (
            ("sites", process.space, view(inputs.site_response)),
            ("times", process.time, np.zeros((), dtype=int)),
        ):
            if deformation and (links := deformation.links):
                own = np.isin(parameters.names, [link.name for link in links])
                path = stack.path(links, raw[own], view(getattr(inputs, axes)), responses)
                self._paths[axes] = own, path
        images = {axes: constant(path.image) for axes, (_, path) in self._paths.items()}
        self.warped = Warped(inputs.sites, inputs.times)._replace(**images)

    @staticmethod
    def serve(process: Process) -> bool:
        links = (*process.space.links, *(process.time.links if process.time else ()))
        return shortcuts_apply() and (not links or stack.has_loops(links))

    def are_at(self, raw: Array, inputs: Inputs) -> bool:
        same_rows = inputs.sites is self._sites and inputs.times is self._times
        return same_rows and np.array_equal(raw, self._raw)

    def pull_back(self, gradient: Warped) -> Array:
        """The gradient in the raw vector, given the `gradient` in `warped`."""
        in_raw = np.zeros(len(self._raw))
        for axes, (own, path) in self._paths.items():
            in_raw[own], _ = path.back(view(getattr(gradient, axes)))
        return in_raw
