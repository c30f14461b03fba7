"""Taylor series of recorded values, by automatic differentiation.

Let aₖ be the coefficient of τᵏ in the series of a value a. The coefficient of order k of any operation follows from the
coefficients of its operands up to that order:

    product      (ab)ₖ = Σ aⱼ bₖ₋ⱼ
    quotient     fₖ = (aₖ − Σ bⱼ fₖ₋ⱼ) / b₀,        for j from 1 to k
    square root  fₖ = (aₖ − Σ fⱼ fₖ₋ⱼ) / 2f₀,       for j from 1 to k − 1
    any other    fₖ = (1/k) Σ j aⱼ (∂f/∂a)ₖ₋ⱼ,      for j from 1 to k, and summed over the operands a

The last rule is the chain rule f′ = (∂f/∂a) a′, so the partial derivatives of `derivatives.py` are all that it needs.

Reference: À. Jorba and M. Zou, A software package for the numerical integration of ODEs by means of high-order Taylor
methods, Experimental Mathematics 14 (2005), 99–117.
"""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from typing import Any

import numpy as np

from vptori_cli.jit.functions import SPECIAL
from vptori_cli.jit.program import Program, Symbolic, Value, needed
from vptori_cli.systems.formula.derivatives import partial_derivatives, recording_functions
from vptori_cli.systems.formula.expression import Functions

# A call of Python and an implicit equation have only their first derivatives, and each derivative of a special function
# brings in further special functions. Each derivative of a function of data costs as much as the function.
_WITHOUT_SERIES = {"call", "data", "repeat", *SPECIAL}


def has_series(outputs: Iterable[Any]) -> bool:
    """Return whether `solution_series` can expand these values."""
    return not any(value.operation in _WITHOUT_SERIES for value in needed(outputs))


def solution_series(
    program: Program, point: Sequence[Value], velocity: Sequence[Any], length: Any, order: int
) -> list[Symbolic]:
    """Record the Taylor series of the solution of x′ = f(x), in the variable τ = t/length.

    Parameters
    ----------
    program
        The program that holds the values.
    point
        The initial point x. Its components must be distinct values.
    velocity
        f(x), recorded at that point.
    length
        The time at which τ is 1.
    order
        The highest power of τ.

    Returns
    -------
    list of symbolic arrays
        The coefficients of τ, τ², and so on.
    """
    functions = recording_functions(program)
    series: dict[Any, list[Any]] = {x: [x] for x in point}
    # The operations in the order of evaluation, with the partial derivatives of each that is not plain arithmetic.
    operations: dict[Value, list[tuple[Any, Any]]] = {}
    waiting = list(velocity)
    while waiting:
        outputs = waiting
        waiting = []
        for value in needed(outputs, series):
            if any(operand in series for operand in value.operands):
                operations[value] = _partials(value, series, functions)
                series[value] = [value]
                waiting += [partial for _, partial in operations[value]]

    def coefficient(term: Any, k: int) -> Any:
        return series[term][k] if term in series else 0.0 if k else term

    def next_coefficient(value: Value, k: int) -> Any:
        # Each sum ends with the terms of order k, so that the processor can begin it before they are known.
        a, b = (*value.operands, 0.0)[:2]
        match value.operation:
            case "+":
                return coefficient(a, k) + coefficient(b, k)
            case "-":
                return coefficient(a, k) - coefficient(b, k)
            case "copy":
                return coefficient(a, k)
            case "if_positive":
                return program.apply("if_positive", a, coefficient(b, k), coefficient(value.operands[2], k))
            case "*" if a is b:
                return inner_square(a, k) + (2.0 * value.operands[0]) * coefficient(a, k)
            case "*":
                return sum(coefficient(a, j) * coefficient(b, k - j) for j in (*range(1, k), 0, k))
            case "/":
                known = sum(coefficient(b, j) * coefficient(value, k - j) for j in range(1, k + 1))
                return (coefficient(a, k) - known) * (1.0 / coefficient(b, 0))
            case "sqrt":
                return (coefficient(a, k) - inner_square(value, k)) * (0.5 / value)
        terms = (
            (float(j) * coefficient(operand, j)) * coefficient(partial, k - j)
            for operand, partial in operations[value]
            for j in range(1, k + 1)
        )
        return sum(terms) * (1 / k)

    def inner_square(term: Any, k: int) -> Any:
        """Return Σ aⱼ aₖ₋ⱼ for j from 1 to k − 1, in which each product occurs twice."""
        pairs = sum(coefficient(term, j) * coefficient(term, k - j) for j in range((k - 1) // 2, 0, -1))
        return 2.0 * pairs + (0.0 if k % 2 else coefficient(term, k // 2) * coefficient(term, k // 2))

    for k in range(1, order + 1):
        factor = length * (1 / k)
        for x, rate in zip(point, [coefficient(rate, k - 1) for rate in velocity], strict=True):
            series[x].append(factor * rate)
        for value in operations if k < order else ():
            series[value].append(next_coefficient(value, k))
    return [np.array([series[x][k] for x in point], object) for k in range(1, order + 1)]


def _partials(value: Value, varying: Container[Any], functions: Functions) -> list[tuple[Any, Any]]:
    """Return each varying operand with its partial derivative, or nothing for an operation that has its own rule."""
    if value.operation in ("+", "-", "*", "/", "sqrt", "copy", "if_positive"):
        return []
    if value.operation != "pow":
        return list(partial_derivatives(value, varying, functions))
    # The usual derivative of a power is another power, which would need a third, and so on without end.
    base, exponent = value.operands
    by_base = [(base, value * exponent / base)] if base in varying else []
    return by_base + ([(exponent, value * functions["log"](base))] if exponent in varying else [])
