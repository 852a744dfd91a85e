"""TensorFlow's settings for the whole process. Only `backend` has need of this module."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator
from typing import Any

from deepspat_cli.runtime import process


def imported(threads: int, hides_gpus: bool = False) -> Any:
    """TensorFlow, without a word on standard error, and with a pool of so many `threads`.

    hides_gpus: for good, as it takes memory on every card that it can see when it starts.
    """
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    with _silenced(), process.large_import(), _without_keras():
        import tensorflow

        # Rewriting these small graphs takes longer than it saves.
        tensorflow.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
        tensorflow.get_logger().setLevel(logging.ERROR)
        with contextlib.suppress(RuntimeError):  # the caller has already started TensorFlow
            tensorflow.config.threading.set_intra_op_parallelism_threads(threads)
            tensorflow.config.threading.set_inter_op_parallelism_threads(1)
            if hides_gpus:
                tensorflow.config.set_visible_devices([], "GPU")
        tensorflow.config.list_logical_devices()
    return tensorflow


@contextlib.contextmanager
def deterministic() -> Iterator[None]:
    """A GPU adds up segments in any order unless told not to, and a resumed fit would differ."""
    from tensorflow.python.framework import config  # the public module can only switch it on

    was_on = config.is_op_determinism_enabled()
    config.enable_op_determinism()
    try:
        yield
    finally:
        if not was_on:
            config.disable_op_determinism()


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Close off standard error at the descriptor, where native libraries write to it."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "w") as sink:  # noqa: PTH123
            os.dup2(sink.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


@contextlib.contextmanager
def _without_keras() -> Iterator[None]:
    """Keep TensorFlow from importing Keras ahead of need, which doubles its start-up time."""
    modules: dict[str, Any] = sys.modules
    modules.setdefault("keras", None)
    try:
        yield
    finally:
        if modules["keras"] is None:
            del modules["keras"]
