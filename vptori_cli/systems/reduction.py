"""Adding the free parameters that the author of a system may omit.

To fix the d components of ω on a torus of codimension one, the solver needs d - 1 free parameters in addition to the
position of the torus, and one more for a shearless circle. Two kinds of free parameter can be added automatically:

- A flow gets a *time scale*, which multiplies the vector field. It changes no orbit, but only the speed.
- An angle is *driven* if its increment is a constant. It gets a *drift*, which is added to that increment. The
  drift is 0 at a solution whose ω agrees with the driving frequency.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from vptori_cli.core.errors import InputError
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.formula.equations import ancestry, evaluate
from vptori_cli.systems.formula.expression import SCALAR_FUNCTIONS

CODIMENSION = "only tori of codimension one are computed, as only they are barriers"
TRANSPORT_ADVICE = "`scan --until` measures how long its orbits stay"

# The largest dimension of a torus.
MAX_DIMENSION = 4
# The most variables in which a torus is computed. Its frame is inverted by cofactors, whose cost grows as n!.
MAX_TORUS_VARIABLES = 7

# The increment of an angle is compared at these arbitrary fractions of its period.
_TEST_ANGLES = (0.1234, 0.5678, 0.9012)
# The increment is constant if its relative variation is at most this.
_CONSTANT_TOLERANCE = 1e-14


def completed(definition: Definition) -> Definition:
    """Add free parameters until the system has enough of them to keep ω fixed.

    Parameters
    ----------
    definition : Definition
        The system with only the author's free parameters.

    Returns
    -------
    Definition
        The system with `time_scale`, `drifts` and the complete `free`.

    Raises
    ------
    InputError
        If the author has named too many free parameters. Too few are allowed here, because only the computation of a
        torus needs them; see `check_free_count`.
    """
    is_flow = definition.kind == "flow"
    named_count = len(definition.free)
    if definition.shearless and (definition.is_steady or definition.stated_dimension > 1):
        raise InputError("`omega.shearless` is for maps and forced flows of two variables", ("variables",))
    required = _required_count(definition)
    # The time scale of a flow fixes the rate of one driven angle, which is the time itself if the flow is forced.
    driven = [name for name in definition.angles if _is_driven(definition, name)]
    driven = driven[: len(driven) - (is_flow and not definition.forcing)]
    least = max(0, required - is_flow - len(driven))
    most = required - bool(definition.forcing)
    if named_count > max(most, 0) or most < 0:
        raise InputError(_wrong_count_message(definition, least, most), ("free",))
    taken = {*definition.variables, *definition.parameter_names, *(line.name for line in definition.lines)}
    taken |= dict(definition.tables).keys()

    def unused_name(name: str) -> str:
        """Append underscores to a name until the system does not use that name."""
        return unused_name(name + "_") if name in taken else name

    scale = unused_name("time_scale") if is_flow and named_count < required else None
    drifts = tuple((angle, unused_name(f"drift_{angle}")) for angle in driven[: required - named_count - bool(scale)])
    reduced = replace(definition, time_scale=scale, drifts=drifts)
    return replace(reduced, free=(*definition.free, *reduced.added))


def missing_free_count(definition: Definition) -> int:
    """Return the number of further free parameters that a completed system needs to keep ω fixed."""
    return _required_count(definition) - len(definition.free)


def check_torus_dimension(definition: Definition) -> None:
    """Raise an `InputError` if a system has too many variables for its tori to be computed. Its orbits still can be."""
    count = len(definition.variables)
    if definition.is_hamiltonian and count > 4:
        freedoms = f"{count // 2} degrees of freedom{' and a forcing' if definition.forcing else ''}"
        message = f"with {freedoms}, orbits can pass round a Hamiltonian's tori; {CODIMENSION}"
        raise InputError(message, ("hamiltonian",))
    most = min(MAX_DIMENSION + 1 + len(definition.levels), MAX_TORUS_VARIABLES)
    if count > most:
        message = f"a torus needs a system of at most {most} variables{', with time' if definition.forcing else ''}"
        raise InputError(f"{message}, not {count}; {CODIMENSION}", ("variables",))


def check_free_count(definition: Definition) -> None:
    """Raise an `InputError` if a completed system has too many variables for a torus, or too few free parameters."""
    check_torus_dimension(definition)
    missing = missing_free_count(definition)
    if missing > 0:
        least = len(definition.own_free) + missing
        most = _required_count(definition) - bool(definition.forcing)
        raise InputError(_wrong_count_message(definition, least, most), ("free",))


def _required_count(definition: Definition) -> int:
    return definition.dimension - 1 + definition.shearless


def _wrong_count_message(definition: Definition, least: int, most: int) -> str:
    """Explain that the author must name between `least` and `most` free parameters."""
    n = definition.dimension + 1
    angles = len(definition.angles)
    named_count = len(definition.own_free)
    if most < 0:
        return "a forced flow needs at least two variables besides its time"
    count = f"exactly {most}" if least == most else f"{least} to {most}"
    needs = f"needs {count} free parameter(s) to hold ω fixed, not {named_count}"
    if named_count < least and definition.dimension > 1:
        needs += "; if it conserves a quantity, such as an energy, declare that under `conserved` instead"
    if named_count < least and 1 < n - angles <= angles:
        return (
            f"with {angles} angles and {n - angles} actions, this system's tori have codimension {n - angles}, and "
            f"{CODIMENSION}; {TRANSPORT_ADVICE}. If it does have tori of dimension {n - 1}, it {needs}"
        )
    own_count = len(definition.own_variables)
    if (
        named_count < least
        and own_count >= 4
        and own_count % 2 == 0
        and not (definition.levels or definition.is_steady)
    ):
        needs += (
            f". If it is symplectic, its tori have only {own_count // 2} frequencies, and {CODIMENSION}; "
            f"{TRANSPORT_ADVICE}"
        )
    if definition.stated_dimension == named_count == 1 and not definition.is_steady:
        needs += "; a circle with no twist takes one, with `omega.shearless: true`"
    subject = "shearless circle" if definition.shearless else f"system of {len(definition.variables)} variables"
    return f"a {subject} {needs}"


def _is_driven(definition: Definition, angle: str) -> bool:
    """Decide whether the increment of an angle is a constant that does not even depend on ε."""
    needs = ancestry(definition.parameters + definition.lines)
    sources = needs.get(angle + "'", {definition.continued})
    varying = {*definition.variables, *definition.free, definition.continued} - {angle}
    solved = {line.name for block in definition.blocks for line in block.solved}
    if sources & (varying | solved):
        return False
    lines = [line for line in definition.parameters + definition.lines if line.name in {*sources, angle + "'"}]
    increments: list[Any] = []
    with suppress(ArithmeticError, ValueError, AttributeError):  # The last is for a table, which has no scalar form.
        for value in (fraction * definition.period for fraction in _TEST_ANGLES):
            image = evaluate(lines, {angle: value}, SCALAR_FUNCTIONS)[angle + "'"]
            increments.append(image - value * (definition.kind == "map"))
    if len(increments) < len(_TEST_ANGLES):
        return False
    size = abs(increments[0]) + (definition.period if definition.kind == "map" else 0.0)
    return bool(max(increments) - min(increments) <= _CONSTANT_TOLERANCE * size)
