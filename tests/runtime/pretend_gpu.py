"""A GPU in name only. deepspat takes its GPU's path, and TensorFlow falls back on the CPU."""

import contextlib

import pytest

from deepspat_cli import backend
from deepspat_cli.runtime import gpus


@contextlib.contextmanager
def pretend_gpu(gib=8):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "_finds_gpu", lambda: True)
        patch.setattr(gpus, "visible", lambda: ["0"])
        patch.setattr(gpus, "_total_memory", lambda: int(gib * 2**30))
        yield


@contextlib.contextmanager
def on_a_pretend_gpu(gib=8):
    with pretend_gpu(gib), backend.computing(backend.Compute(device="gpu")):
        yield
