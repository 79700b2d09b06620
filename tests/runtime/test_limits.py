"""The default budget and threads on a machine of 64 cores and 256 GiB."""

import os
import resource
from types import SimpleNamespace

import pytest

from coxpois.runtime import limits
from coxpois.runtime.memory import Budget
from coxpois.runtime.threads import Pool

GIB = 1 << 30


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=256 * GIB))
    monkeypatch.setattr(resource, "getrlimit", lambda _: (resource.RLIM_INFINITY,) * 2)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


def defaults():
    return Pool().threads, Budget.of(None).total / GIB


@pytest.mark.parametrize(
    ("job", "want"),
    [
        ({}, (64, 128)),
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "8", "MEM_PER_NODE": "8192"}, (4, 4)),
        ({"CPUS_PER_TASK": "4", "MEM_PER_CPU": "1024"}, (4, 2)),
        ({"JOB_CPUS_PER_NODE": "6(x2),3", "MEM_PER_CPU": "2G"}, (6, 6)),
        ({"CPUS_ON_NODE": "128", "MEM_PER_NODE": "0", "CPUS_PER_TASK": ""}, (64, 128)),
    ],
)
def test_slurm(job, want, monkeypatch):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert defaults() == want


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/a/b",
            {"a/b/cpu.max": "max 100", "a/cpu.max": "250 100", "a/b/memory.max": "max", "a/memory.max": 4 * GIB},
        ),
        ("0::/a", {"cpu.max": "800 100", "a/cpu.max": "300 100", "memory.max": 8 * GIB, "a/memory.high": 4 * GIB}),
        (
            "5:memory:/a/b\n4:cpu,cpuacct:/a/b\n0::/",
            {"memory/a/b/memory.limit_in_bytes": 1 << 62, "memory/a/memory.limit_in_bytes": 4 * GIB}
            | {"cpu,cpuacct/a/b/cpu.cfs_quota_us": -1, "cpu,cpuacct/a/b/cpu.cfs_period_us": 100}
            | {"cpu,cpuacct/a/cpu.cfs_quota_us": 300, "cpu,cpuacct/a/cpu.cfs_period_us": 100},
        ),
        (  # a container sees its own group at the top, under the host's name for it
            "5:memory:/docker/1\n4:cpu,cpuacct:/docker/1",
            {"memory/memory.limit_in_bytes": 4 * GIB, "cpu/cpu.cfs_quota_us": 300, "cpu/cpu.cfs_period_us": 100},
        ),
    ],
)
def test_control_groups(membership, files, tmp_path):
    for file, text in {"self": membership, **files}.items():
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text(f"{text}\n")
    assert defaults() == (3, 2)


@pytest.mark.parametrize(("limit", "cores", "megabytes"), [(2, 1, 224), (8, 8, 1896), (1, 1, 64)])
def test_ulimit_leaves_addresses_for_the_libraries_and_the_threads(limit, cores, megabytes, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limit * GIB if kind == resource.RLIMIT_AS else -1, -1))
    assert defaults() == (cores, megabytes / 1024)
