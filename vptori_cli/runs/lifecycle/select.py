"""Selecting one torus of a run: either a stored torus, or a torus that is computed from its stored neighbours."""

from __future__ import annotations

import logging
from dataclasses import dataclass

from vptori_cli.core.errors import InputError
from vptori_cli.runs.lifecycle.entries import entry_of
from vptori_cli.runs.store.layout import Entry
from vptori_cli.runs.store.run import Run
from vptori_cli.systems.system import System
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.kam.newton.resolution import GridLimits
from vptori_cli.tori.kam.newton.single_torus import solve_between
from vptori_cli.tori.start.solver import system_of

log = logging.getLogger(__name__)

# The initial guess for a torus that is not stored is interpolated from this many of the nearest stored tori.
_NEIGHBOURS = 4


@dataclass(frozen=True)
class Selection:
    """One torus of a run.

    Attributes
    ----------
    system : System
        The run's system, in the user's variables.
    torus : Torus
        The torus, in the user's variables.
    entry : Entry
        The measurements of the torus.
    stored : bool
        True if the torus was read from the file, and False if it was just computed.
    """

    system: System
    torus: Torus
    entry: Entry
    stored: bool


def select_torus(run: Run, eps: float | None = None) -> Selection:
    """Load or compute the torus of a run at one value of ε. The run file is not changed.

    Parameters
    ----------
    run : Run
        The saved run.
    eps : float, optional
        The value of the continued parameter. The default is the value of the last torus.

    Returns
    -------
    Selection
        The torus with its system and its measurements.

    Raises
    ------
    InputError
        If `eps` is outside the range of the tori that have kept their coefficients.
    """
    problem = run.problem
    entries = run.entries
    system = system_of(problem.definition)
    index = -1 if eps is None else run.find(eps)
    if index is not None and entries[index].has_coefficients:
        return Selection(system, run.torus(index), entries[index], stored=True)
    assert eps is not None  # The last torus always keeps its coefficients.
    kept = [i for i, entry in enumerate(entries) if entry.has_coefficients]
    ends = entries[kept[0]].eps, entries[kept[-1]].eps
    if not min(ends) <= eps <= max(ends):
        which = "tori" if kept[0] == 0 else "tori that kept their coefficients (see `keep`)"
        raise InputError(f"{run.path}: {eps:g} is outside the {which}, which go from {ends[0]:.9g} to {ends[1]:.9g}")
    log.info("no torus is stored at %g; solving for it", eps)
    nearest = sorted(kept, key=lambda i: abs(entries[i].eps - eps))[:_NEIGHBOURS]
    limits = GridLimits(problem.n_max, problem.n_min)
    solved = solve_between(system, problem.tolerance, limits, eps, [run.solved(i) for i in nearest])
    return Selection(system, solved.torus, entry_of(system, solved), stored=False)
