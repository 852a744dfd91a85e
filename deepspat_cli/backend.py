"""TensorFlow: imported quietly on first use, and set up for this process's allocation.

Every module takes `tf` from here. That lets a layer or a model keep its spec keys and its
mathematics in one file, while checking a spec never loads TensorFlow.
"""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, cast

import numpy as np
from pydantic import Field
from threadpoolctl import ThreadpoolController

from deepspat_cli.errors import InputError, log
from deepspat_cli.options import Options
from deepspat_cli.runtime import gpus, process, resources, tf_settings

Tensor = Any
Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

CPU_CHUNK = 2**20
"""Matrix entries in one chunk of work on the CPU: few enough to stay in cache."""
THREADED_FROM = 800
"""The order of a matrix from which LAPACK gains by a second thread."""
WORTH_A_GPU = 2e9
"""A step with less work takes a CPU about a tenth of a second. A GPU's graphs take longer to trace
than a whole fit of such steps."""
KEPT_GRAPHS = 64
SHORT_AXIS = 4
"""The most coordinates that a point has: three of space, and time."""
GPU_BYTES_PER_ENTRY = 512
"""A GPU's memory for each entry of a chunk, of which many float64 arrays are alive at once."""


class Compute(Options):
    """Where the work runs."""

    device: Literal["auto", "cpu", "gpu"] = "auto"
    """`auto` takes a GPU if there is one and the job is worth it; `gpu` fails if there is none."""
    threads: Literal["auto"] | int = Field("auto", union_mode="left_to_right")
    """`auto` follows the allocation: affinity, cgroups and SLURM_CPUS_PER_TASK."""

    def for_steps_of(self, work: float) -> Compute:
        """With `auto` kept from a GPU if a step has too few operations of arithmetic for one."""
        is_small = self.device == "auto" and work < WORTH_A_GPU
        return self.model_copy(update={"device": "cpu"}) if is_small else self


@dataclass
class _Session:
    threads: int
    gpu: bool = False
    always_fuse: bool = False
    hides_gpus: bool = False
    gpu_path: bool = False


_session = _Session(resources.cores())
_of_thread = threading.local()


@contextlib.contextmanager
def computing(compute: Compute) -> Iterator[str]:
    """Run the enclosed work on the chosen device and threads. Yields "cpu" or "gpu".

    TensorFlow sizes its own pool once, so the first call in a process decides that one.
    """
    threads = resources.cores() if compute.threads == "auto" else compute.threads
    if threads < 1:
        raise InputError(f"compute.threads is {threads}; give a positive number, or auto")
    outer = (_session.threads, _session.gpu)
    _session.threads = threads
    _session.hides_gpus = compute.device == "cpu" and process.has_one_job()
    try:
        _session.gpu = _takes_gpu(compute)
        device = "gpu" if _session.gpu else "cpu"
        repeatable = tf_settings.deterministic() if _session.gpu else contextlib.nullcontext()
        with _blas().limit(limits=1), tf.device(f"/{device}:0"), repeatable:
            yield device
    finally:
        _session.threads, _session.gpu = outer


def gpu_fault() -> str | None:
    """The cause and the cure, if there is a GPU here that TensorFlow cannot use."""
    if _finds_gpu() or not gpus.visible():
        return None
    return (
        f"TensorFlow cannot use the GPU that is here ({gpus.why_unusable()}); "
        "install the `gpu` extra, and check the driver with nvidia-smi"
    )


def threads() -> int:
    return _session.threads


