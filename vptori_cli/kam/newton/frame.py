"""The point-wise parts of the Newton step, written for one point and compiled into fused loops.

The frame is M = (U v): U = Dk, ν is the cross product of its columns, and v = Gν/(ρ νᵀGν), so ρ det M = 1.
The metric G is the identity unless the loop `has_metric`; see metric.py.
A "column" is a vector field read in the frame: the error first, then one for each unknown parameter.

With conserved quantities C the frame is (U N v), where N lies across their level and ∇C·N = 1. N's rows need no small
divisors: a correction along N just puts the torus on the level. What that does to the other rows joins each column.
"""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np

from vptori_cli.formula import derivatives
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.matrices import adjugate, determinant
from vptori_cli.jit.program import Program, Symbolic
from vptori_cli.kam.newton.settings import Solvability
from vptori_cli.systems.system import System


def column_count(system: System, solvability: Solvability) -> int:
    """The error, the free parameters, and the paper's extra unknown."""
    return 1 + system.free_count + (solvability != "mean")


@lru_cache(maxsize=8)
def linearisation(system: System, solvability: Solvability, transport: bool, has_metric: bool) -> Loop:
    """The system, its Jacobian, the frame and every projection in one pass.

    It stores `normal` (columns), `tangent` (columns, d) and `shear` (d). Its averages are the fields of
    `step.Linearisation`, with squares in place of each RMS. `solvability` and `transport` are explained in method.py.
    """
    n, d = system.n, system.d

    def write(program: Program) -> None:
        winding = program.constants("winding", n, d)
        base = program.constants("origin", n)
        base[system.is_angle] += program.load("angles", int(system.is_angle.sum()))
        point = base + program.load("periodic", n)
        image, jacobian, by_free = system.record(program, point)
        error = image if system.is_flow else image - base
        error = system.record_wrapped(program, error - program.constants("advance", n) - program.load("moved", n))

        tangents = winding + program.load("tangents", d, n).T
        density = system.record_density(program, point)
        metric = _metric(program, n, has_metric)
        across = np.zeros((n, 0), object)
        if system.level_count:
            level_errors, gradients = system.record_level_errors(program, point)
            across = _across(gradients, metric)
            free = system.record_parameters(program)[: system.free_count]
            onto_level = -np.column_stack([level_errors, derivatives.jacobian(program, list(level_errors), list(free))])
            program.store("across", across)
            program.store("onto_level", onto_level.T)
        dual = _dual(np.column_stack([tangents, across]), metric) * (1.0 / density)
        v = metric @ dual
        if system.has_density:
            program.store("density", np.array([density], object))
        if system.is_flow:
            next_tangents, sheared = tangents, (jacobian @ metric + metric @ jacobian.T) @ dual
        elif transport:
            next_tangents, sheared = jacobian @ tangents, jacobian @ v
        else:
            next_tangents, sheared = winding + program.load("moved_tangents", d, n).T, jacobian @ v
            program.store("area_squared", np.array([1.0 / (v @ v)]))

        action = np.eye(n)[system.action]
        by_mean_action = jacobian @ action - (0 if system.is_flow else action)
        extra = {"mean": [], "2x2": [by_mean_action], "6x6": [action]}[solvability]
        next_density = density if system.is_flow else system.record_density(program, image)
        vectors, error_square, next_across = np.column_stack([error, by_free, *extra]), error @ error, across
        if system.level_count:
            # A correction along N is carried by the system too, and that adds to each column.
            moved, off_level = jacobian @ across, across @ level_errors
            if system.is_flow:  # N itself turns along the orbit
                along = dict(zip(point, image[:, None], strict=True))
                moved = moved - derivatives.push_forward(program, list(across.flat), along).reshape(across.shape)
            else:
                next_across = _across(system.record_level_errors(program, image)[1], metric)
            vectors, error_square = vectors + moved @ onto_level, error_square + off_level @ off_level
        spanning = np.column_stack([next_tangents, next_across])
        # The frame is built so that ρ det M = 1, so its inverse is its adjugate but for ρ in the last row.
        inverse = adjugate(np.column_stack([spanning, metric @ _dual(spanning, metric)]))[[*range(d), -1]]
        inverse[-1] *= next_density
        in_frame = (inverse @ np.column_stack([vectors, sheared])).T
        columns, shear = in_frame[:-1], in_frame[-1, :-1]
        program.store("normal", columns[:, -1])
        program.store("tangent", columns[:, :-1])
        program.store("shear", shear)
        program.average(
            error_square=error_square,
            thickness_square=v @ v,
            shear_square=shear @ shear,
            normal_squares=columns[:, -1] * columns[:, -1],
            columns=columns,
            shear=shear,
        )

    return Loop(write)


@cache
def coupling(d: int, columns: int) -> Loop:
    """Averages the shear times each column's normal solution, as (columns, d)."""

    def write(program: Program) -> None:
        program.average(coupling=np.outer(program.load("normal", columns), program.load("shear", d)))

    return Loop(write)


@cache
def combination(d: int, columns: int) -> Loop:
    """Combines the columns into the first: w_n, and the tangent rows' right-hand sides, whose squares it averages."""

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
    """Stores Δ = M w and averages |Δ|²."""
    levels = n - d - 1

    def write(program: Program) -> None:
        tangents = program.constants("winding", n, d) + program.load("tangents", d, n).T
        normal = program.load("normal", 1)[0] / (program.load("density", 1)[0] if has_density else 1.0)
        metric, across = _metric(program, n, has_metric), program.load("across", n, levels)
        dual = _dual(np.column_stack([tangents, across]), metric)
        delta = tangents @ program.load("tangent", d) + metric @ dual * normal
        if levels:
            delta += across @ (program.constants("weights", columns) @ program.load("onto_level", columns, levels))
        program.store("delta", delta)
        program.average(delta_square=delta @ delta)

    return Loop(write)


def _across(gradients: Symbolic, metric: Symbolic) -> Symbolic:
    """The shortest vectors (n, m) that each raise one conserved quantity by 1, from the gradients (m, n)."""
    gram = gradients @ metric @ gradients.T
    return np.asarray(metric @ gradients.T @ adjugate(gram) * (1.0 / determinant(gram)))


def _metric(program: Program, n: int, has_metric: bool) -> Symbolic:
    return program.constants("metric", n, n) if has_metric else np.eye(n).astype(object)


def _dual(tangents: Symbolic, metric: Symbolic) -> Symbolic:
    """ν/(νᵀGν), with ν oriented so that det(U ν) > 0."""
    n = len(tangents)
    nu = np.array([(-1.0) ** (n - 1 + i) * determinant(np.delete(tangents, i, 0)) for i in range(n)])
    return np.asarray(nu * (1.0 / (nu @ (metric @ nu))))
