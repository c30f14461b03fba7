"""The arithmetic of a function at one point, in a form that can be compared, pickled and recorded in any program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vptori_cli.jit.functions import array_function
from vptori_cli.jit.program import Program, Term, Value, needed
from vptori_cli.systems.formula.derivatives import recording_functions
from vptori_cli.systems.formula.vocabulary import OPERATORS

# An operand is the position of an input or of an earlier step, or else a number in hexadecimal, so that NaN equals NaN.
Operand = int | str


@dataclass(frozen=True)
class Trace:
    """A list of operations. The inputs, which are the variables and then the parameters, take the first positions.

    Attributes
    ----------
    steps
        The name and the operands of each operation. Besides those of formulas, there are "rint" and "mod".
    outputs
        The image or the velocity, followed by the density if there is one.
    """

    steps: tuple[tuple[str, tuple[Operand, ...]], ...]
    outputs: tuple[Operand, ...]

    @classmethod
    def of(cls, inputs: Sequence[Value], outputs: Sequence[Term]) -> Trace:
        """Collect the recorded operations that lead from some inputs to some outputs."""
        values = needed(outputs, set(inputs))
        positions = {value: position for position, value in enumerate([*inputs, *values])}

        def operands(terms: Sequence[Term]) -> tuple[Operand, ...]:
            return tuple(positions[term] if isinstance(term, Value) else float(term).hex() for term in terms)

        return cls(tuple((value.operation, operands(value.operands)) for value in values), operands(outputs))

    def uses(self, *operations: str) -> bool:
        """Return whether any of these operations occurs."""
        return any(name in operations for name, _ in self.steps)

    def record(self, program: Program, inputs: Sequence[Any]) -> list[Any]:
        """Record the operations on symbolic inputs, with the simplifications that formulas get. Return the outputs."""
        functions = recording_functions(program)
        known = list(inputs)

        def terms(operands: Sequence[Operand]) -> list[Any]:
            return [known[each] if isinstance(each, int) else float.fromhex(each) for each in operands]

        for name, operands in self.steps:
            arguments = terms(operands)
            if not any(isinstance(each, Value) for each in arguments):  # A factor 0 has removed the symbols.
                with np.errstate(all="ignore"):
                    known.append(float((OPERATORS.get(name) or array_function(name))(*np.array(arguments))))
            elif name == "if_positive":
                known.append(program.choose(*arguments))
            elif name == "mod":
                known.append(_remainder(program, *arguments))
            elif name == "/" and arguments[1] == 0:
                known.append(program.apply(name, *arguments))
            else:
                known.append((OPERATORS.get(name) or functions[name])(*arguments))
        return terms(self.outputs)


def _remainder(program: Program, a: Any, b: Any) -> Any:
    """Record a % b, which has the sign of b."""
    nearest = a - b * program.apply("rint", program.apply("/", a, b))
    return program.choose(-nearest * b, nearest + b, nearest)
