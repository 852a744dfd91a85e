"""What the fork server of tests/forks.py imports. Nothing else should import this module.

It must not run any TensorFlow operation, as that starts threads which a fork would not inherit.
"""

import os
import sys
from importlib import import_module

from deepspat_cli.runtime import process

MODULES = [
    "tensorflow",
    "distributed",
    "netCDF4",
    "pytest",
    "deepspat_cli.cli.app",
    "deepspat_cli.workflows.fit",
    "deepspat_cli.cpu.native",
]

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
process.take_over()
with process.large_import():
    sys.modules["keras"] = None  # or TensorFlow imports it
    for name in MODULES:
        import_module(name)
    del sys.modules["keras"]
    # Numba imports most of itself only when the first loop is called.
    import_module("numba.core.registry").cpu_target.target_context.refresh()
