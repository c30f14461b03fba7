"""The system and the continuation policy that a problem specifies."""

from __future__ import annotations

from functools import lru_cache

from vptori_cli.runs.spec.problem import Problem
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.system import System
from vptori_cli.tori.kam.continuation.adaptive import AdaptivePolicy
from vptori_cli.tori.kam.continuation.paper import PaperPolicy, paper_newton_settings
from vptori_cli.tori.kam.continuation.policy import Policy
from vptori_cli.tori.kam.newton.resolution import GridLimits
from vptori_cli.tori.kam.newton.settings import NewtonSettings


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
