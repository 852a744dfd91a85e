"""The cores and memory that this process may use: its allocation, which may not be the machine."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

THREADS = "DEEPSPAT_THREADS"
CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


def cores() -> int:
    """The cores for this process: the allocation's, or its part of them if THREADS is less."""
    return min([_allotted_cores(), *_variable(THREADS)])


def memory() -> int:
    """Bytes: the least of the machine's memory, the cgroup limits and Slurm's grant."""
    limits = [psutil.virtual_memory().total]
    limits += [mib * 2**20 for mib in _variable("SLURM_MEM_PER_NODE")]
    limits += [mib * 2**20 * _allotted_cores() for mib in _variable("SLURM_MEM_PER_CPU")]
    for group in _cgroups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(limits)


def _allotted_cores() -> int:
    """The least of the CPU affinity, the cgroup quotas and Slurm's grant."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    limits += _variable("SLURM_CPUS_PER_TASK") + _variable("SLURM_CPUS_ON_NODE")
    for group in _cgroups("cpu"):
        quota = _numbers(group / "cpu.max") or (
            _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup (version 1 or 2) and of all its ancestors."""
    for line in _text(CGROUP_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            member = Path(name.lstrip("/"))
            yield from (CGROUP_ROOT / controllers / part for part in (member, *member.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _positive(text: str) -> list[int]:
    return [int(word) for word in text.split() if word.isdigit() and int(word) > 0]


def _numbers(path: Path) -> list[int]:
    return _positive(_text(path))


def _variable(name: str) -> list[int]:
    return _positive(os.environ.get(name, ""))
