"""Recording formulas in a `jit` program, and differentiating them by forward-mode automatic differentiation.

If an operation computes f from the operands a, b, ..., then its tangent is df = (∂f/∂a) da + (∂f/∂b) db + ....
`push_forward` applies this rule to each recorded operation in turn, with the partial derivatives in `_PARTIALS`.
No expression is expanded, so the cost is proportional to the length of the formulas times the number of directions.

Reference: A. Griewank and A. Walther, Evaluating Derivatives, 2nd edition, SIAM (2008).
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from vptori_cli.core.errors import InputError
from vptori_cli.jit.functions import scalar_function
from vptori_cli.jit.program import Program, Symbolic, Value, needed
from vptori_cli.systems.formula.expression import Formula, Functions, Library, parse

# Integer and half-integer powers up to this exponent become products, which are faster than `pow` and vectorize.
_MAX_MULTIPLIED_POWER = 64

# The derivatives of these functions can overflow or be infinite at points where the whole formula is smooth.
_UNBOUNDED = ("exp", "sinh", "cosh", "pow", "asin", "acos", "acosh", "atanh", "cbrt", "besseli")
# A number below this counts as 0.
_TINY = 1e-300

# The partial derivatives of each operation f(a, b, c, d), separated by semicolons. "none" marks an operand that must be
# constant. An operation that is not listed has the derivative 0.
_PARTIALS = {
    "+": "1; 1",
    "-": "1; -1",
    "*": "b; a",
    "/": "1/b; -f*(1/b)",
    "copy": "1",
    "if_positive": "0; if_positive(a, 1, 0); if_positive(a, 0, 1)",
    "pow": "if_positive(abs(b), b*a^(b - 1), 0); if_positive(abs(f), f*log(a), 0)",
    "sqrt": "0.5*(1/f)",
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
    """Return the functions of the formula language, in a form that records each call in `program`."""
    return Library(lambda name: partial(_power, program) if name == "pow" else partial(_call, program, name))


def jacobian(program: Program, outputs: Sequence[Any], inputs: Sequence[Value]) -> Symbolic:
    """Record a Jacobian matrix.

    Parameters
    ----------
    program : Program
        The program that holds the values.
    outputs : sequence
        The values to differentiate.
    inputs : sequence of Value
        The independent variables.

    Returns
    -------
    symbolic array, shape (len(outputs), len(inputs))
        The derivative of each output with respect to each input.
    """
    return push_forward(program, outputs, dict(zip(inputs, np.eye(len(inputs)).astype(object), strict=True)))


def push_forward(program: Program, outputs: Sequence[Any], seeds: Mapping[Value, Symbolic]) -> Symbolic:
    """Record directional derivatives along k directions.

    Parameters
    ----------
    program : Program
        The program that holds the values.
    outputs : sequence
        The values to differentiate.
    seeds : mapping
        For each independent variable, its component in each direction, as an array of shape (k,).

    Returns
    -------
    symbolic array, shape (len(outputs), k)
        The derivative of each output along each direction.
    """
    functions = recording_functions(program)
    slopes = dict[Any, Symbolic](seeds)
    zero = np.zeros(len(next(iter(seeds.values()), ()))).astype(object)
    unbounded: set[Value] = set()
    for value in needed(outputs, seeds):
        if value.operation == "if_positive":  # The branch that is not taken may have no finite derivative.
            test, *branches = value.operands
            if any(branch in slopes for branch in branches):
                slopes[value] = program.choose(test, *(slopes.get(branch, zero) for branch in branches))
                unbounded |= set() if unbounded.isdisjoint(branches) else {value}
            continue
        factors = list(partial_derivatives(value, slopes, functions))
        if value.operation in _UNBOUNDED or any(operand in unbounded for operand, _ in factors):
            unbounded.add(value)
            terms = [np.frompyfunc(partial(_product, program), 2, 1)(factor, slopes[x]) for x, factor in factors]
        else:
            terms = [factor * slopes[operand] for operand, factor in factors]
        if terms:
            slopes[value] = sum(terms, zero)
    return np.array([slopes.get(output, zero) for output in outputs])


def _product(program: Program, factor: Any, slope: Any) -> Any:
    """Record a product in the chain rule with 0 · ∞ = 0, so that 1/(1 + exp(x)) has the derivative 0 at x = 1000."""
    product = factor * slope
    if not (isinstance(factor, Value) and isinstance(slope, Value)):
        return product
    for part in (factor, slope):
        product = program.apply("if_positive", _TINY - program.apply("fabs", part), 0.0, product)
    return product


def term_sizes(program: Program, outputs: Sequence[Any], inputs: Sequence[Value]) -> Symbolic:
    """Record a first-order bound on the round-off of each output, in units of the machine epsilon.

    An input x has the size |x|. The result f of an operation has the size |f| + Σ |∂f/∂a| size(a), summed over the
    operands a that depend on the inputs.

    Parameters
    ----------
    program : Program
        The program that holds the values.
    outputs : sequence
        The values whose round-off is wanted.
    inputs : sequence of Value
        The values that vary.

    Returns
    -------
    symbolic array, shape (len(outputs),)
        The sizes.
    """
    functions = recording_functions(program)
    sizes = dict[Any, Any](zip(inputs, magnitudes(program, inputs), strict=True))
    for value in needed(outputs, set(inputs)):
        factors = list(partial_derivatives(value, sizes, functions))
        if factors:
            own, *slopes = magnitudes(program, [value, *(factor for _, factor in factors)])
            sizes[value] = own + sum(slope * sizes[x] for slope, (x, _) in zip(slopes, factors, strict=True))
    return np.array([sizes.get(output, 0.0) for output in outputs], object)


def magnitudes(program: Program, values: Any) -> Symbolic:
    """Record the absolute value of each entry of a symbolic array."""
    return np.asarray(np.frompyfunc(partial(_call, program, "fabs"), 1, 1)(np.array(values, object)))


def partial_derivatives(value: Value, varying: Container[Any], functions: Functions) -> Iterator[tuple[Any, Any]]:
    """Yield each operand of `value` that is in `varying`, with the partial derivative of `value` with respect to it."""
    node = value.operands[0] if value.operation == "part" else None
    if isinstance(node, Value) and node.operation == "call":
        yield from ((x, node.detail.slope(node, value.detail, i)) for i, x in enumerate(node.operands) if x in varying)
    if value.operation == "data":
        for index, x in enumerate(value.operands):
            if x in varying:
                yield x, value.detail.by(index).record(value.program, *value.operands)
    known = dict(zip("fabcd", (value, *value.operands), strict=False))
    for rule, operand in zip(_derivative_rules(value.operation), value.operands, strict=False):
        if operand in varying:
            if rule.text == "none":
                raise InputError(f"the order of {value.operation} must be a fixed number", ("equations",))
            yield operand, rule.evaluate(known, functions)


@cache
def _derivative_rules(operation: str) -> list[Formula]:
    return [parse(text) for text in _PARTIALS[operation].split(";")] if operation in _PARTIALS else []


def _call(program: Program, name: str, *operands: Any) -> Any:
    if not any(isinstance(operand, Value) for operand in operands):
        return scalar_function(name)(*operands)
    # The offset keeps the derivative of sqrt finite at 0, so that cos(sqrt(u)), for example, has the right derivative.
    if name == "sqrt":
        return program.apply(name, operands[0] + _TINY)
    # sin(kπ x) for an integer k is computed with its argument in turns, which is faster and exactly periodic.
    if name in ("sin", "cos") and operands[0].operation == "*":
        x, factor = operands[0].operands
        if isinstance(factor, float):
            turns = round(2 * factor / math.tau) / 2
            if turns * math.tau == factor:
                return program.apply(name + "_turns", x * turns)
    return program.apply(name, *operands)


def _power(program: Program, base: Any, exponent: Any) -> Any:
    """Record base^exponent, by repeated squaring if the exponent is a small constant integer or half-integer."""
    if isinstance(exponent, Value) or abs(exponent) > _MAX_MULTIPLIED_POWER or 2 * exponent % 1:
        return _call(program, "pow", base, exponent)
    if exponent < 0:
        return 1.0 / _power(program, base, -exponent)
    if exponent < 1:
        return _call(program, "sqrt", base) if exponent else 1.0
    half = _power(program, base, exponent // 2)
    return half * half * (base if exponent % 2 >= 1 else 1.0) * _power(program, base, exponent % 1)
