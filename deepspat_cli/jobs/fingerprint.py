"""A short hash of all that decides a fit's result. Files may move, and the machine may change."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from typing import Any

from deepspat_cli.models.gaussian.options import PARTS
from deepspat_cli.spec import Spec

INCIDENTAL: dict[str, Any] = {
    "data": {"path"},
    "validation": {"test"},
    "training": {"checkpoint_seconds"},
    "compute": True,
    "simulate": True,
    "sweep": True,
}


def fingerprints(spec: Spec, digests: Sequence[str]) -> list[str]:
    """That of a resolved `spec` with inputs of these `digests`; then any that format 1 gave it."""
    decisive = spec.model_dump(mode="json", exclude=INCIDENTAL, exclude_defaults=True)
    if not decisive.get("training"):
        decisive.pop("training", None)
    return [_hashed(keys, digests) for keys in (decisive, *_keys_in_format_1(decisive))]


def _keys_in_format_1(decisive: dict[str, Any]) -> list[dict[str, Any]]:
    """It had fewer keys, and kept an empty `training` where only checkpoint_seconds was set."""
    model = decisive["model"]
    if model["type"] == "gaussian":
        parts = {key: model.get(key) for key in PARTS}
        all_off = parts == {key: part.off for key, part in PARTS.items()}
        all_on = parts == {key: part.on for key, part in PARTS.items()}
        if not (all_off or all_on):  # the spec sets a key that format 1 did not have
            return []
        decisive = decisive | {"model": {k: v for k, v in model.items() if k not in PARTS}}
    return [decisive, {"training": {}} | decisive]


def as_in_format_1(spec: Spec) -> Spec:
    """A resolved `spec` without the parts that the default model has gained since."""
    if spec.model.type != "gaussian":
        return spec
    model = spec.model.model_copy(update={key: part.off for key, part in PARTS.items()})
    return spec.model_copy(update={"model": model})


def _hashed(keys: dict[str, Any], digests: Sequence[str]) -> str:
    content = json.dumps([keys, list(digests)], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:16]
