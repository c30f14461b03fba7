import math
from pathlib import Path

import pytest

from tests.support import write
from vptori_cli.core import limits


@pytest.fixture
def cgroups(monkeypatch):
    def make(membership, files):
        for name, text in files.items():
            Path("groups", name).parent.mkdir(parents=True, exist_ok=True)
            write(text, Path("groups", name))
        monkeypatch.setattr(limits, "_CGROUPS", Path("groups"))
        monkeypatch.setattr(limits, "_MEMBERSHIP", write(membership, "membership"))
        monkeypatch.setattr(limits, "_quota", limits._quota.__wrapped__)
        monkeypatch.setattr(limits.os, "sched_getaffinity", lambda _: range(64))

    return make


def test_the_tightest_of_nested_groups_counts(cgroups):
    job = {"job/memory.max": "5000000", "job/cpu.max": "250000 100000"}
    cgroups("0::/job/step\n", job | {"job/step/memory.max": "max", "job/step/cpu.max": "max 100000"})
    assert (limits.machine_bytes(), limits.available_cores()) == (5e6, 3)


def test_groups_of_version_1(cgroups):
    cpu = {"cpu/job/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_quota_us": "-1"}
    cpu |= {name.replace("quota", "period"): "100000" for name in cpu}
    cgroups("4:memory:/job\n3:cpu,cpuacct:/job\n", cpu | {"memory/job/memory.limit_in_bytes": "7000000"})
    assert (limits.machine_bytes(), limits.available_cores()) == (7e6, 2)


def test_slurms_memory_for_each_core(cgroups, monkeypatch):
    cgroups("", {})
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert (limits.machine_bytes(), limits._quota()) == (40 * 2**20, math.inf)