def blas_threads(size: int) -> contextlib.AbstractContextManager:
    """All threads for a large matrix. Otherwise BLAS has one, as waking more takes too long.

    So it has for work that is `side_by_side`, since the setting is the whole process's.
    """
    if hasattr(_of_thread, "abandoned"):
        return contextlib.nullcontext()
    return _blas().limit(limits=threads() if size >= THREADED_FROM else 1)


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The `work` on each of some `items` that do not depend on each other, on a CPU in threads."""
    if on_gpu() or min(threads(), len(items)) < 2:
        return [work(item) for item in items]
    abandoned = threading.Event()

    def on_the_cpu(item: Item) -> Result:
        _of_thread.abandoned = abandoned
        with tf.device("/cpu:0"):  # a thread does not inherit the device
            return work(item)

    with ThreadPoolExecutor(threads()) as pool:
        futures = [pool.submit(on_the_cpu, item) for item in items]
        try:
            for future in as_completed(futures):
                future.result()  # the first fault ends them all
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]


def stop_if_abandoned() -> None:
    """End long work that is `side_by_side`, once an interrupt or a fault has made it useless."""
    if hasattr(_of_thread, "abandoned") and _of_thread.abandoned.is_set():
        raise CancelledError


def on_gpu() -> bool:
    """Whether work takes the GPU's path."""
    return (_session.gpu or _session.gpu_path) and not getattr(_of_thread, "is_on_host", False)


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """Give the CPU some work between NumPy's steps, where a GPU would be waited for at each one.

    A graph that is being traced keeps its device.
    """
    if not (on_gpu() and tf.executing_eagerly()):
        yield
        return
    _of_thread.is_on_host = True
    try:
        with tf.device("/cpu:0"):
            yield
    finally:
        _of_thread.is_on_host = False


def shortcuts_apply() -> bool:
    """Whether LAPACK and compiled loops may stand in for TensorFlow: on a CPU, outside graphs."""
    return tf.executing_eagerly() and not on_gpu()


def view(tensor: Tensor) -> Any:
    """A tensor on the CPU as a read-only array, without a copy."""
    values = np.asarray(memoryview(tf.convert_to_tensor(tensor)))
    values.flags.writeable = False
    return values


def aligned(*shape: int) -> Any:
    """An empty array that `adopt` can take."""
    size = math.prod(shape)
    padded = np.empty(size + 8)
    start = -padded.ctypes.data % 64 // 8
    return padded[start : start + size].reshape(shape)


def adopt(values: Any) -> Tensor:
    """An `aligned` array as a tensor, without a copy. It must not be written to again."""
    if not (values.size and values.flags.c_contiguous):
        return constant(values)
    return tf.experimental.dlpack.from_dlpack(values.__dlpack__())


