"""The point-wise formulas of the Newton step. Each is written for one point, and is compiled into a loop over the grid.

The module `step` states the equations. The frame is M = (U v), where U = Dk and ν is the cross product of the columns
of U. With the metric g of the module `metric`, which is usually the identity, the normal vector is

    v = gν / (ρ νᵀgν),    so that ρ det M = 1.

A *column* is one vector field expressed in the frame. Column 0 is the error h, and each further column is the
derivative of the system with respect to one unknown.

Conserved quantities
--------------------
If the system has m conserved quantities C, the torus has dimension d = n − 1 − m, and the frame is (U N v). The m
columns of N are transverse to the level set and satisfy ∇C·N = I, and ν is the cross product of the columns of U and N.
The correction along N involves no small divisors. It is −(C∘k − level), which puts the torus on the level set. Its
effect on the invariance error is added to h and G, and the step then proceeds as usual. The residual includes the
distance from the level set.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from vptori_cli.jit.loop import Loop
from vptori_cli.jit.matrices import adjugate, determinant
from vptori_cli.jit.program import Program, Symbolic
from vptori_cli.systems.formula import derivatives
from vptori_cli.systems.system import System
from vptori_cli.tori.kam.newton.settings import Solvability


def column_count(system: System, solvability: Solvability) -> int:
    """Return the number of columns: the error, each free parameter, and the extra unknown of `2x2` or `6x6`."""
    return 1 + system.free_count + (solvability != "mean")


@lru_cache(maxsize=8)
def linearisation(system: System, solvability: Solvability, transport: bool, has_metric: bool) -> Loop:
    """Build the loop that evaluates the system, its Jacobian and the frame, and expresses each column in the frame.

    Parameters
    ----------
    system
        The system in scaled variables.
    solvability
        The choice of unknowns for the solvability conditions.
    transport
        Whether a map's frame at θ + ω is built from Df·Dk(θ) instead of Dk(θ + ω).
    has_metric
        Whether the loop takes a constant `metric` of shape (n, n).

    Returns
    -------
    Loop
        At each point the loop stores `normal` (columns), `tangent` (columns, d) and `shear` (d). Its averages are the
        fields of `step.Linearisation`, with a mean square in place of each RMS.
    """
    n = system.n
    d = system.d

    def write(program: Program) -> None:
        winding = program.constants("winding", n, d)
        point, image, jacobian, by_free, error = _record_error(program, system)

        # The frame M at θ.
        tangents = winding + program.load("tangents", d, n).T
        density = system.record_density(program, point)
        metric = _metric(program, n, has_metric)
        level = _record_level_correction(program, system, point, metric) if system.level_count else None
        transverse = level.transverse if level else np.zeros((n, 0), object)
        dual = _dual(np.column_stack([tangents, transverse]), metric) * (1.0 / density)
        v = metric @ dual
        if system.has_density:
            program.store("density", np.array([density], object))

        # The tangent vectors of the frame M₊, and the vector whose tangential components are the shear.
        if system.is_flow:
            next_tangents = tangents
            sheared = (jacobian @ metric + metric @ jacobian.T) @ dual
        elif transport:
            next_tangents = jacobian @ tangents
            sheared = jacobian @ v
        else:
            next_tangents = winding + program.load("moved_tangents", d, n).T
            sheared = jacobian @ v
            program.store("area_squared", np.array([1.0 / (v @ v)]))

        # The columns, still in the system's variables.
        action = np.eye(n)[system.action]
        by_mean_action = jacobian @ action - (0 if system.is_flow else action)
        extra = {"mean": [], "2x2": [by_mean_action], "6x6": [action]}[solvability]
        next_density = density if system.is_flow else system.record_density(program, image)
        vectors = np.column_stack([error, by_free, *extra])
        error_square = error @ error
        next_transverse = transverse
        if level:
            # The system also carries the correction along N, which adds a term to each column.
            carried = jacobian @ transverse
            off_level = transverse @ level.errors
            if system.is_flow:  # N itself changes along the orbit
                velocity = dict(zip(point, image[:, None], strict=True))
                rate = derivatives.push_forward(program, list(transverse.flat), velocity)
                carried = carried - rate.reshape(transverse.shape)
            else:
                next_transverse = _transverse_vectors(system.record_level_errors(program, image)[1], metric)
            vectors = vectors + carried @ level.coefficients
            error_square = error_square + off_level @ off_level

        # The columns and the shear, expressed in M₊.
        inverse = _inverse_frame(np.column_stack([next_tangents, next_transverse]), metric, next_density, d)
        in_frame = (inverse @ np.column_stack([vectors, sheared])).T
        columns = in_frame[:-1]
        shear = in_frame[-1, :-1]
        program.store("normal", columns[:, -1])
        program.store("tangent", columns[:, :-1])
        program.store("shear", shear)
        program.average(
            error_square=error_square,
            normal_length_square=v @ v,
            shear_square=shear @ shear,
            normal_squares=columns[:, -1] * columns[:, -1],
            columns=columns,
            shear=shear,
        )

    return Loop(write)


@cache
def coupling(d: int, columns: int) -> Loop:
    """Build the loop that averages the shear times the normal solution of each column: ⟨s a⟩ and ⟨s B⟩.

    Parameters
    ----------
    d
        The dimension of the torus.
    columns
        The number of columns.

    Returns
    -------
    Loop
        Its average `coupling` has the shape (columns, d).
    """

    def write(program: Program) -> None:
        program.average(coupling=np.outer(program.load("normal", columns), program.load("shear", d)))

    return Loop(write)


@cache
def combination(d: int, columns: int) -> Loop:
    """Build the loop that forms w_n = a + Bζ + μ and the tangential right-hand side h_t + G_t ζ + s w_n.

    Parameters
    ----------
    d
        The dimension of the torus.
    columns
        The number of columns. The loop takes one constant weight for each column, followed by μ.

    Returns
    -------
    Loop
        It stores both results in column 0, and averages the squares (d,) of the tangential right-hand side.
    """

    def write(program: Program) -> None:
        weights = program.constants("weights", columns + 1)
        normal = weights[:-1] @ program.load("normal", columns) + weights[-1]
        tangent = weights[:-1] @ program.load("tangent", columns, d) + program.load("shear", d) * normal
        program.store("normal", np.array([normal]))
        program.store("tangent", tangent)
        program.average(tangent_squares=tangent * tangent)

    return Loop(write)


@cache
def displacement(n: int, d: int, columns: int, has_density: bool, has_metric: bool) -> Loop:
    """Build the loop that forms the correction Δk = M w.

    Parameters
    ----------
    n, d
        The number of variables, and the dimension of the torus.
    columns
        The number of columns.
    has_density, has_metric
        Whether the system has a density, and whether the frame has a metric.

    Returns
    -------
    Loop
        It stores `delta` (n) at each point, and averages |Δk|².
    """
    levels = n - d - 1

    def write(program: Program) -> None:
        tangents = program.constants("winding", n, d) + program.load("tangents", d, n).T
        normal = program.load("normal", 1)[0] / (program.load("density", 1)[0] if has_density else 1.0)
        metric = _metric(program, n, has_metric)
        transverse = program.load("transverse", n, levels)
        dual = _dual(np.column_stack([tangents, transverse]), metric)
        delta = tangents @ program.load("tangent", d) + metric @ dual * normal
        if levels:
            delta += transverse @ (program.constants("weights", columns) @ program.load("onto_level", columns, levels))
        program.store("delta", delta)
        program.average(delta_square=delta @ delta)

    return Loop(write)


def _record_error(program: Program, system: System) -> tuple[Symbolic, Symbolic, Symbolic, Symbolic, Symbolic]:
    """Record the point k(θ), the system's value there, its derivatives in k and in λ, and the invariance error."""
    n = system.n
    linear_part = program.constants("origin", n)
    linear_part[system.is_angle] += program.load("angles", int(system.is_angle.sum()))
    point = linear_part + program.load("periodic", n)
    image, jacobian, by_free = system.record(program, point)
    # `advance` is Lω, and `moved` is k̃(θ + ω) for a map or ∂_ω k̃ for a flow.
    motion = image if system.is_flow else image - linear_part
    error = system.record_wrapped(program, motion - program.constants("advance", n) - program.load("moved", n))
    return point, image, jacobian, by_free, error


