"""A system's formulas recorded in a Program, with their derivatives.

SymPy differentiates each elementary operation and the chain rule joins them. Nothing is ever
expanded, so the cost stays proportional to the length of the formulas.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, partial, reduce
from operator import add, mul
from typing import Any

import numpy as np

from vptori_cli.native.program import Program, Symbolic, Value
from vptori_cli.systems.formula import ARITY, Functions

# Whole powers up to this one are multiplied out, which is faster than `pow` and vectorises.
_MAX_MULTIPLIED_POWER = 64


def recording_functions(program: Program) -> Functions:
    """The functions of the formula language, recorded in `program`."""
    return {name: partial(_call, program, name) for name in ARITY} | {"pow": partial(_power, program)}


def jacobian(program: Program, outputs: Sequence[Any], inputs: Sequence[Value]) -> Symbolic:
    """d outputs / d inputs, with one row for each output."""
    functions = recording_functions(program)
    zero = np.zeros(len(inputs)).astype(object)
    gradients: dict[Any, Symbolic] = dict(zip(inputs, np.eye(len(inputs)).astype(object), strict=True))
    for value in program.values:
        if value not in gradients and any(operand in gradients for operand in value.operands):
            gradients[value] = zero + sum(
                _record(rule, value.operands, functions) * gradients[operand]
                for rule, operand in zip(_partials(value.operation), value.operands, strict=True)
                if operand in gradients
            )
    return np.array([gradients.get(output, zero) for output in outputs])


def _call(program: Program, name: str, *operands: Any) -> Any:
    if any(isinstance(operand, Value) for operand in operands):
        return program.apply(name, *operands)
    return getattr(math, name)(*operands)


def _power(program: Program, base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Value) or abs(exponent) > _MAX_MULTIPLIED_POWER or 2 * exponent % 1:
        return _call(program, "pow", base, exponent)
    if exponent < 0:
        return 1.0 / _power(program, base, -exponent)
    if exponent < 1:
        return _call(program, "sqrt", base) if exponent else 1.0
    half = _power(program, base, exponent // 2)
    return half * half * (base if exponent % 2 >= 1 else 1.0) * _power(program, base, exponent % 1)


@cache
def _partials(operation: str) -> list[Any]:
    """The partial derivatives of an operation, as SymPy expressions in its operands x0 and x1."""
    import sympy

    a, b = operands = sympy.symbols("x0 x1", real=True)
    special = {"+": a + b, "-": a - b, "*": a * b, "/": a / b, "pow": a**b}
    special |= {"fabs": abs(a), "log10": sympy.log(a, 10)}
    operands = operands[: ARITY.get(operation, 2)]
    expression = special[operation] if operation in special else getattr(sympy, operation)(*operands)
    # powsimp turns b a^b / a into b a^(b-1), which is finite at a = 0.
    return [sympy.powsimp(sympy.diff(expression, operand)) for operand in operands]


def _record(expression: Any, operands: tuple[Any, ...], functions: Functions) -> Any:
    if expression.is_Symbol:
        return operands[int(expression.name[1])]
    if expression.is_number:
        return float(expression)
    parts = [_record(part, operands, functions) for part in expression.args]
    name = type(expression).__name__.lower()
    if name == "sign":
        return functions["tanh"](1e300 * parts[0])
    if name in ("add", "mul"):
        return reduce(add if name == "add" else mul, parts)
    return functions[name](*parts)
