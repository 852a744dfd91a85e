"""What earlier formats wrote, in the terms of this one. No file is changed by being read.

Format 1 differs from format 2 in these ways:

- A checkpoint has no version of the algorithm, and no names for its parameters.
- A Gaussian model is one estimate, with its facts among those of run.json.
- The margins of extremes are not stored. `restore` fits them where they are absent.

Format 2 differs from format 3 only in what it lacks, and its readers allow for that:

- There is no verdict in run.json, no CRS, and no left_out.parquet or bands.parquet.
- Margins are fitted site by site, by maximum likelihood alone, and keep those estimates.

Format 3 lacks the encoding's `sphere` and `own_vertical`, which are then false.

Format 4 stores the rows in the order of their file, and so lacks their `position`. Its checkpoints
lack `begun_by`, for which their `algorithm` stands. A family was not suited to its data's unit.
"""

from __future__ import annotations

import io
from dataclasses import replace

import numpy as np

from deepspat_cli.runs.model_file import StoredModel
from deepspat_cli.training.checkpoint import Checkpoint, Stage, Status, stored_state


def read_checkpoint(content: bytes, format_version: int) -> Checkpoint:
    if format_version > 1:
        return Checkpoint.from_bytes(content)
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        stages = [
            Stage(
                name=str(arrays[f"{number}.name"]),
                status=Status(str(arrays[f"{number}.status"])),
                history=arrays[f"{number}.history"],
                state=stored_state(arrays, number),
            )
            for number in range(int(arrays["stages"]))
        ]
    return Checkpoint(stages, algorithm=1)


def current_model(stored: StoredModel) -> StoredModel:
    if stored.format_version == 1 and stored.spec["model"]["type"] == "gaussian":
        return _gaussian_from_format_1(stored)
    if stored.format_version <= 4 and (family := stored.spec["model"].get("family")):
        return replace(stored, details=stored.details | {"suited_family": {"type": family}})
    return stored


def _gaussian_from_format_1(stored: StoredModel) -> StoredModel:
    """Its one `inflation` multiplied the kriging variance alone, and it goes on doing so."""
    arrays = {
        name if name.startswith("data.") else f"candidate.0.{name}": values
        for name, values in stored.arrays.items()
    }
    candidate = {
        name: stored.details[name] for name in ("weights", "scales", "jitter", "inflation")
    }
    candidate |= {"name": "warped", "site_effect": False}
    unchanged = [1.0] * len(stored.encoding["responses"])
    blend = {"distances": [0.0], "weights": [[1.0]], "calibration": [unchanged]}
    details = stored.details | {"candidates": [candidate], "blend": blend}
    return replace(stored, arrays=arrays, details=details)
