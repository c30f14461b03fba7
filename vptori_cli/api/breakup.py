"""Estimating and bracketing the critical value ε_cr at which the torus of a run breaks."""

from __future__ import annotations

from typing import Literal

from vptori_cli.breakup.extrapolation.estimate import Estimate
from vptori_cli.breakup.search.result import Bracket
from vptori_cli.run.bracketing import MAX_SECONDS, bracket_run
from vptori_cli.run.fit import estimate_run
from vptori_cli.store.run import Run
from vptori_cli.systems.system import System


def fit_epscr(
    run: Run, *, up_to: float | None = None, method: Literal["combined", "three-point"] = "combined"
) -> Estimate:
    """Estimate ε_cr from a saved run. The file is not changed.

    Parameters
    ----------
    run : Run
        A run that ends near breakup.
    up_to : float, optional
        Use only the tori up to this value of ε.
    method : {"combined", "three-point"}, optional
        "combined" extrapolates several indicators and gives an interval. "three-point" fits a power law to the
        largest stretch of three tori.

    Returns
    -------
    Estimate
        With the default options, a saved bracket takes precedence over the extrapolation. If there is no estimate,
        `eps_cr` is None and `reason` says why.

    Examples
    --------
    >>> from vptori_cli import load_system, run_system
    >>> run = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", n_max=4096)
    >>> round(fit_epscr(run).eps_cr, 2)
    0.97
    """
    return estimate_run(run, method, up_to)


def bracket(
    run: Run,
    width: float = 1e-3,
    *,
    system: System | None = None,
    max_seconds: float = MAX_SECONDS,
    method: Literal["residues", "birkhoff"] | None = None,
) -> Bracket:
    """Bracket ε_cr with periodic orbits or long orbits, as `vptori bracket` does.

    The bracket is saved in the run file. Open the run again for `fit_epscr` to use the bracket.

    Parameters
    ----------
    run : Run
        A run that ends near breakup.
    width : float, optional
        The relative width to aim for.
    system : System, optional
        The run's system, if that is a Python function. It is not needed if `run_system` has just returned `run`.
    max_seconds : float, optional
        The time limit for a system that is a Python function. The residues stop at the limit with the bracket that
        they have, and the Birkhoff test is refused if it is expected to take longer.
    method : {"residues", "birkhoff"}, optional
        The evidence. By default, a torus with one frequency ratio is bracketed by Greene's residues, and by the
        Birkhoff test only where those cannot decide. Other tori are bracketed by the Birkhoff test.

    Returns
    -------
    Bracket
        The torus exists at ε = `exists` and is destroyed at ε = `lost`. If there is no bracket, `exists` is None and
        `reason` says why.

    Examples
    --------
    >>> from vptori_cli import load_system, run_system
    >>> run = run_system(load_system("chirikov"), (5**0.5 - 1) / 2, "golden.h5", n_max=4096)
    >>> result = bracket(run, width=0.01)
    >>> 0.95 < result.exists < result.lost < 0.99
    True
    """
    return bracket_run(run, width, system=system, max_seconds=max_seconds, method=method)
