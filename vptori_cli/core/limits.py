"""The cores and the memory that this process may use, under whatever container or batch system."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def available_cores() -> int:
    """Return the number of cores that this process may use, allowing for any quota of processor time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(cores, _quota())))


def machine_bytes(one_process: bool = True) -> float:
    """Find the memory that is available, under any limit of a control group or of Slurm.

    Parameters
    ----------
    one_process
        Whether to apply the limit of `ulimit -v`, which holds for each process separately.

    Returns
    -------
    float
        The number of bytes.
    """
    if sys.platform == "win32":
        import psutil

        return float(psutil.virtual_memory().total)
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    if one_process:
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    limits += [number for (number,) in _cgroup_numbers("memory", ["memory.max"], ["memory.limit_in_bytes"])]
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20)
    with suppress(KeyError, ValueError):
        cores = os.environ.get("SLURM_CPUS_ON_NODE") or os.environ.get("SLURM_CPUS_PER_TASK") or available_cores()
        limits.append(int(os.environ["SLURM_MEM_PER_CPU"]) * int(cores) * 2**20)
    return float(min(limit for limit in limits if limit > 0))


@cache
def _quota() -> float:
    """Return the quota of processor time as a number of cores, or infinity if there is no quota."""
    found = _cgroup_numbers("cpu", ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    return min((quota / period for quota, period in found if quota > 0), default=math.inf)


def _cgroup_numbers(controller: str, unified: list[str], legacy: list[str]) -> Iterator[list[int]]:
    """Yield the numbers in the files of cgroup v2 (`unified`) or v1 (`legacy`), for this group and its ancestors."""
    memberships = ["0::/", f"1:{controller}:/"]
    with suppress(OSError):
        memberships += _MEMBERSHIP.read_text().splitlines()
    for _, controllers, name in (line.split(":", 2) for line in memberships):
        if controllers and controller not in controllers.split(","):
            continue
        root, files = (_CGROUPS / controller, legacy) if controllers else (_CGROUPS, unified)
        own_group = Path(name.lstrip("/"))
        for group in (own_group, *own_group.parents):
            with suppress(OSError, ValueError):  # no such group here, or "max"
                yield [int(word) for file in files for word in (root / group / file).read_text().split()]
