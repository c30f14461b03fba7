"""The free parameters that an author may leave out: a flow's time scale, and one for each driven angle."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from vptori_cli.core.errors import InputError
from vptori_cli.formula.equations import ancestry, evaluate
from vptori_cli.formula.expression import SCALAR_FUNCTIONS
from vptori_cli.systems.definition import Definition

CODIMENSION = "only tori of codimension one are computed, as only they are barriers"


def completed(definition: Definition) -> Definition:
    """The definition with as many free parameters as hold ω fixed, or an InputError that says how many to name."""
    is_flow, named = definition.kind == "flow", len(definition.free)
    if definition.shearless and (definition.is_steady or definition.stated_dimension > 1):
        raise InputError("`omega.shearless` is for maps and forced flows of two variables", ("variables",))
    wanted = definition.dimension - 1 + definition.shearless
    # A flow's time scale serves for one driven angle, and for the forcing's if there is one.
    driven = [name for name in definition.angles if _is_driven(definition, name)]
    driven = driven[: len(driven) - (is_flow and not definition.forcing)]
    least, most = max(0, wanted - is_flow - len(driven)), wanted - bool(definition.forcing)
    if not least <= named <= max(most, 0) or most < 0:
        raise InputError(_miscount(definition, least, most), ("free",))
    taken = {*definition.variables, *definition.parameter_names, *(line.name for line in definition.lines)}

    def fresh(name: str) -> str:
        return fresh(name + "_") if name in taken else name

    scale = fresh("time_scale") if is_flow and named < wanted else None
    drifts = tuple((angle, fresh(f"drift_{angle}")) for angle in driven[: wanted - named - bool(scale)])
    reduced = replace(definition, time_scale=scale, drifts=drifts)
    return replace(reduced, free=(*definition.free, *reduced.added))


def _miscount(definition: Definition, least: int, most: int) -> str:
    n, angles, named = definition.dimension + 1, len(definition.angles), len(definition.free)
    if most < 0:
        return "a forced flow needs at least two variables besides its time"
    count = f"exactly {most}" if least == most else f"{least} to {most}"
    needs = f"needs {count} free parameter(s) to hold ω fixed, not {named}"
    if named < least and definition.dimension > 1:
        needs += "; if it conserves a quantity, such as an energy, declare that under `conserved` instead"
    if named < least and 1 < n - angles <= angles:
        return (
            f"with {angles} angles and {n - angles} actions, this system's tori have codimension {n - angles}, and "
            f"{CODIMENSION}. If it does have tori of dimension {n - 1}, it {needs}"
        )
    if definition.stated_dimension == named == 1 and not definition.is_steady:
        needs += "; a circle with no twist takes one, with `omega.shearless: true`"
    subject = "shearless circle" if definition.shearless else f"system of {len(definition.variables)} variables"
    return f"a {subject} {needs}"


def _is_driven(definition: Definition, angle: str) -> bool:
    """Whether the angle's increment is a constant, which not even the continued parameter changes."""
    needs = ancestry(definition.parameters + definition.lines)
    sources = needs.get(angle + "'", {definition.continued})
    moving = {*definition.variables, *definition.free, definition.continued} - {angle}
    solved = {line.name for block in definition.blocks for line in block.solved}
    if sources & (moving | solved):
        return False
    lines = [line for line in definition.parameters + definition.lines if line.name in {*sources, angle + "'"}]
    increments: list[Any] = []
    with suppress(ArithmeticError, ValueError):
        for value in (part * definition.period for part in (0.1234, 0.5678, 0.9012)):
            image = evaluate(lines, {angle: value}, SCALAR_FUNCTIONS)[angle + "'"]
            increments.append(image - value * (definition.kind == "map"))
    if len(increments) < 3:
        return False
    size = abs(increments[0]) + (definition.period if definition.kind == "map" else 0.0)
    return bool(max(increments) - min(increments) <= 1e-14 * size)