@dataclass(frozen=True)
class _LevelCorrection:
    """The correction along N that puts one point on the level set of the m conserved quantities."""

    #: C − level, with shape (m,).
    errors: Symbolic
    #: N, with shape (n, m).
    transverse: Symbolic
    #: The coefficients of N for the error and for each free parameter, with shape (m, columns).
    coefficients: Symbolic


def _record_level_correction(program: Program, system: System, point: Symbolic, metric: Symbolic) -> _LevelCorrection:
    """Record the correction along N, and store it for the loop `displacement`."""
    errors, gradients = system.record_level_errors(program, point)
    transverse = _transverse_vectors(gradients, metric)
    free = system.record_parameters(program)[: system.free_count]
    coefficients = -np.column_stack([errors, derivatives.jacobian(program, list(errors), list(free))])
    program.store("transverse", transverse)
    program.store("onto_level", coefficients.T)
    return _LevelCorrection(errors=errors, transverse=transverse, coefficients=coefficients)


def _inverse_frame(spanning: Symbolic, metric: Symbolic, density: Symbolic, d: int) -> Symbolic:
    """Return the d tangential rows and the normal row of M⁻¹, given the first n − 1 columns of M."""
    # The matrix (spanning ρv) has determinant 1, so its inverse is its adjugate. Only the last row then lacks ρ.
    inverse = adjugate(np.column_stack([spanning, metric @ _dual(spanning, metric)]))[[*range(d), -1]]
    inverse[-1] *= density
    return np.asarray(inverse)


def _transverse_vectors(gradients: Symbolic, metric: Symbolic) -> Symbolic:
    """Return the shortest vectors (n, m) that each raise one conserved quantity by 1, from the gradients (m, n)."""
    gram = gradients @ metric @ gradients.T
    return np.asarray(metric @ gradients.T @ adjugate(gram) * (1.0 / determinant(gram)))


def _metric(program: Program, n: int, has_metric: bool) -> Symbolic:
    """Return the metric g, with shape (n, n)."""
    return program.constants("metric", n, n) if has_metric else np.eye(n).astype(object)


def _dual(tangents: Symbolic, metric: Symbolic) -> Symbolic:
    """Return ν/(νᵀgν), where ν is the cross product of the n − 1 columns U, oriented so that det(U ν) > 0."""
    n = len(tangents)
    nu = np.array([(-1.0) ** (n - 1 + i) * determinant(np.delete(tangents, i, 0)) for i in range(n)])
    return np.asarray(nu * (1.0 / (nu @ (metric @ nu))))
