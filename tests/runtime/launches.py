"""What some work would ask of a pretend GPU: launches, copies to the host, and traces.

Work that TensorFlow is told to place on the CPU asks nothing of it.
"""

import contextlib
from dataclasses import dataclass
from unittest.mock import patch

from deepspat_cli.backend import constant, tf


@dataclass
class Counts:
    operations: int = 0
    """Eager ones. A call of a graph is one, and so is a copy of an array to the device."""
    copies: int = 0
    """To the host, but for shapes, which are there already."""
    traces: int = 0


@contextlib.contextmanager
def counting(on_operation=lambda: None):
    counts, eager = Counts(), type(constant(0.0))
    from tensorflow.python.eager.context import context
    from tensorflow.python.framework import func_graph, op_callbacks

    def is_for_the_card():
        return context().device_spec.device_type != "CPU"

    def operation(*arguments, op_name=None, graph=None):
        if graph is None and is_for_the_card():
            counts.operations += 1
            on_operation()

    def copy(tensor, read=eager._numpy):
        counts.copies += tensor.dtype != tf.int32 and is_for_the_card()
        return read(tensor)

    def trace(*arguments, make=func_graph.func_graph_from_py_func, **keys):
        counts.traces += tf.executing_eagerly()
        return make(*arguments, **keys)

    op_callbacks.add_op_callback(operation)
    try:
        with (
            patch.object(eager, "_numpy", copy),
            patch.object(func_graph, "func_graph_from_py_func", trace),
        ):
            yield counts
    finally:
        op_callbacks.remove_op_callback(operation)
