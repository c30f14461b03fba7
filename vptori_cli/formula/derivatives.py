"""A system's formulas recorded in a Program, with their derivatives.

The chain rule joins the derivatives of single operations. Nothing is ever expanded, so the cost stays
proportional to the length of the formulas.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from vptori_cli.core.errors import InputError
from vptori_cli.formula.expression import Formula, Functions, Library, parse
from vptori_cli.jit.functions import scalar_function
from vptori_cli.jit.program import Program, Symbolic, Value, needed

# Whole powers up to this one are multiplied out, which is faster than `pow` and vectorises.
_MAX_MULTIPLIED_POWER = 64

# The slopes of these functions can overflow, or be infinite, where a whole formula is smooth.
_UNBOUNDED = ("exp", "sinh", "cosh", "pow", "asin", "acos", "acosh", "atanh", "cbrt", "besseli")
# A number below this counts as 0.
_TINY = 1e-300

# The derivative of each operation f(a, b, c, d) in each operand. Those that are not listed count as constants.
_PARTIALS = {
    "+": "1; 1",
    "-": "1; -1",
    "*": "b; a",
    "/": "1/b; -f/b",
    "copy": "1",
    "if_positive": "0; if_positive(a, 1, 0); if_positive(a, 0, 1)",
    "pow": "if_positive(abs(b), b*a^(b - 1), 0); if_positive(abs(f), f*log(a), 0)",
    "sqrt": "0.5/f",
    "fabs": "if_positive(a, 1, -1)",
    "exp": "f",
    "log": "1/a",
    "log10": "1/(log(10)*a)",
    "sin": "cos(a)",
    "cos": "-sin(a)",
    "sin_turns": "2*pi*cos_turns(a)",
    "cos_turns": "-2*pi*sin_turns(a)",
    "tan": "1 + f^2",
    "asin": "1/sqrt(1 - a^2)",
    "acos": "-1/sqrt(1 - a^2)",
    "atan": "1/(1 + a^2)",
    "atan2": "b/(a^2 + b^2); -a/(a^2 + b^2)",
    "sinh": "cosh(a)",
    "cosh": "sinh(a)",
    "tanh": "1 - f^2",
    "asinh": "1/sqrt(a^2 + 1)",
    "acosh": "1/sqrt(a^2 - 1)",
    "atanh": "1/(1 - a^2)",
    "cbrt": "1/(3*f^2)",
    "erf": "2/sqrt(pi)*exp(-a^2)",
    "erfc": "-2/sqrt(pi)*exp(-a^2)",
    "besselj": "none; (besselj(a - 1, b) - besselj(a + 1, b))/2",
    "bessely": "none; (bessely(a - 1, b) - bessely(a + 1, b))/2",
    "besseli": "none; (besseli(a - 1, b) + besseli(a + 1, b))/2",
    "besselk": "none; -(besselk(a - 1, b) + besselk(a + 1, b))/2",
    # The usual forms, in K and E, are 0/0 at a = 0.
    "ellipk": "pi/8*hyp2f1(1.5, 1.5, 2, a)",
    "ellipe": "-pi/8*hyp2f1(0.5, 1.5, 2, a)",
    "hyp2f1": "none; none; none; a*b/c*hyp2f1(a + 1, b + 1, c + 1, d)",
}


def recording_functions(program: Program) -> Functions:
    """The functions of the formula language, recorded in `program`."""
    return Library(lambda name: partial(_power, program) if name == "pow" else partial(_call, program, name))


def jacobian(program: Program, outputs: Sequence[Any], inputs: Sequence[Value]) -> Symbolic:
    """d outputs / d inputs, with one row for each output."""
    return push_forward(program, outputs, dict(zip(inputs, np.eye(len(inputs)).astype(object), strict=True)))


def push_forward(program: Program, outputs: Sequence[Any], seeds: Mapping[Value, Symbolic]) -> Symbolic:
    """The derivatives of `outputs` along several directions, given those of the values that they are made from."""
    functions, slopes = recording_functions(program), dict[Any, Symbolic](seeds)
    zero = np.zeros(len(next(iter(seeds.values()), ()))).astype(object)
    unbounded: set[Value] = set()
    for value in needed(outputs, seeds):
        factors = list(_factors(value, slopes, functions))
        if value.operation in _UNBOUNDED or any(operand in unbounded for operand, _ in factors):
            unbounded.add(value)
            terms = [np.frompyfunc(partial(_product, program), 2, 1)(factor, slopes[x]) for x, factor in factors]
        else:
            terms = [factor * slopes[operand] for operand, factor in factors]
        if terms:
            slopes[value] = sum(terms, zero)
    return np.array([slopes.get(output, zero) for output in outputs])


def _product(program: Program, factor: Any, slope: Any) -> Any:
    """One link of the chain rule, in which 0 times infinity is 0. So 1/(1 + exp(1000)) has the derivative 0."""
    product = factor * slope
    if not (isinstance(factor, Value) and isinstance(slope, Value)):
        return product
    for part in (factor, slope):
        product = program.apply("if_positive", _TINY - program.apply("fabs", part), 0.0, product)
    return product


def term_sizes(program: Program, outputs: Sequence[Any], inputs: Sequence[Value]) -> Symbolic:
    """How large the terms are that each output is made of. Its round-off, as `inputs` vary, is about 1e-16 of that."""
    functions = recording_functions(program)
    sizes = dict[Any, Any](zip(inputs, magnitudes(program, inputs), strict=True))
    for value in needed(outputs, set(inputs)):
        if factors := list(_factors(value, sizes, functions)):
            own, *slopes = magnitudes(program, [value, *(factor for _, factor in factors)])
            sizes[value] = own + sum(slope * sizes[x] for slope, (x, _) in zip(slopes, factors, strict=True))
    return np.array([sizes.get(output, 0.0) for output in outputs], object)


def magnitudes(program: Program, values: Any) -> Symbolic:
    """The absolute value of each entry."""
    return np.asarray(np.frompyfunc(partial(_call, program, "fabs"), 1, 1)(np.array(values, object)))


def _factors(value: Value, moving: Container[Any], functions: Functions) -> Iterator[tuple[Any, Any]]:
    """Each of the `moving` values that `value` is made from, and its derivative in that."""
    if value.operation == "part" and isinstance(node := value.operands[0], Value) and node.operation == "call":
        yield from ((x, node.detail.slope(node, value.detail, i)) for i, x in enumerate(node.operands) if x in moving)
    known = dict(zip("fabcd", (value, *value.operands), strict=False))
    for rule, operand in zip(_partials(value.operation), value.operands, strict=False):
        if operand in moving:
            if rule.text == "none":
                raise InputError(f"the order of {value.operation} must be a fixed number", ("equations",))
            yield operand, rule.evaluate(known, functions)


@cache
def _partials(operation: str) -> list[Formula]:
    return [parse(text) for text in _PARTIALS[operation].split(";")] if operation in _PARTIALS else []


def _call(program: Program, name: str, *operands: Any) -> Any:
    if not any(isinstance(operand, Value) for operand in operands):
        return scalar_function(name)(*operands)
    # A root that is never quite 0 has a finite slope, so that a function such as cos(sqrt(u)) has the right one.
    if name == "sqrt":
        return program.apply(name, operands[0] + _TINY)
    # sin(2π x) in turns is quicker, and periodic to the last bit.
    if name in ("sin", "cos") and operands[0].operation == "*":
        x, factor = operands[0].operands
        if isinstance(factor, float) and (turns := round(2 * factor / math.tau) / 2) * math.tau == factor:
            return program.apply(name + "_turns", x * turns)
    return program.apply(name, *operands)


def _power(program: Program, base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Value) or abs(exponent) > _MAX_MULTIPLIED_POWER or 2 * exponent % 1:
        return _call(program, "pow", base, exponent)
    if exponent < 0:
        return 1.0 / _power(program, base, -exponent)
    if exponent < 1:
        return _call(program, "sqrt", base) if exponent else 1.0
    half = _power(program, base, exponent // 2)
    return half * half * (base if exponent % 2 >= 1 else 1.0) * _power(program, base, exponent % 1)
