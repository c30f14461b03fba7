"""Recording the formulas of a Definition in a `jit` program, at one symbolic point.

Every form of system (explicit, implicit, Hamiltonian, forced, or a Python function) becomes one autonomous map or
vector field. The inputs and outputs are in scaled variables, and the formulas are evaluated in the user's variables.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from vptori_cli.jit.program import Program, Symbolic, Value
from vptori_cli.systems.definition import DENSITY, HAMILTONIAN, Definition, quantity_name
from vptori_cli.systems.formula.derivatives import jacobian, recording_functions
from vptori_cli.systems.formula.equations import callables, evaluate
from vptori_cli.systems.formula.expression import Formula, Functions
from vptori_cli.systems.implicit import record_block
from vptori_cli.systems.python_functions import Call
from vptori_cli.systems.units import Units

# A term is sought at most this deep in a sum, because a deeper search could take exponential time.
_MAX_CANCELLATION_DEPTH = 8


@dataclass(frozen=True)
class Recording:
    """The symbolic values of a system at one point.

    Attributes
    ----------
    image : symbolic array, shape (n,)
        The image under a map, or the velocity of a flow, in scaled variables.
    increment : symbolic array, shape (n,)
        For a map, the image minus the point, in scaled variables.
    density : Value or float
        The scaled density.
    values : dict
        The value of every name that the system defines, in the user's variables.
    pivots : list
        The Jacobian determinant of each block of implicit equations, in the user's variables.
    is_reduced : list of bool
        For each variable, whether it is an angle whose image comes from atan2, and so is known only modulo its period.
    level_errors, gradients : symbolic arrays, shapes (m,) and (m, n)
        Each conserved quantity minus its level, and the gradient of that difference, in scaled variables.
    functions : mapping
        The built-in functions, which record their calls in the same program.
    """

    image: Symbolic
    increment: Symbolic
    density: Any
    values: dict[str, Any]
    pivots: list[Any]
    is_reduced: list[bool]
    level_errors: Symbolic
    gradients: Symbolic
    functions: Functions

    def of_formulas(self, formulas: Sequence[Formula]) -> list[Any]:
        """Record further formulas in the names of `values`, and return one value for each formula."""
        return [formula.evaluate(self.values, callables(self.values, self.functions)) for formula in formulas]


def record(definition: Definition, units: Units, program: Program, point: Symbolic, parameters: Symbolic) -> Recording:
    """Record the whole system. A compiled loop computes only the recorded values that it uses.

    Parameters
    ----------
    definition : Definition
        The system.
    units : Units
        The scales of the variables.
    program : Program
        The program to which the operations are added.
    point : symbolic array, shape (n,)
        The point, in scaled variables.
    parameters : symbolic array
        The parameters in the order of `definition.parameter_names`, with the free parameters scaled.

    Returns
    -------
    Recording
        The symbolic results.
    """
    user_point = point * np.array(units.variables)
    user_parameters = parameters * np.r_[units.free, np.ones(len(parameters) - len(units.free))]
    functions = recording_functions(program)
    if _is_differentiated(definition):
        # The copies are distinct nodes, so that a derivative with respect to the point is a partial derivative.
        user_point = program.copies(user_point)
    values, pivots = _record_values(definition, units, program, functions, user_point, user_parameters)

    level_errors = np.array([values[quantity_name(level)] - values[level] for level in definition.levels], object)
    level_errors = level_errors / np.array(units.levels)
    gradients = level_errors
    if len(level_errors):
        gradients = jacobian(program, list(level_errors), list(user_point)) * units.variables

    # Conditions and conserved quantities see the point as it is. The equations see it confined to the domain, which
    # the call of a Python function does by itself.
    domain = None if definition.calls_python else definition.domain
    inside = values
    turns = np.zeros(len(point))
    mask = 1.0
    if domain:
        user_point, turns, excesses = domain.record_confined(program, user_point, units)
        inside, _ = _record_values(definition, units, program, functions, user_point, user_parameters)
        mask = domain.record_mask(program, excesses, inside, functions)

    drifts = dict(definition.drifts)
    user_image = [inside[name + "'"] + inside.get(drifts.get(name, ""), 0.0) for name in definition.own_variables]
    if definition.forcing:
        user_image.append(1.0)  # The rate of change of time itself.
    user_increment = [_subtract(new, old) for new, old in zip(user_image, user_point, strict=True)]
    is_reduced = [False] * len(point)
    for row, period in enumerate(definition.periods if definition.kind == "map" else ()):
        if period and _comes_from_atan2(user_image[row], point[row]):
            is_reduced[row] = True
            user_increment[row] = shortest(program, user_increment[row], period)
            user_image[row] = user_point[row] + user_increment[row]
    if definition.kind == "map":
        user_image = [image + whole for image, whole in zip(user_image, turns.tolist(), strict=True)]

    time_scale = values[definition.time_scale] if definition.time_scale else 1.0
    to_scaled = units.time / np.array(units.variables)
    masks = np.array([mask if name in definition.own_variables else 1.0 for name in definition.variables], object)
    scaled_density = (inside[DENSITY] * mask if DENSITY in inside else 1.0) / units.density
    return Recording(
        image=np.array(user_image, object) * time_scale * to_scaled * masks,
        increment=to_scaled * user_increment * masks,
        density=scaled_density,
        values=values,
        pivots=pivots,
        is_reduced=is_reduced,
        level_errors=level_errors,
        gradients=gradients,
        functions=functions,
    )


def _is_differentiated(definition: Definition) -> bool:
    """Return whether recording the system already takes a derivative, of a Hamiltonian or a conserved quantity."""
    return definition.is_hamiltonian or bool(definition.levels)


def _record_values(
    definition: Definition,
    units: Units,
    program: Program,
    functions: Functions,
    user_point: Symbolic,
    user_parameters: Symbolic,
) -> tuple[dict[str, Any], list[Any]]:
    """Record every named value, including the primed variables, and the determinant of each implicit block."""
    inputs = [*user_point, *user_parameters]
    values = dict(zip((*definition.variables, *definition.parameter_names), inputs, strict=True))
    values |= {name: partial(table.record, program) for name, table in definition.tables}
    pivots = []
    for block in definition.blocks:
        if block.solved:
            derivative_order = 2 if _is_differentiated(definition) else 1
            roots, pivot = record_block(definition, program, block, values, derivative_order)
            values |= {line.name: root for line, root in zip(block.solved, roots, strict=True)}
            pivots.append(pivot)
        values = evaluate(block.plain, values, functions)

    names = definition.own_variables
    if definition.supplied and definition.supplied.trace:
        rows = definition.supplied.trace.record(program, inputs)
        values |= dict(zip([*(name + "'" for name in names), DENSITY], rows, strict=False))
    elif definition.supplied:
        rows = Call(definition, "function", units).record(program, inputs, len(names))
        values |= {name + "'": row for name, row in zip(names, rows, strict=True)}
        if definition.supplied.density:
            values[DENSITY] = Call(definition, "density", units).record(program, inputs, 1)[0]
    if definition.is_hamiltonian:
        # Hamilton's equations: q' = ∂H/∂p and p' = -∂H/∂q.
        by_q, by_p = np.split(jacobian(program, [values[HAMILTONIAN]], list(user_point[: len(names)]))[0], 2)
        values |= {name + "'": rate for name, rate in zip(names, [*by_p, *-by_q], strict=True)}
    return values, pivots


def shortest(program: Program, gap: Any, period: float) -> Any:
    """Record a difference of angles, reduced to within half a period of 0."""
    return gap - period * program.apply("rint", gap * (1 / period))


def _comes_from_atan2(image: Any, angle: Value) -> bool:
    """Decide whether an image is a sum with an atan2 among its terms, but with neither the old angle nor a root."""
    terms = set()
    waiting = [image]
    while waiting:
        term = waiting.pop()
        if isinstance(term, Value) and term not in terms:
            terms.add(term)
            is_multiple = term.operation == "*" and isinstance(term.operands[1], float)
            waiting += term.operands if is_multiple or term.operation in ("+", "-") else ()
    operations = {term.operation for term in terms}
    return "atan2" in operations and "part" not in operations and angle not in terms


def _subtract(total: Any, term: Value) -> Any:
    """Record total - term. If `total` is a sum that contains `term`, the term is cancelled, which avoids round-off."""

    def without_term(part: Any, depth: int) -> Any:
        """Return `part` with the term removed, or None if the term is not found within this depth."""
        if part is term:
            return 0.0
        if not (depth and isinstance(part, Value) and part.operation in ("+", "-")):
            return None
        left, right = part.operands
        rest = without_term(left, depth - 1)
        if rest is not None:
            return rest + right if part.operation == "+" else rest - right
        if part.operation == "-":
            return None
        rest = without_term(right, depth - 1)
        return None if rest is None else left + rest

    rest = without_term(total, _MAX_CANCELLATION_DEPTH)
    return total - term if rest is None else rest
