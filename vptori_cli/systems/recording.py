"""A definition's formulas, recorded in a Program at one point. Each form becomes the one that the engines take."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vptori_cli.native.matrices import adjugate, determinant
from vptori_cli.native.program import Program, Symbolic, Value
from vptori_cli.systems.definition import DENSITY, HAMILTONIAN, Definition
from vptori_cli.systems.derivatives import jacobian, recording_functions
from vptori_cli.systems.lines import Block, callables, evaluate
from vptori_cli.systems.supplied import Call

_ROOT_STEPS = 40.0
# A relative step this small leaves its square, so the derivatives at the root are good to round-off too.
_LAST_STEP = 1e-8


@dataclass(frozen=True)
class Recording:
    """The image or velocity, the density, each named value, and the Jacobian determinant of each implicit block."""

    image: Symbolic
    density: Any
    values: dict[str, Any]
    pivots: list[Any]


def record(definition: Definition, program: Program, point: Symbolic, parameters: Symbolic) -> Recording:
    """Record the whole system. Only what a loop uses of it is ever computed."""
    functions, pivots = recording_functions(program), []
    is_hamiltonian = any(line.name == HAMILTONIAN for line in definition.lines)
    point = program.copies(point) if is_hamiltonian else point
    values = dict(zip((*definition.variables, *definition.parameter_names), (*point, *parameters), strict=True))
    for block in definition.blocks:
        if block.solved:
            # A Hamiltonian is differentiated twice.
            roots, pivot = _roots(program, *_equations(definition, program, block, values), 1 + is_hamiltonian)
            values |= {line.name: root for line, root in zip(block.solved, roots, strict=True)}
            pivots.append(pivot)
        values = evaluate(block.plain, values, functions)

    own = definition.variables[: len(point) - bool(definition.forcing)]
    if supplied := definition.supplied:
        rows = Call(definition, "function").record(program, [*point, *parameters], len(own))
        values |= {name + "'": row for name, row in zip(own, rows, strict=True)}
        if supplied.density:
            values[DENSITY] = Call(definition, "density").record(program, [*point, *parameters], 1)[0]
    if is_hamiltonian:
        by_q, by_p = jacobian(program, [values[HAMILTONIAN]], list(point[:2]))[0]
        values |= {own[0] + "'": by_p, own[1] + "'": -by_q}
    drifts = dict(definition.drifts)
    image = [values[name + "'"] + values.get(drifts.get(name, ""), 0.0) for name in own] + [1.0] * bool(
        definition.forcing
    )
    scale = values[definition.time_scale] if definition.time_scale else 1.0
    return Recording(np.array(image, object) * scale, values.get(DENSITY, 1.0), values, pivots)


Residuals = Callable[[Sequence[Any] | Symbolic], Symbolic]


def _equations(
    definition: Definition, program: Program, block: Block, known: dict[str, Any]
) -> tuple[Residuals, list[Any]]:
    """What vanishes at a block's root, and the guess. For a primed variable of a map, that is the unprimed one."""
    functions = recording_functions(program)

    def residuals(trial: Sequence[Any] | Symbolic) -> Symbolic:
        values = evaluate(
            block.plain, known | {line.name: x for line, x in zip(block.solved, trial, strict=True)}, functions
        )
        sides = [line.formula.evaluate(values, callables(values, functions)) for line in block.solved]
        return np.array(
            [y if line.guess else x - y for line, x, y in zip(block.solved, trial, sides, strict=True)], object
        )

    return residuals, [
        line.guess.evaluate(known, callables(known, functions))
        if line.guess
        else known[line.name[:-1]] * float(definition.kind == "map")
        for line in block.solved
    ]


def _roots(program: Program, residuals: Residuals, guess: list[Any], order: int) -> tuple[Symbolic, Any]:
    """The root, NaN if none is found, and its Jacobian determinant. Derivatives are right up to `order`.

    Newton's method finds it, halving any step that makes the residual larger. No derivative passes through that
    loop. They come from the last steps, which are made with a frozen Jacobian: that is the implicit function theorem.
    """
    k = len(guess)

    def linearised(trial: Symbolic) -> tuple[Symbolic, Symbolic, Any]:
        errors = residuals(trial := program.copies(trial))
        slopes = jacobian(program, list(errors), list(trial))
        pivot = determinant(slopes)
        return errors, adjugate(slopes) * program.apply("/", 1.0, pivot), pivot

    def advance(state: Symbolic, _: Value) -> list[Any]:
        trial, before, least = state[:k], state[k : 2 * k], state[2 * k]
        errors, inverse, _ = linearised(trial)
        step, size = inverse @ errors, errors @ errors
        unfinished = step @ step - _LAST_STEP**2 * (1.0 + trial @ trial)
        # At a root the residual is noise, and must not turn a step back while other points are still at work.
        gain = program.apply("if_positive", -unfinished, 1.0, least - size)
        better: list[Any] = [*(trial - step), *trial, size, unfinished, unfinished]
        worse = [*((trial + before) * 0.5), *before, least, 1.0, 1.0]
        new = [program.apply("if_positive", gain, a, b) for a, b in zip(better, worse, strict=True)]
        # A point that has finished stays, so that its root does not depend on the points beside it.
        return [program.apply("if_positive", state[-1], a, b) for a, b in zip(new, [*state, -1.0], strict=True)]

    *state, unfinished = program.repeat(_ROOT_STEPS, [*guess, *guess, np.inf, 1.0], advance, early=True)
    roots = np.array(state[:k], object) + program.apply("if_positive", -unfinished, 0.0, np.nan)
    _, inverse, pivot = linearised(roots)
    frozen = np.array([[program.apply("frozen", entry) for entry in row] for row in inverse], object)
    for _ in range(order):
        roots = roots - frozen @ residuals(list(roots))
    return roots, pivot
