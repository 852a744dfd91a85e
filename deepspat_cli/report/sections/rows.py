"""The rows at which a Gaussian model is mapped, where the user has named none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepspat_cli.data.dataset import Dataset
from deepspat_cli.readers import time_labels
from deepspat_cli.report.scene import Places, Scene

LEAST_SITES, MOST_SITES = 10, 20_000


def rows_to_map(scene: Scene, covariates: list[str]) -> tuple[Dataset, Places, str]:
    """The grid or, if `covariates` are needed, the sites; and a description."""
    data, encoding = scene.fitted.data, scene.encoding
    rows, chosen, when = scene.grid.data, np.ones(len(data), dtype=bool), ""
    if data.replicate is not None:
        chosen &= data.replicate == (code := data.replicate[0])
        rows = replace(rows, replicate=np.full(len(rows), code))
        when += f", for {encoding.replicate} {encoding.replicates[code]}"
    if data.time is not None:
        chosen &= data.time == (moment := np.quantile(data.time[chosen], 0.5, method="lower"))
        rows = replace(rows, time=np.full(len(rows), moment))
        when += f", at time {time_labels(np.array([moment]), encoding)[0]}"
    if not covariates:
        return rows, scene.places(scene.grid), f"on a grid{when}"
    if chosen.sum() < LEAST_SITES:
        chosen, when = np.ones(len(data), dtype=bool), ", each at its own time"
    rows = data.take(np.flatnonzero(chosen)[:: chosen.sum() // MOST_SITES + 1])
    rows = replace(rows, effort=None)
    where = f"at the data's rows, where the covariates are known{when}"
    return rows, Places(scene.shown(rows.coords)), where
