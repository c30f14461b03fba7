"""How much memory a run needs, and how much there is."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from pathlib import Path

from vptori_cli.errors import InputError
from vptori_cli.spec.problem import Problem

_FIXED_BYTES = 300e6
# Per grid point, by dimension, with a margin over the measured peak: work arrays and the predictor's tori.
_POINT_BYTES = {1: 300, 2: 400, 3: 560, 4: 760}
_PAPER_FACTOR = 1.5  # double precision throughout, and fuller spectra
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def needed_bytes(problem: Problem) -> float:
    """The peak for a run that reaches its largest grid."""
    d = problem.definition.dimension
    return (
        _FIXED_BYTES + _POINT_BYTES[d] * (_PAPER_FACTOR if problem.method == "paper" else 1) * float(problem.n_max) ** d
    )


def machine_bytes() -> float:
    """The machine's memory, or less where a container or a batch system sets a limit."""
    if sys.platform == "win32":
        import psutil

        return float(psutil.virtual_memory().total)
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for name in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * 2**20)
    return float(min(limit for limit in limits if limit > 0))


def check_fits(problem: Problem) -> None:
    """Refuse a grid that can't fit."""
    needed, there = needed_bytes(problem), machine_bytes()
    if needed > there:
        d = problem.definition.dimension
        most = int(problem.n_max * (max(there - _FIXED_BYTES, 0) / (needed - _FIXED_BYTES)) ** (1 / d))
        message = (
            f"a grid of {problem.n_max}^{d} points needs about {needed / 1e9:,.1f} GB of memory, "
            f"and there is {there / 1e9:.1f} GB; n_max can be at most {most} here"
        )
        raise InputError(problem.document.describe(("grid", "n_max"), message))
