"""What earlier formats wrote, in the terms of this one. No file is changed by being read.

Format 1 differs from format 2 in these ways:

- A checkpoint has no version of the algorithm, and no names for its parameters.
- Held-out predictions have no `pit`.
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
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from deepspat_cli.data.dataset import Encoding
from deepspat_cli.models.base import Finding, Fitted
from deepspat_cli.models.defaults import axial_stack
from deepspat_cli.models.extremes.margins.distributions import SiteParameters
from deepspat_cli.models.gaussian.options import ByDefault
from deepspat_cli.runs.fingerprint import decisive_keys, hashed
from deepspat_cli.runs.model_file import StoredModel
from deepspat_cli.spec import Spec
from deepspat_cli.training.checkpoint import ORDER_FREE, Checkpoint, Stage, Status, stored_state

SINCE_FORMAT_2 = "transform bounds site_effect noise mixture uncertainty"
SINCE_FORMAT_4 = "components period varying"
_OF_EXTREMES = """anisotropy init fixed method margins tail_quantile return_periods return_years
    completeness site_completeness minima pair_fraction"""
KEYS_UP_TO_FORMAT_5 = {
    "gaussian": f"""anisotropy init fixed solver covariance scales variance neighbors ordering basis
        space_time zonal_trend {SINCE_FORMAT_2}""",
    "variance": "covariates smooth shrinkage",
    "max_stable": _OF_EXTREMES,
    "r_pareto": f"{_OF_EXTREMES} risk site threshold_quantile decluster weight",
    "warp": "domain vertical space time align",
    "awu": "dim r grad lims",
    "latitude": "r",
    **dict.fromkeys(["rbf", "rbf_3d", "sphere_rbf"], "res"),
    **dict.fromkeys(["affine", "lft", "sphere_lft"], ""),
}
"""Those that were hashed even if the user left them out. An unfinished run of those formats has
nothing but that hash to be known by. The record is closed: no new key belongs here."""
SPACE_UP_TO_FORMAT_3 = {"domain": "plane", "vertical": "shared"}

Keys = dict[tuple[str, str], Any]
"""Values, by section and key."""


def fingerprints(written: Spec, resolved: Spec, digests: Sequence[str]) -> dict[str, Spec]:
    """Today's for a spec and its inputs' `digests`, and then any that earlier releases gave it.

    Each goes with the spec as that release `resolved` it, from what the user had `written`.
    """
    specs: dict[str, Spec] = {}
    for keys, spec in _in_each_release(written, resolved):
        specs.setdefault(hashed(keys, digests), spec)
    return specs


def _in_each_release(written: Spec, resolved: Spec) -> Iterator[tuple[dict[str, Any], Spec]]:
    """The keys that it hashed, and the spec that it fitted.

    A key that a plan fills in is hashed whether it is on or off. So only a release from before
    that key can have given a hash without it, and then it was off.
    """
    filled, today = _filled_in(written, resolved), decisive_keys(resolved)
    later = {
        (section, key): off
        for (section, key), off in filled.items()
        if key not in KEYS_UP_TO_FORMAT_5.get(_type_of(resolved, section), "").split()
    }
    for count in range(len(later) + 1):
        for unknown in map(dict, combinations(later.items(), count)):
            yield _without(today, unknown), _with(resolved, unknown)

    later = {k: off for k, off in later.items() if _was_built_in(_type_of(resolved, k[0]))}
    spec = _with(resolved, later)
    yield _without(_keys_up_to_format_5(spec), later), spec

    # Format 2 fitted r-Pareto models by score matching, and never declustered them.
    is_r_pareto = written.model.type == "r_pareto" and written.data.layout != "pairs"
    if is_r_pareto and ("model", "method") in filled and dict(written.model)["decluster"] is None:
        spec = _with(spec, {("model", "method"): "score_matching", ("model", "decluster"): None})
        yield _without(_keys_up_to_format_5(spec), later), spec

    if not getattr(written.model, "defaults", None):
        later |= {k: off for k, off in filled.items() if k[1] in SINCE_FORMAT_2.split()}
        spec = _with(spec, later)
        in_format_1 = _without(_keys_up_to_format_5(spec), later)
        yield in_format_1, spec
        yield {"training": {}} | in_format_1, spec  # where only checkpoint_seconds was set


def _filled_in(written: Spec, resolved: Spec) -> Keys:
    """The keys that the user left to the plan, or turned off, with the values that have no effect.

    Unless a key is annotated `ByDefault`, that is taken to be the value that it has.
    """
    filled: Keys = {}
    for section in ("model", "warp"):
        given, planned = getattr(written, section), getattr(resolved, section)
        for key, field in type(planned).model_fields.items():
            offs = [note.off for note in field.metadata if isinstance(note, ByDefault)]
            value = getattr(planned, key)
            if value != field.default and getattr(given, key) in (field.default, *offs):
                filled[section, key] = offs[0] if offs else value
    return filled


def _keys_up_to_format_5(spec: Spec) -> dict[str, Any]:
    def is_kept(name: str, key: str) -> bool:
        return not _was_built_in(name) or key in KEYS_UP_TO_FORMAT_5[name].split()

    space = SPACE_UP_TO_FORMAT_3.items()
    implied = {("warp", key): value for key, value in space if getattr(spec.warp, key) == value}
    return _without(decisive_keys(spec, is_kept), implied)


def _was_built_in(name: str) -> bool:
    """A plug-in's section was hashed whole."""
    return name in KEYS_UP_TO_FORMAT_5


