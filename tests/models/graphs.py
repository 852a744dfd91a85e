"""What a traced graph would do on a GPU, by the kernels that this TensorFlow has for one."""

import functools

from deepspat_cli.backend import tf

CALLBACKS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}
WIDE = {tf.float64, tf.int64}
LONGEST_SHAPE = 8
"""A longer vector of int32 is data."""
TAKE_WIDTHS = {"Pad", "PadV2", "SplitV"}
"""They read a table of widths on the host, however long it is."""


def operations(function, *arguments):
    """Those of the graph of `function`, and of all the graphs that it calls."""
    traced = tf.function(function, autograph=False).get_concrete_function(*arguments)
    return [op for graph in _within(traced.graph) for op in graph.get_operations()]


def _within(graph):
    return {graph}.union(*(_within(called.graph) for called in graph._functions.values()))


def callbacks(found):
    return {op.type for op in found} & CALLBACKS


def without_a_kernel(found):
    """The operations on float64 or int64 that have no kernel for a GPU."""
    wide = [op for op in found if WIDE & {tensor.dtype for tensor in (*op.inputs, *op.outputs)}]
    return {op.type for op in wide if op.type != "Placeholder" and not _has_gpu_kernel(op)}


def int32_data(found):
    """The operations that give int32 other than a shape. TensorFlow keeps int32 on the host."""
    tensors = (out for op in found for out in op.outputs if out.dtype == tf.int32)
    return {f"{tensor.op.type} {tensor.shape}" for tensor in tensors if _is_data(tensor)}


def _is_data(tensor):
    if tensor.op.type == "Cast" and tensor.op.inputs[0].dtype.is_floating:
        return True
    if tensor.op.type == "Range":  # made from a shape; any arithmetic on it shows by itself
        return False
    if any(op.type in TAKE_WIDTHS for op in tensor.consumers()):
        return False
    return (tensor.shape.rank or 0) > 1 or (tensor.shape.num_elements() or 0) > LONGEST_SHAPE


def _has_gpu_kernel(op):
    return any(
        all(
            op.node_def.attr[limit.name].type in limit.allowed_values.list.type
            for limit in kernel.constraint
        )
        for kernel in _gpu_kernels(op.type)
    )


@functools.cache
def _gpu_kernels(op_type):
    from tensorflow.python.framework.kernels import get_registered_kernels_for_op

    kernels = get_registered_kernels_for_op(op_type).kernel
    return [kernel for kernel in kernels if kernel.device_type in ("GPU", "DEFAULT")]
