"""What every Dask cluster that deepspat starts has in common."""

import importlib
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any

from deepspat_cli.errors import InputError

LOOPBACK = "127.0.0.1"
HTTP_ADDRESS = f"{LOOPBACK}:0"
"""A scheduler or worker always opens an HTTP port, which asks for no key, even without a dashboard.
Left to itself, a queued worker opens it on every network."""
NO_LIMIT = 0
"""For a worker's memory. Under a limit, Dask pauses it at 80% and kills it at 95%, whereas a fit
is checked against the whole allocation, and has nothing that Dask could spill."""
SCHEDULER: dict[str, Any] = {"dashboard": False, "worker_ttl": "1 hour"}
"""A worker is silent while LAPACK holds the GIL, which can outlast Dask's own 5 minutes."""


def without_pages() -> AbstractContextManager:
    """A scheduler that is made in this block shows its tasks and logs to nobody over HTTP."""
    return extra("dask").config.set({"distributed.scheduler.http.routes": []})


def extra(name: str) -> ModuleType:
    """A module of the `cluster` extra."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{name.partition('.')[0]} is not installed; "
            "install deepspat's `cluster` extra, or use --cluster none"
        ) from None
