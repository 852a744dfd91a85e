"""The NVIDIA GPUs of this process's allocation, as the driver has them and without TensorFlow."""

import ctypes
import functools
import os
import re
import subprocess
import sys
from itertools import takewhile
from pathlib import Path

from deepspat_cli.errors import ComputationError

VISIBLE = "CUDA_VISIBLE_DEVICES"
SHARERS = "DEEPSPAT_GPU_SHARERS"
"""How many processes use this one's GPU, where it is not alone."""
DEVICE_FILES = Path("/dev")
PATIENCE = 120
"""Seconds for a command to answer. A cold driver, or TensorFlow on a network disk, is slow."""

IDENTIFIER = re.compile(r"\d+|(GPU|MIG)-.+")
LISTED = re.compile(r"\(UUID: ([^)]+)\)")
COMPLAINT = re.compile(
    r"(?:Could not load dynamic library|failed call to cuInit|Cannot dlopen|Ignoring visible gpu).*"
)
LIST_VERBOSELY = "import tensorflow as tf; tf.config.list_physical_devices('GPU')"
VERBOSE = {"TF_CPP_MIN_LOG_LEVEL": "0", "TF_CPP_VMODULE": "dso_loader=1"}
"""Only so does TensorFlow name a library that it could not load."""


def visible() -> list[str]:
    """Each GPU or MIG slice that this process may use, by a name that VISIBLE takes."""
    present = list(_listed()) or _openable()
    if not present or VISIBLE not in os.environ:
        return present
    # CUDA reads the list up to the first entry that names no device, such as -1.
    entries = [entry.strip() for entry in os.environ[VISIBLE].split(",")]
    return list(takewhile(IDENTIFIER.fullmatch, entries))


def memory() -> int:
    """Bytes: this process's share of the first visible GPU, which is the one that it uses."""
    return _total_memory() // int(os.environ.get(SHARERS, 1))


def why_unusable() -> str:
    """What TensorFlow says when it looks for a GPU. It says so only once, hence a new process."""
    said = _run([sys.executable, "-c", LIST_VERBOSELY], os.environ | VERBOSE).stderr
    complaints = [complaint.partition(". ")[0] for complaint in COMPLAINT.findall(said)]
    return "; ".join(complaints) or "it gives no reason, and may have been built without CUDA"


@functools.cache
def _total_memory() -> int:
    """CUDA's own figure is that of a MIG slice, where nvidia-smi has the whole card's or none."""
    driver = ctypes.CDLL("libcuda.so.1")
    device, total = ctypes.c_int(), ctypes.c_size_t()
    error = (
        driver.cuInit(0)
        or driver.cuDeviceGet(ctypes.pointer(device), 0)
        or driver.cuDeviceTotalMem_v2(ctypes.pointer(total), device)
    )
    if error:
        raise ComputationError(
            f"CUDA gave error {error} when asked for the GPU's memory; check the driver with "
            "nvidia-smi, or set compute.device to cpu"
        )
    return total.value


@functools.cache
def _listed() -> list[str]:
    """The UUIDs in `nvidia-smi -L`. A card that is cut up gives way to the slices below it."""
    devices: list[str] = []
    for card in re.split(r"^GPU ", _run(["nvidia-smi", "-L"]).stdout, flags=re.MULTILINE):
        uuids = LISTED.findall(card)
        devices += uuids[1:] or uuids
    return devices


def _openable() -> list[str]:
    """The cards' numbers, for where nvidia-smi is absent, or is broken along with the driver."""
    files = DEVICE_FILES.glob("nvidia[0-9]*")
    count = sum(os.access(file, os.R_OK | os.W_OK) for file in files)
    return [str(number) for number in range(count)]


def _run(
    command: list[str], environment: dict[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    """A command that is missing, or hangs, has said nothing."""
    try:
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=PATIENCE, check=False
        )
    except (OSError, subprocess.TimeoutExpired):
        return subprocess.CompletedProcess(command, returncode=1, stdout="", stderr="")
