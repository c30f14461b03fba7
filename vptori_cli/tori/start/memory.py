"""How much memory a run needs, and whether the machine has that much."""

from __future__ import annotations

from vptori_cli.core.errors import InputError
from vptori_cli.core.limits import machine_bytes
from vptori_cli.runs.spec.problem import Problem

# The memory that Python and the libraries take, with a margin.
_FIXED_BYTES = 300e6
# For each dimension of the torus, the bytes for one grid point. They cover the work arrays and the tori of the
# predictor, with a margin over the measured peak.
_POINT_BYTES = {1: 300, 2: 400, 3: 560, 4: 760}
# The paper's method needs this many times more, because it uses double precision throughout and keeps more modes.
_PAPER_FACTOR = 1.5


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
