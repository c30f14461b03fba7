"""The actions of an invariant torus of a Hamiltonian flow.

The action of the cycle on which θᵢ makes one turn is Jᵢ = (1/2π) ∮ p·dq. An invariant torus is Lagrangian, so the
integral does not depend on the other angles, and can be averaged over them. Let Q_j and P_j be the complex amplitudes
of the mode j in a coordinate q and in its momentum p, and let L be the winding matrix. That pair contributes

    (⟨p⟩ L_qi − ⟨q⟩ L_pi) / 2π  +  ½ Σ_j jᵢ Im(P_j conj(Q_j))

to Jᵢ. The second term in the bracket serves for a momentum that winds, where the integral is −∮ q dp. The coordinate
that *dominates* a frequency is the coordinate whose pair contributes most. That choice does not depend on any unit.
"""

from __future__ import annotations

import math

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.systems.system import System
from vptori_cli.tori.analysis.verify import check_pair
from vptori_cli.tori.fourier.torus import Torus


def actions(system: System, torus: Torus) -> tuple[float, ...] | None:
    """Compute the action ∮ p·dq / 2π round each cycle of a torus.

    Parameters
    ----------
    system
        The system.
    torus
        A torus of that system.

    Returns
    -------
    tuple of float or None
        One action for each frequency, in the order of `omega`. Each cycle is followed in the direction in which its θ
        increases. For a forced flow there is one action, at a fixed time. The result is None unless the system is given
        by a `hamiltonian`, and also if a coordinate and its momentum both wind.

    Examples
    --------
    The action of a harmonic oscillator of frequency 1 is its energy. This is the circle of radius 2.

    >>> from vptori_cli import load_system
    >>> oscillator = load_system({"flow": {"variables": ["q", "p"], "hamiltonian": "(p^2 + q^2)/2"}})
    >>> parameters = oscillator.definition.parameter_values(0.0)
    >>> circle = Torus(0.0, [1 / math.tau], parameters, [[0], [0]], [[0], [1]], [[0, 2], [0, 2j]])
    >>> actions(oscillator, circle)
    (2.0,)
    """
    system = check_pair("actions", system, torus)
    contributions = _contributions(system, torus)
    return None if contributions is None else tuple(contributions.sum(0).tolist())


def dominant_variables(system: System, torus: Torus) -> tuple[str, ...] | None:
    """Name the coordinate that dominates each frequency, or return None where `actions` does."""
    contributions = _contributions(system, torus)
    if contributions is None:
        return None
    return tuple(system.definition.variables[row] for row in abs(contributions).argmax(0))


def _contributions(system: System, torus: Torus) -> Array | None:
    """Return the contribution of each conjugate pair to each action, with shape (pairs, frequencies)."""
    definition = system.definition
    if not definition.is_hamiltonian:
        return None
    count = len(definition.own_variables)
    q, p = np.split(torus.coefficients[:count], 2)
    q_winding, p_winding = np.split(torus.winding[:count, : definition.stated_dimension], 2)
    if (q_winding.any(1) & p_winding.any(1)).any():
        return None
    by_winding = (p[:, :1].real * q_winding - q[:, :1].real * p_winding) / math.tau
    return np.asarray(by_winding + (p * q.conj()).imag @ torus.modes[:, : definition.stated_dimension] / 2)
