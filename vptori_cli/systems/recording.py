"""A definition's formulas, recorded in a Program at one point. Each form becomes the one that the engines take."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vptori_cli.formula.derivatives import jacobian, magnitudes, recording_functions, term_sizes
from vptori_cli.formula.equations import Block, NamedFormula, callables, evaluate
from vptori_cli.formula.expression import Formula, Functions
from vptori_cli.jit.matrices import adjugate, determinant
from vptori_cli.jit.program import Program, Symbolic, Value
from vptori_cli.systems.definition import DENSITY, HAMILTONIAN, Definition, quantity_name
from vptori_cli.systems.python_functions import Call
from vptori_cli.systems.units import Units

# The most steps of Newton's method for an implicit equation.
_ROOT_STEPS = 40.0
# A relative step this small leaves its square, so the derivatives at the root are good to round-off too.
_LAST_STEP = 1e-8
# A residual below this part of its terms is round-off. That ends the search for a root at or very near 0.
_ROUND_OFF = 1e-15
# Keeps a size that may be exactly 0 from being so.
_TINY = 1e-300


@dataclass(frozen=True)
class Recording:
    """A system at one point. `image` is the image or the velocity, and `increment` a map's image less the point.

    `values` has each named value, and `pivots` the Jacobian determinant of each implicit block, in the user's units.
    """

    image: Symbolic
    increment: Symbolic
    density: Any
    values: dict[str, Any]
    pivots: list[Any]
    # For each variable, whether it is an angle whose image comes from atan2, and so is known only up to whole turns.
    is_reduced: list[bool]
    # Each conserved quantity less its level (m), and its gradient (m, n).
    level_errors: Symbolic
    gradients: Symbolic
    functions: Functions

    def of_formulas(self, formulas: Sequence[Formula]) -> list[Any]:
        """Record more formulas in the named values."""
        return [formula.evaluate(self.values, callables(self.values, self.functions)) for formula in formulas]


def record(definition: Definition, units: Units, program: Program, point: Symbolic, parameters: Symbolic) -> Recording:
    """Record the whole system, in working units. Only what a loop uses of it is ever computed."""
    inputs, point = point, point * np.array(units.variables)
    parameters = parameters * np.r_[units.free, np.ones(len(parameters) - len(units.free))]
    functions, pivots = recording_functions(program), []
    is_differentiated = definition.is_hamiltonian or bool(definition.levels)
    point = program.copies(point) if is_differentiated else point
    values = dict(zip((*definition.variables, *definition.parameter_names), (*point, *parameters), strict=True))
    for block in definition.blocks:
        if block.solved:
            # A Hamiltonian or a conserved quantity is differentiated twice.
            roots, pivot = _roots(program, *_equations(definition, program, block, values), 1 + is_differentiated)
            values |= {line.name: root for line, root in zip(block.solved, roots, strict=True)}
            pivots.append(pivot)
        values = evaluate(block.plain, values, functions)

    own = definition.own_variables
    if supplied := definition.supplied:
        rows = Call(definition, "function", units).record(program, [*point, *parameters], len(own))
        values |= {name + "'": row for name, row in zip(own, rows, strict=True)}
        if supplied.density:
            values[DENSITY] = Call(definition, "density", units).record(program, [*point, *parameters], 1)[0]
    if definition.is_hamiltonian:
        by_q, by_p = np.split(jacobian(program, [values[HAMILTONIAN]], list(point[: len(own)]))[0], 2)
        values |= {name + "'": rate for name, rate in zip(own, [*by_p, *-by_q], strict=True)}
    level_errors = np.array([values[quantity_name(level)] - values[level] for level in definition.levels], object)
    level_errors = level_errors / np.array(units.levels)
    gradients = (
        jacobian(program, list(level_errors), list(point)) * units.variables if len(level_errors) else level_errors
    )
    drifts = dict(definition.drifts)
    image = [values[name + "'"] + values.get(drifts.get(name, ""), 0.0) for name in own]
    if definition.forcing:
        image.append(1.0)  # the rate of the time itself
    scale = values[definition.time_scale] if definition.time_scale else 1.0
    to_working = units.time / np.array(units.variables)
    increment = [_less(new, old) for new, old in zip(image, point, strict=True)]
    is_reduced = [False] * len(point)
    for row, period in enumerate(definition.periods if definition.kind == "map" else ()):
        if period and _comes_from_atan2(image[row], inputs[row]):
            is_reduced[row], increment[row] = True, shortest(program, increment[row], period)
            image[row] = point[row] + increment[row]
    density = values.get(DENSITY, 1.0) / units.density
    images = np.array(image, object) * scale * to_working
    return Recording(
        images, to_working * increment, density, values, pivots, is_reduced, level_errors, gradients, functions
    )


def shortest(program: Program, gap: Any, period: float) -> Any:
    """A difference of angles, taken the shorter way round."""
    return gap - period * program.apply("rint", gap * (1 / period))


def _comes_from_atan2(image: Any, angle: Value) -> bool:
    """Whether an image is a sum that has an atan2 among its terms, and neither the angle itself nor a root."""
    terms, waiting = set(), [image]
    while waiting:
        if isinstance(term := waiting.pop(), Value) and term not in terms:
            terms.add(term)
            is_multiple = term.operation == "*" and isinstance(term.operands[1], float)
            waiting += term.operands if is_multiple or term.operation in ("+", "-") else ()
    operations = {term.operation for term in terms}
    return "atan2" in operations and "part" not in operations and angle not in terms


def _less(total: Any, term: Value) -> Any:
    """total - term. If the total is a sum that holds the term, that is left out, so that nothing is rounded."""

    def without(part: Any, depth: int) -> Any:
        if part is term:
            return 0.0
        if not (depth and isinstance(part, Value) and part.operation in ("+", "-")):
            return None
        left, right = part.operands
        if (rest := without(left, depth - 1)) is not None:
            return rest + right if part.operation == "+" else rest - right
        return None if part.operation == "-" or (rest := without(right, depth - 1)) is None else left + rest

    rest = without(total, 8)  # a deeper search could take exponential time
    return total - term if rest is None else rest


Residuals = Callable[[Sequence[Any] | Symbolic], Symbolic]


def _equations(
    definition: Definition, program: Program, block: Block, known: dict[str, Any]
) -> tuple[Residuals, list[Any]]:
    """What vanishes at a block's root, and the guess. For a primed variable of a map, that is the unprimed one."""
    functions, names = recording_functions(program), [line.name for line in block.solved]

    def residuals(trial: Sequence[Any] | Symbolic) -> Symbolic:
        values = evaluate(block.plain, known | dict(zip(names, trial, strict=True)), functions)
        errors = []
        for line in block.solved:
            side = line.formula.evaluate(values, callables(values, functions))
            errors.append(side if line.guess else values[line.name] - side)
        return np.array(errors, object)

    def guess(line: NamedFormula) -> Any:
        if line.guess:
            return line.guess.evaluate(known, callables(known, functions))
        return known[line.name[:-1]] if definition.kind == "map" else 0.0

    return residuals, [guess(line) for line in block.solved]


