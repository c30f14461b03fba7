"""Recording the solution of implicit equations F(u) = 0, such as a map that is given by a generating function.

The k unknowns are found by a damped Newton iteration inside the compiled loop. Each pass computes the step
s = DF(u)⁻¹ F(u). If the residual is smaller than at the last accepted point, u is accepted and replaced by u - s.
Otherwise u is moved halfway back to the last accepted point. The iteration has converged when, for every unknown,

    |s| ≤ 1e-8 |u| + 1e-15 |DF⁻¹| T,

where T is the size of the terms of F, so that 1e-15 T is the round-off in F. Without convergence in 40 passes, the
root is NaN. The numbers are the fields of `ImplicitSettings`.

The loop itself is not differentiated. Instead, it is followed by steps u ← u - A F(u), in which A = DF⁻¹ at the root
counts as a constant. One such step has the first derivatives that the implicit function theorem gives, and two such
steps also have the correct second derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vptori_cli.jit.matrices import adjugate, determinant
from vptori_cli.jit.program import Program, Symbolic, Value
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.formula.derivatives import jacobian, magnitudes, recording_functions, term_sizes
from vptori_cli.systems.formula.equations import Block, NamedFormula, callables, evaluate


@dataclass(frozen=True)
class ImplicitSettings:
    """The settings of Newton's method for implicit equations.

    Attributes
    ----------
    max_passes : float
        The largest number of passes. It is a float because all values in a program are floats.
    step_tolerance : float
        The relative size of the last step. The error after that step is its square, which is round-off.
    round_off : float
        A residual below this fraction of its terms is round-off. This ends the iteration for a root at or near 0.
    """

    max_passes: float = 40.0
    step_tolerance: float = 1e-8
    round_off: float = 1e-15


SETTINGS = ImplicitSettings()

# This is added to a size that may be exactly 0.
_TINY = 1e-300

Residuals = Callable[[Sequence[Any] | Symbolic], Symbolic]


def record_block(
    definition: Definition, program: Program, block: Block, known: dict[str, Any], order: int
) -> tuple[Symbolic, Any]:
    """Record the solution of one block of implicit equations.

    Parameters
    ----------
    definition : Definition
        The system.
    program : Program
        The program to which the operations are added.
    block : Block
        The equations. The k unknowns are the names of `block.solved`.
    known : dict
        The symbolic values of all the names that precede the block.
    order : int
        The highest order of the derivatives that will be taken of the roots.

    Returns
    -------
    roots : symbolic array, shape (k,)
        The solution, or NaN if the iteration does not converge.
    determinant : Value
        The determinant of DF at the root.
    """
    functions = recording_functions(program)
    names = [line.name for line in block.solved]

    def residuals(trial: Sequence[Any] | Symbolic) -> Symbolic:
        values = evaluate(block.plain, known | dict(zip(names, trial, strict=True)), functions)
        errors = []
        for line in block.solved:
            # The formula of an unknown is its residual. The formula of a primed variable is its value.
            side = line.formula.evaluate(values, callables(values, functions))
            errors.append(side if line.guess else values[line.name] - side)
        return np.array(errors, object)

    def initial_guess(line: NamedFormula) -> Any:
        if line.guess:
            return line.guess.evaluate(known, callables(known, functions))
        unprimed_name = line.name[:-1]
        return known[unprimed_name] if definition.kind == "map" else 0.0

    roots = _record_iteration(program, residuals, [initial_guess(line) for line in block.solved])
    _, _, inverse, pivot = _linearize(program, residuals, roots)
    constant_inverse = np.array([[program.apply("frozen", entry) for entry in row] for row in inverse], object)
    for _ in range(order):
        roots = roots - constant_inverse @ residuals(list(roots))
    return roots, pivot


def _linearize(program: Program, residuals: Residuals, trial: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic, Any]:
    """Record F, the sizes T of its terms, the inverse of DF and the determinant of DF at a trial point."""
    trial = program.copies(trial)
    errors = residuals(trial)
    slopes = jacobian(program, list(errors), list(trial))
    pivot = determinant(slopes)
    inverse = adjugate(slopes) * program.apply("/", 1.0, pivot)
    return errors, term_sizes(program, list(errors), list(trial)), inverse, pivot


def _record_iteration(program: Program, residuals: Residuals, guess: list[Any]) -> Symbolic:
    """Record the damped Newton iteration, and return the roots.

    The state of the loop is the trial point, the last accepted point with its residuals and term sizes, and a flag
    that is positive until the iteration has converged. Each pass returns the new state and a copy of the flag.
    """
    count = len(guess)

    def select(test: Any, if_positive: Sequence[Any], otherwise: Sequence[Any]) -> list[Any]:
        return [program.apply("if_positive", test, a, b) for a, b in zip(if_positive, otherwise, strict=True)]

    def advance(state: Symbolic, _: Value) -> list[Any]:
        trial, accepted, accepted_errors, accepted_terms = state[:-1].reshape(4, count)
        errors, terms, inverse, _ = _linearize(program, residuals, trial)
        step = inverse @ errors

        # Each unknown and each equation is judged on its own scale, because their units may all differ.
        allowed = (
            SETTINGS.step_tolerance * magnitudes(program, trial)
            + SETTINGS.round_off * magnitudes(program, inverse) @ terms
            + _TINY
        )
        excesses: list[Any] = list(magnitudes(program, step) - allowed)
        unfinished = excesses.pop()
        for excess in excesses:
            unfinished = program.apply("if_positive", -excess, unfinished, 1.0)

        weights = 1.0 / (terms + accepted_terms + _TINY) if count > 1 else 1.0
        old = accepted_errors * weights
        new = errors * weights
        reduction: Any = old @ old - new @ new
        # At a root the residual is only noise, so the step is accepted whether or not the residual has decreased.
        accept = program.apply("if_positive", -unfinished, 1.0, reduction)
        after_step = [*(trial - step), *trial, *errors, *terms, unfinished, unfinished]
        after_halving = [*((trial + accepted) * 0.5), *accepted, *accepted_errors, *accepted_terms, 1.0, 1.0]
        # Several points are iterated together. A converged point keeps its state, so that its root does not depend on
        # how many passes the other points need.
        return select(state[-1], select(accept, after_step, after_halving), [*state, -1.0])

    initial_state = [*guess, *guess, *[np.inf] * count, *[0.0] * count, 1.0]
    *state, unfinished = program.repeat(SETTINGS.max_passes, initial_state, advance, early=True)
    roots: Symbolic = np.array(state[:count], object) + program.apply("if_positive", -unfinished, 0.0, np.nan)
    return roots
