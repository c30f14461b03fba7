"""The solver, set up for a Problem."""

from __future__ import annotations

from functools import lru_cache

from vptori_cli.kam.continuation.adaptive import AdaptivePolicy
from vptori_cli.kam.continuation.paper import PaperPolicy, paper_newton_settings
from vptori_cli.kam.continuation.policy import Policy
from vptori_cli.kam.newton.resolution import GridLimits
from vptori_cli.kam.newton.settings import NewtonSettings
from vptori_cli.spec.problem import Problem
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.system import System


def system_of(definition: Definition) -> System:
    """The one `System` of a definition, so that its loops are compiled once."""
    # Definitions that differ only in where the continued parameter starts compare as equal.
    return _cached_system(definition, definition.origin)


@lru_cache(maxsize=8)
def _cached_system(definition: Definition, origin: float | None) -> System:
    return System(definition)


def policy_of(problem: Problem) -> Policy:
    """The policy of the problem's method."""
    limits = GridLimits(problem.n_max, problem.n_min)
    if problem.method == "paper":
        return PaperPolicy(paper_newton_settings(problem.tolerance, problem.solvability), limits)
    return AdaptivePolicy(NewtonSettings(problem.tolerance, problem.solvability), limits)