def _type_of(spec: Spec, section: str) -> str:
    return getattr(getattr(spec, section), "type", section)


def _with(spec: Spec, keys: Keys) -> Spec:
    for (section, key), value in keys.items():
        changed = getattr(spec, section).model_copy(update={key: value})
        spec = spec.model_copy(update={section: changed})
    return spec


def _without(dumped: dict[str, Any], keys: Keys) -> dict[str, Any]:
    for section, key in keys:
        dumped = dumped | {section: {k: v for k, v in dumped[section].items() if k != key}}
    return dumped


def earlier_specs(written: Spec, encoding: Encoding) -> Iterator[Spec]:
    """Those that ask for what `written` meant to earlier releases, where that may differ."""
    keys = {("model", key): "none" for key in SINCE_FORMAT_4.split()}
    is_left_out = all(dict(written.model).get(key, "") is None for _, key in keys)
    if encoding.time and is_left_out:
        yield (written := _with(written, keys))
    if in_format_3 := _spec_in_format_3(written, encoding):
        yield in_format_3


def _spec_in_format_3(written: Spec, encoding: Encoding) -> Spec | None:
    """The spec that asks for what `written` then meant, when all was on the plane or in a box.

    None if it meant the same as today, or names what was then unknown.
    """
    warp, may_differ = written.warp, encoding.sphere or len(encoding.coords) == 3
    if not (may_differ and warp.domain == warp.vertical == "auto" and warp.suits("plane")):
        return None
    keys: dict[str, Any] = {"domain": "plane"}
    if len(written.data.coords) == 3:
        space = axial_stack(3) if warp.space is None else warp.space
        keys = SPACE_UP_TO_FORMAT_3 | {"space": space}
    return written.model_copy(update={"warp": warp.model_copy(update=keys)})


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


def predates_screening(checkpoint: Checkpoint) -> bool:
    """Whether its fit took in the values that screening now leaves out."""
    return min(checkpoint.begun_by, checkpoint.algorithm) < ORDER_FREE


def with_pit(predictions: pd.DataFrame, spec: Spec) -> pd.DataFrame:
    """Format 1 did not store it, and all its laws are normal."""
    if "pit" in predictions:
        return predictions
    sd = predictions["sd" if spec.validation and spec.validation.truth else "sd_obs"]
    return predictions.assign(pit=ndtr((predictions["observed"] - predictions["mean"]) / sd))


def lacking_verdict(fitted: Fitted) -> list[Finding]:
    """Formats 1 and 2 stored none, so it is what the model alone can tell."""
    note = Finding.sound("An earlier release fitted this run; fit it again for a whole verdict.")
    return [note, *fitted.findings()]


def current_model(stored: StoredModel) -> StoredModel:
    if stored.format_version == 1 and stored.spec["model"]["type"] == "gaussian":
        return _gaussian_from_format_1(stored)
    if stored.format_version == 2 and "margins.shape" in stored.arrays:
        return _margins_from_format_2(stored)
    if stored.format_version <= 4 and (family := stored.spec["model"].get("family")):
        return replace(stored, details=stored.details | {"suited_family": {"type": family}})
    return stored


def _margins_from_format_2(stored: StoredModel) -> StoredModel:
    """They have standard errors, and no covariances."""
    errors = [stored.arrays[f"margins.{name}_se"] for name in SiteParameters._fields]
    covariance = np.where(np.eye(3, dtype=bool), np.square(errors).T[:, None], np.nan)
    return replace(stored, arrays=stored.arrays | {"margins.covariance": covariance})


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
