"""The system and the continuation policy that a problem specifies, and the memory that they need."""

from __future__ import annotations

from functools import lru_cache

from vptori_cli.core.errors import InputError
from vptori_cli.core.limits import machine_bytes
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.system import System
from vptori_cli.tori.kam.continuation.adaptive import AdaptivePolicy
from vptori_cli.tori.kam.continuation.paper import PaperPolicy, paper_newton_settings
from vptori_cli.tori.kam.continuation.policy import Policy
from vptori_cli.tori.kam.newton.resolution import GridLimits
from vptori_cli.tori.kam.newton.settings import NewtonSettings

# The memory that Python and the libraries take, with a margin.
_FIXED_BYTES = 300e6
# For each dimension of the torus, the bytes for one grid point. They cover the work arrays and the tori of the
# predictor, with a margin over the measured peak.
_POINT_BYTES = {1: 300, 2: 400, 3: 560, 4: 760}
# The paper's method needs this many times more, because it uses double precision throughout and keeps more modes.
_PAPER_FACTOR = 1.5


def system_of(definition: Definition) -> System:
    """Return the `System` of a definition, in the user's variables. It is cached, so its loops are compiled once."""
    # Definitions that differ only in where the continued parameter starts compare as equal, so the initial
    # value is a separate part of the key.
    return _cached_system(definition, definition.origin)


@lru_cache(maxsize=8)
def _cached_system(definition: Definition, origin: float | None) -> System:
    return System(definition)


def policy_of(problem: Problem) -> Policy:
    """Return the continuation policy of the problem's method, with its Newton settings and grid limits."""
    limits = GridLimits(problem.n_max, problem.n_min)
    if problem.method == "paper":
        return PaperPolicy(paper_newton_settings(problem.tolerance, problem.solvability), limits)
    return AdaptivePolicy(NewtonSettings(problem.tolerance, problem.solvability), limits)


def needed_bytes(problem: Problem) -> float:
    """Return the peak memory, in bytes, of a run that reaches the largest grid of its problem."""
    d = problem.definition.dimension
    per_point = _POINT_BYTES[d] * (_PAPER_FACTOR if problem.method == "paper" else 1)
    return _FIXED_BYTES + per_point * float(problem.n_max) ** d


def check_fits(problem: Problem) -> None:
    """Raise an `InputError` that gives the largest possible `n_max`, if the problem's grid cannot fit in memory."""
    needed = needed_bytes(problem)
    available = machine_bytes()
    if needed > available:
        d = problem.definition.dimension
        fraction_that_fits = max(available - _FIXED_BYTES, 0) / (needed - _FIXED_BYTES)
        largest = int(problem.n_max * fraction_that_fits ** (1 / d))
        message = (
            f"a grid of {problem.n_max}^{d} points needs about {needed / 1e9:,.1f} GB of memory, "
            f"and there is {available / 1e9:.1f} GB; n_max can be at most {largest} here"
        )
        raise InputError(problem.document.describe(("grid", "n_max"), message))
