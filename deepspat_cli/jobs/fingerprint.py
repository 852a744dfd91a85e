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
    return [_hashed(keys, digests) for keys in (decisive, *_as_in_format_1(decisive))]


def _as_in_format_1(decisive: dict[str, Any]) -> list[dict[str, Any]]:
    """It had fewer keys, and kept an empty `training` where only checkpoint_seconds was set."""
    model = decisive["model"]
    if model["type"] == "gaussian":
        untuned = model.get("scales") == "auto"
        if any(
            model.get(key) not in (part.off, untuned and part.on) for key, part in PARTS.items()
        ):
            return []
        decisive = decisive | {"model": {k: v for k, v in model.items() if k not in PARTS}}
    return [decisive, {"training": {}} | decisive]


def _hashed(keys: dict[str, Any], digests: Sequence[str]) -> str:
    content = json.dumps([keys, list(digests)], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:16]