def _roots(program: Program, residuals: Residuals, guess: list[Any], order: int) -> tuple[Symbolic, Any]:
    """The root, NaN if none is found, and its Jacobian determinant. Derivatives are right up to `order`.

    Newton's method finds it, halving any step that makes the residual larger. No derivative passes through that
    loop. They come from the last steps, which are made with a frozen Jacobian: that is the implicit function theorem.
    """
    k = len(guess)

    def linearised(trial: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic, Any]:
        errors = residuals(trial := program.copies(trial))
        slopes = jacobian(program, list(errors), list(trial))
        pivot = determinant(slopes)
        inverse = adjugate(slopes) * program.apply("/", 1.0, pivot)
        return errors, term_sizes(program, list(errors), list(trial)), inverse, pivot

    def choose(test: Any, then: Sequence[Any], otherwise: Sequence[Any]) -> list[Any]:
        return [program.apply("if_positive", test, a, b) for a, b in zip(then, otherwise, strict=True)]

    def advance(state: Symbolic, _: Value) -> list[Any]:
        trial, before, errors_before, terms_before = state[:-1].reshape(4, k)
        errors, terms, inverse, _ = linearised(trial)
        step = inverse @ errors
        # Each unknown is judged on its own scale, and so is each equation, since their units may all differ.
        allowed = _LAST_STEP * magnitudes(program, trial) + _ROUND_OFF * magnitudes(program, inverse) @ terms + _TINY
        level_errors: list[Any] = list(magnitudes(program, step) - allowed)
        unfinished = level_errors.pop()
        for excess in level_errors:
            unfinished = program.apply("if_positive", -excess, unfinished, 1.0)
        weights = 1.0 / (terms + terms_before + _TINY) if k > 1 else 1.0
        old, new = errors_before * weights, errors * weights
        reduction: Any = old @ old - new @ new
        # At a root the residual is noise, and must not turn a step back while other points are still at work.
        gain = program.apply("if_positive", -unfinished, 1.0, reduction)
        better = [*(trial - step), *trial, *errors, *terms, unfinished, unfinished]
        worse = [*((trial + before) * 0.5), *before, *errors_before, *terms_before, 1.0, 1.0]
        # A point that has finished stays, so that its root does not depend on the points beside it.
        return choose(state[-1], choose(gain, better, worse), [*state, -1.0])

    first = [*guess, *guess, *[np.inf] * k, *[0.0] * k, 1.0]
    *state, unfinished = program.repeat(_ROOT_STEPS, first, advance, early=True)
    roots = np.array(state[:k], object) + program.apply("if_positive", -unfinished, 0.0, np.nan)
    _, _, inverse, pivot = linearised(roots)
    frozen = np.array([[program.apply("frozen", entry) for entry in row] for row in inverse], object)
    for _ in range(order):
        roots = roots - frozen @ residuals(list(roots))
    return roots, pivot
