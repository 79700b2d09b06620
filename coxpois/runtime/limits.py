"""The memory and the cores that this process may use: the machine's, or less in a container or a batch job."""

import ctypes
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from coxpois.messages import note

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# `ulimit -v` counts addresses that hold no data: the libraries' code, and each core's stacks, arenas and buffers.
_LIBRARY_ADDRESSES, _CORE_ADDRESSES = 1200 << 20, 400 << 20
_LEAST_MEMORY = 128 << 20
_M_ARENA_MAX = -8  # as in malloc.h


def available_memory() -> int:
    import psutil

    limits = [psutil.virtual_memory().total]
    if addresses := address_limit():
        limits.append(max(addresses - _LIBRARY_ADDRESSES - usable_cores() * _CORE_ADDRESSES, _LEAST_MEMORY))
    if megabytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * (_slurm_cores() or 1):
        limits.append(megabytes << 20)
    return min(limits + _cgroup_memory())


def usable_cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    if addresses := address_limit():  # half of what the libraries leave is kept for data
        limits.append(max((addresses - _LIBRARY_ADDRESSES) // (2 * _CORE_ADDRESSES), 1))
    for group in _groups("cpu"):
        quota = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota) == 2 and min(quota) > 0:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(filter(None, [*limits, _slurm_cores()]))


def address_limit() -> int | None:
    """The lesser of `ulimit -v` and `ulimit -d`, if either is set."""
    try:
        import resource
    except ImportError:
        return None
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if 0 < limit < 1 << 62), default=None)


def spare_addresses() -> None:
    """Under `ulimit -v`, stop the C library from setting 64 MB of addresses aside for each thread."""
    if (addresses := address_limit()) is None:
        return
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 2)
    if addresses < _LIBRARY_ADDRESSES:
        note(f"ulimit allows {addresses / 1e9:.1f} GB of addresses. If the run ends abruptly, raise it to 2 GB.")


def _cgroup_memory() -> list[int]:
    """The limits on memory of this process's control group and of those above it."""
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    return [limit for group in _groups("memory") for name in names for limit in _numbers(group / name) if limit > 0]


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, under either version of cgroups."""
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                innermost = Path(path.lstrip("/"))
                for mount in dict.fromkeys([controller, controllers] if controllers else [""]):
                    yield from (CGROUPS / mount / group for group in (innermost, *innermost.parents))


def _numbers(*files: Path) -> list[int]:
    """The numbers in these files; none if one is absent, or says 'max'."""
    try:
        return [int(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []


def _slurm_cores() -> int:
    return _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or _slurm("JOB_CPUS_PER_NODE")


def _slurm(name: str) -> int:
    """What the job asked for, which not every cluster enforces with cgroups. 0 is no limit. Cores may read '4(x2)'."""
    number = re.match(r"(\d+)([GT]?)", os.environ.get(f"SLURM_{name}", ""))
    return int(number[1]) << {"": 0, "G": 10, "T": 20}[number[2]] if number else 0
