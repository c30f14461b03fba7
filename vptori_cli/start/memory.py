"""How much memory a run needs, and whether there is that much."""

from __future__ import annotations

from vptori_cli.core.errors import InputError
from vptori_cli.core.limits import machine_bytes
from vptori_cli.spec.problem import Problem

# What Python and the libraries take, with a margin.
_FIXED_BYTES = 300e6
# Per grid point, by dimension, with a margin over the measured peak: work arrays and the predictor's tori.
_POINT_BYTES = {1: 300, 2: 400, 3: 560, 4: 760}
_PAPER_FACTOR = 1.5  # double precision throughout, and fuller spectra


def needed_bytes(problem: Problem) -> float:
    """The peak for a run that reaches its largest grid."""
    d = problem.definition.dimension
    per_point = _POINT_BYTES[d] * (_PAPER_FACTOR if problem.method == "paper" else 1)
    return _FIXED_BYTES + per_point * float(problem.n_max) ** d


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
