"""A short hash of all that decides a fit's result. Files may move, and the machine may change."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from typing import Any

from deepspat_cli.models.base import Model
from deepspat_cli.models.defaults import axial_stack
from deepspat_cli.models.extremes.r_pareto import RPareto
from deepspat_cli.models.gaussian.options import GaussianOptions
from deepspat_cli.spec import Spec

INCIDENTAL: dict[str, Any] = {
    "data": {"path"},
    "validation": {"test"},
    "training": {"checkpoint_seconds"},
    "compute": True,
    "simulate": True,
    "sweep": True,
}
LATER_DEFAULTS = {"location": "auto", "scale": "auto", "shape": "auto", "approximation": "auto"}
EARLIER_SPACE = {"domain": "plane", "vertical": "shared"}
"""The only one up to format 3."""


def fingerprints(written: Spec, resolved: Spec, digests: Sequence[str]) -> dict[str, Spec]:
    """That of a spec with inputs of these `digests`, and then any that earlier releases gave it.

    Each goes with the spec as that release `resolved` it, from what the user had `written`.
    """
    found = {_hashed(_decisive(resolved), digests): resolved}
    in_format_2 = _with_model(resolved, _keys_in_format_2(written.model, resolved))
    found.setdefault(_hashed(_decisive(in_format_2), digests), in_format_2)

    parts = GaussianOptions.default_parts() if written.model.type == "gaussian" else {}
    is_on = [getattr(written.model, key) not in (None, part.off) for key, part in parts.items()]
    if any(is_on) or getattr(written.model, "defaults", None):
        return found  # the spec sets a key that format 1 did not have
    in_format_1 = _with_model(in_format_2, {key: part.off for key, part in parts.items()})
    keys = _decisive(in_format_1)
    keys["model"] = {key: value for key, value in keys["model"].items() if key not in parts}
    # It kept an empty `training` where only checkpoint_seconds was set.
    found.setdefault(_hashed(keys, digests), in_format_1)
    found.setdefault(_hashed({"training": {}} | keys, digests), in_format_1)
    return found


def in_format_3(written: Spec) -> Spec | None:
    """The spec that asks for what `written` then meant. None if it names what was then unknown."""
    warp = written.warp
    if not (warp.domain == warp.vertical == "auto" and warp.suits("plane")):
        return None
    keys: dict[str, Any] = {"domain": "plane"}
    if len(written.data.coords) == 3:
        keys = EARLIER_SPACE | {"space": axial_stack(3) if warp.space is None else warp.space}
    return written.model_copy(update={"warp": warp.model_copy(update=keys)})


def _keys_in_format_2(written: Model, resolved: Spec) -> dict[str, Any]:
    """Its r-Pareto models were fitted by score matching, and were never declustered."""
    left_out = isinstance(written, RPareto) and written.method is written.decluster is None
    if left_out and resolved.data.layout != "pairs":
        return {"method": "score_matching", "decluster": None}
    return {}


def _with_model(spec: Spec, keys: dict[str, Any]) -> Spec:
    return spec.model_copy(update={"model": spec.model.model_copy(update=keys)})


def _decisive(spec: Spec) -> dict[str, Any]:
    keys = spec.model_dump(mode="json", exclude=INCIDENTAL, exclude_defaults=True)
    if not keys.get("training"):
        keys.pop("training", None)
    # A registry's section is dumped with its defaults, and these must not change old hashes.
    for key, default in LATER_DEFAULTS.items():
        if keys["model"].get(key) == default:
            del keys["model"][key]
    for key, earlier in EARLIER_SPACE.items():
        if keys.get("warp", {}).get(key) == earlier:
            del keys["warp"][key]
    return keys


def _hashed(keys: dict[str, Any], digests: Sequence[str]) -> str:
    content = json.dumps([keys, list(digests)], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:16]