def chunks(count: int, entries_each: int) -> list[slice]:
    """Cut `count` items into near-equal slices, each of a size that suits the device."""
    entries = CPU_CHUNK
    if _session.gpu and on_gpu():
        entries = max(gpus.memory() // GPU_BYTES_PER_ENTRY, CPU_CHUNK)
    pieces = -(-count // max(1, entries // entries_each))
    size = -(-count // max(1, pieces))
    return [slice(start, min(start + size, count)) for start in range(0, count, max(1, size))]


def device_memory() -> int:
    """Bytes that the arrays of a computation can occupy."""
    return gpus.memory() if _session.gpu else resources.memory()


def compiled(function: Function) -> Function:
    """Run `function` as a TensorFlow graph, traced on first use and reused for other shapes.

    An axis as short as a point's coordinates keeps its known length, by which it can be unstacked.
    """
    return _on_first_use(function, reduce_retracing=True)


def whole_on_a_gpu(function: Function) -> Function:
    """As `compiled` on a GPU, where each eager operation is a launch. A CPU keeps its shortcuts.

    If the first argument holds no tensor, each value of it gets its own graph.
    """
    graph = compiled(function)
    graph_for = functools.lru_cache(KEPT_GRAPHS)(
        lambda first: compiled(functools.partial(function, first))
    )

    @functools.wraps(function)
    def run(first: Any, *arguments: Any) -> Any:
        if not (on_gpu() and tf.executing_eagerly()):
            return function(first, *arguments)
        if any(map(tf.is_tensor, tf.nest.flatten(first))):
            return graph(first, *arguments)
        return graph_for(first)(*arguments)

    return cast(Function, run)


def traced(function: Function, *signature: Any) -> Function:
    """As `compiled`, for arguments that fit a `signature`, which is not checked.

    That check takes a millisecond, which is longer than a small graph does. The result has no
    gradient.
    """

    @functools.cache
    def graph() -> Any:
        return tf.function(function, signature, autograph=False).get_concrete_function()

    def run(*arguments: Any) -> Any:
        concrete = graph()
        tensors = [*tf.nest.flatten(arguments), *concrete.captured_inputs]
        results = concrete.inference_fn.call_flat(*tensors)
        return tf.nest.pack_sequence_as(concrete.structured_outputs, results)

    return cast(Function, run)


def fused(function: Function) -> Function:
    """Compile `function` with XLA, once for each shape. For element-wise work only."""
    return _on_first_use(function, jit_compile=True)


def worth_fusing(size: float, above: float) -> bool:
    """Whether to compile work of this `size` with XLA, whose cost is repaid `above` some size."""
    return size > (0 if _session.always_fuse else above)


@contextlib.contextmanager
def always_fusing() -> Iterator[None]:
    """Have small work compiled with XLA too, so that a small fit tries what a large one needs."""
    outer, _session.always_fuse = _session.always_fuse, True
    try:
        yield
    finally:
        _session.always_fuse = outer


@contextlib.contextmanager
def by_the_gpus_path() -> Iterator[None]:
    """Leave out the CPU's shortcuts, so that a machine with no GPU can try what one would run."""
    outer, _session.gpu_path = _session.gpu_path, True
    try:
        yield
    finally:
        _session.gpu_path = outer


def constant(values: Any) -> Tensor:
    """`values` as a float64 tensor."""
    return tf.convert_to_tensor(values, tf.float64)


def indexes(values: Any) -> Tensor:
    """Many indexes as a tensor, of the integers that suit the device.

    TensorFlow keeps int32, and its arithmetic, on the host. So a GPU needs int64, while the CPU is
    quicker with half the bytes. Where indexes are few, int64 serves both.
    """
    integer = tf.int64 if on_gpu() else tf.int32
    return tf.cast(values, integer) if tf.is_tensor(values) else tf.constant(values, integer)


def _finds_gpu() -> bool:
    return bool(tf.config.list_physical_devices("GPU"))


def _takes_gpu(compute: Compute) -> bool:
    if compute.device == "cpu":
        return False
    if _finds_gpu():
        return True
    if compute.device == "gpu":
        absent = "TensorFlow finds no GPU here; ask the queue for one, or set it to auto"
        raise InputError(f"compute.device is gpu, but {gpu_fault() or absent}")
    _warn_of_an_idle_gpu()
    return False


@functools.cache
def _warn_of_an_idle_gpu() -> None:
    """Once. Finding the reason takes seconds, and is left to `doctor`."""
    if gpus.visible():
        log.warning(
            "there is a GPU here, but TensorFlow cannot use it, so the CPU does the work; "
            "`deepspat doctor` says why, and compute.device: cpu ends this warning"
        )


def _on_first_use(function: Function, **how: bool) -> Function:
    """Each device has its own graphs, as `indexes` differ between them."""
    graph = functools.cache(lambda gpu, axes: tf.function(function, autograph=False, **how))

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        return graph(on_gpu(), _short_axes(arguments))(*arguments)

    return cast(Function, run)


def _short_axes(arguments: Any) -> tuple[tuple[int | None, ...], ...]:
    """The shapes of the tensors among `arguments`, with None for each axis that is not short."""
    shapes = [each.shape for each in tf.nest.flatten(arguments) if tf.is_tensor(each)]
    return tuple(
        tuple(size if size and size <= SHORT_AXIS else None for size in shape)
        for shape in shapes
        if shape.rank is not None
    )


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (so that its own BLAS is loaded, and is found)

    return ThreadpoolController()


@functools.cache
def _load() -> Any:
    return tf_settings.imported(_session.threads, _session.hides_gpus)


class _LazyTensorFlow:
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(_load(), name)


tf: Any = _LazyTensorFlow()
