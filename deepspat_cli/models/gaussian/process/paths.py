"""The CPU's shortcut for `Process.warped` at the training rows, and for its gradient.

The compiled loops are called outside any graph, so the way forth is kept for the way back.
"""

from __future__ import annotations

import numpy as np

from deepspat_cli.backend import constant, shortcuts_apply, view
from deepspat_cli.data.dataset import Array
from deepspat_cli.models.gaussian.components.inputs import Inputs, Warped
from deepspat_cli.models.gaussian.process.process import Process
from deepspat_cli.training.parameters import Parameters
from deepspat_cli.warp import stack


class Paths:
    """Of the distinct sites and times through their stacks, at one raw vector."""

    def __init__(
        self, process: Process, parameters: Parameters, raw: Array, inputs: Inputs
    ) -> None:
        self._size, self._paths = len(raw), {}
        for axes, deformation, responses in (
            ("sites", process.space, view(inputs.site_response)),
            ("times", process.time, np.zeros((), dtype=int)),
        ):
            if deformation and (links := deformation.links):
                entries = np.isin(parameters.names, [link.name for link in links])
                path = stack.path(links, raw[entries], view(getattr(inputs, axes)), responses)
                self._paths[axes] = entries, path
        images = {axes: constant(path.image) for axes, (_, path) in self._paths.items()}
        self.warped = Warped(inputs.sites, inputs.times)._replace(**images)

    @staticmethod
    def serve(process: Process) -> bool:
        links = (*process.space.links, *(process.time.links if process.time else ()))
        return shortcuts_apply() and (not links or stack.has_loops(links))

    def pull_back(self, gradient: Warped) -> Array:
        """The gradient in the raw vector, given the `gradient` in `warped`."""
        in_raw = np.zeros(self._size)
        for axes, (entries, path) in self._paths.items():
            in_raw[entries], _ = path.back(view(getattr(gradient, axes)))
        return in_raw
