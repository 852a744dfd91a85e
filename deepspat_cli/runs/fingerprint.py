"""A short hash of all that decides a fit's result. Files may move, and the machine may change.

A key at its default is left out, so a new key changes no fingerprint. For a new key that a plan
fills in, such as one that the default model turns on, see `migrations.fingerprints`.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Sequence
from typing import Any

from deepspat_cli.options import Options
from deepspat_cli.spec import Spec

INCIDENTAL: dict[str, Any] = {
    "data": {"path", "rasters"},
    "validation": {"test"},
    "training": {"checkpoint_seconds"},
    "compute": True,
    "simulate": True,
    "sweep": True,
}


def decisive_keys(
    spec: Spec, is_kept: Callable[[str, str], bool] = lambda section, key: False
) -> dict[str, Any]:
    """is_kept: whether a key of a model or layer counts even at its default."""

    def pruned(name: str, value: Any, dumped: Any) -> Any:
        """A registry dumps its sections whole, whatever `exclude_defaults` says."""
        if isinstance(value, list):
            return [pruned(name, *pair) for pair in zip(value, dumped, strict=True)]
        if not isinstance(value, Options):
            return dumped
        name, fields = getattr(value, "type", name), type(value).model_fields
        return {
            key: pruned(key, getattr(value, key), item)
            for key, item in dumped.items()
            if key == "type"
            or is_kept(name, key)
            or getattr(value, key) != fields[key].get_default(call_default_factory=True)
        }

    keys = pruned("", spec, spec.model_dump(mode="json", exclude=INCIDENTAL, exclude_defaults=True))
    if not keys.get("training"):
        keys.pop("training", None)
    return keys


def hashed(keys: dict[str, Any], digests: Sequence[str]) -> str:
    """digests: of the input files."""
    content = json.dumps([keys, list(digests)], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:16]
