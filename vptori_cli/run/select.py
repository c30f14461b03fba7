"""One torus of a run: a stored one, or one solved for from its neighbours."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from numbers import Real

from vptori_cli.core.errors import InputError
from vptori_cli.fourier.torus import Torus
from vptori_cli.kam.newton.resolution import GridLimits
from vptori_cli.kam.newton.single_torus import solve_between
from vptori_cli.run.entries import entry_of
from vptori_cli.start.solver import system_of
from vptori_cli.store.layout import Entry
from vptori_cli.store.run import Run
from vptori_cli.systems.system import System

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """A torus with its system and its measurements."""

    system: System
    torus: Torus
    entry: Entry
    stored: bool


def select_torus(run: Run, eps: float | None = None) -> Selection:
    """The torus at `eps`, by default the last. The run file is not changed."""
    problem, entries = run.problem, run.entries
    system, index = system_of(problem.definition), -1 if eps is None else run.find(eps)
    if index is not None and entries[index].has_coefficients:
        return Selection(system, run.torus(index), entries[index], True)
    assert eps is not None  # the last torus is always kept
    kept = [i for i, entry in enumerate(entries) if entry.has_coefficients]
    ends = entries[kept[0]].eps, entries[kept[-1]].eps
    if not min(ends) <= eps <= max(ends):
        which = "tori" if kept[0] == 0 else "tori that kept their coefficients (see `keep`)"
        raise InputError(f"{run.path}: {eps:g} is outside the {which}, which go from {ends[0]:.9g} to {ends[1]:.9g}")
    log.info("no torus is stored at %g; solving for it", eps)
    nearest = sorted(kept, key=lambda i: abs(entries[i].eps - eps))[:4]
    limits = GridLimits(problem.n_max, problem.n_min)
    solved = solve_between(system, problem.tolerance, limits, eps, [run.solved(i) for i in nearest])
    return Selection(system, solved.torus, entry_of(system, solved), False)


def torus_at(run: Run, eps: float | None = None) -> Torus:
    """The torus of a run at `eps`, by default the last. Between stored tori it is solved for."""
    if not isinstance(run, Run) or not isinstance(eps, Real | None):
        raise InputError("torus_at takes a run, as open_run gives it, and one value of the continued parameter")
    return select_torus(run, eps).torus
