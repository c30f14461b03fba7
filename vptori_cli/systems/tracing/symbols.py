"""Symbolic numbers, and the rule by which each of NumPy's ufuncs acts on them.

A function is traced at several points at once. The same operation at different points is one value of the program, and
each symbol also knows the point to which it belongs. A function that combines two points is thereby found out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from numbers import Number
from typing import Any, NoReturn

import numpy as np

from vptori_cli.jit.functions import ELEMENTARY, SPECIAL, array_function
from vptori_cli.jit.program import Program, Value
from vptori_cli.systems.formula.expression import Library
from vptori_cli.systems.formula.vocabulary import OPERATORS

# A trace is abandoned at this many values, since it would be too long to compile.
_MAX_VALUES = 6000
# a ≥ b is tested as a − b + this > 0, which is false for NaN.
_TINY = 1e-300


class UntraceableError(Exception):
    """A function cannot be traced. The message is a clause that says why."""


@dataclass
class Tracing:
    """A call of a function on `count` symbolic points, with any refusals, which the function might have caught."""

    count: int
    program: Program = field(default_factory=Program)
    refusals: list[UntraceableError] = field(default_factory=list)


CURRENT: ContextVar[Tracing | None] = ContextVar("tracing", default=None)


def refuse(reason: str) -> NoReturn:
    """End the trace."""
    error = UntraceableError(reason)
    if tracing := CURRENT.get():
        tracing.refusals.append(error)
    raise error


@Number.register
class Scalar:
    """What real and complex symbols share: Python's operators and NumPy's functions all lead to `elementwise`."""

    shape = ()
    ndim = 0
    size = 1

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        from vptori_cli.systems.tracing.arrays import apply_ufunc

        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        from vptori_cli.systems.tracing.arrays import apply_function

        return apply_function(function, arguments, options)

    def __getattr__(self, name: str) -> Any:
        # For an ordinary array of objects, np.sin calls the method `sin` of each element.
        if name not in _RULES:
            raise AttributeError(f"a symbolic number has no attribute {name!r}")
        return partial(elementwise, getattr(np, name), self)

    def __bool__(self) -> bool:
        refuse("it branches on the value of a variable or a parameter, which np.where would avoid")

    def __float__(self) -> float:
        refuse("it needs a variable or a parameter as a plain number, as int(), an interpolant or compiled code does")

    __int__ = __index__ = __complex__ = __hash__ = __float__  # type: ignore[assignment]

    def __deepcopy__(self, memo: Any) -> Scalar:
        return self

    def __format__(self, form: str) -> str:
        return "<symbol>"


class Symbol(Scalar):
    """A real number: a recorded `value` at the point of index `point`, which is None if it depends on no point."""

    imag = 0.0

    def __init__(self, value: Value, point: int | None) -> None:
        self.value = value
        self.point = point

    @property
    def real(self) -> Symbol:
        """The number itself."""
        return self


class Flag(Symbol):
    """A truth value, which is 1 or 0."""


class Complex(Scalar):
    """A complex number, whose parts are symbols or floats."""

    def __init__(self, real: Any, imag: Any) -> None:
        self.real = real
        self.imag = imag


def record(name: str, *operands: Any, kind: type[Symbol] = Symbol) -> Any:
    """Record one operation of a `Trace` on real numbers, or compute it if none is a symbol."""
    symbols = [each for each in operands if isinstance(each, Symbol)]
    if not symbols:
        return float((OPERATORS.get(name) or array_function(name))(*map(np.float64, operands)))
    tracing = CURRENT.get()
    if tracing is None or any(each.value.program is not tracing.program for each in symbols):
        refuse("it keeps values from an earlier call, or uses threads")
    points = {each.point for each in symbols} - {None}
    if len(points) > 1:
        refuse("it combines different points, as a sum or a maximum over them does")
    value = tracing.program.apply(name, *(each.value if isinstance(each, Symbol) else each for each in operands))
    if value.index > _MAX_VALUES:
        refuse("it has too many operations for each point")
    return kind(value, points.pop() if points else None)


def choose(test: Any, then: Any, otherwise: Any) -> Any:
    """Return np.where of three numbers."""
    if not isinstance(test, Scalar):
        return then if test else otherwise
    if _is_complex(then) or _is_complex(otherwise):
        return Complex(choose(test, then.real, otherwise.real), choose(test, then.imag, otherwise.imag))
    kind = Flag if _is_truth(then) and _is_truth(otherwise) else Symbol
    return record("if_positive", _truth(test), then, otherwise, kind=kind)


def as_number(x: Any) -> Any:
    """Convert a truth value to the number 1 or 0, and leave any other number as it is."""
    return Symbol(x.value, x.point) if isinstance(x, Flag) else x


def elementwise(ufunc: np.ufunc, *numbers: Any) -> Any:
    """Apply a ufunc to single numbers."""
    if not any(isinstance(each, Scalar) for each in numbers):
        return ufunc(*numbers).item()
    name = ufunc.__name__
    rules = _COMPLEX_RULES if any(map(_is_complex, numbers)) else _RULES
    if name not in rules:
        refuse(f"it uses {name}{' of a complex number' if name in _RULES else ''}, which has no compiled form")
    return rules[name](*numbers)


def _is_complex(x: Any) -> bool:
    return isinstance(x, Complex | complex | np.complexfloating)


def _is_truth(x: Any) -> bool:
    return isinstance(x, Flag | bool | np.bool_)


def _truth(x: Any) -> Any:
    return x if _is_truth(x) else x != 0


def _is_positive(x: Any) -> Any:
    return record("if_positive", x, 1.0, 0.0, kind=Flag)


def _bitwise(rule: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *each: rule(*each) if all(map(_is_truth, each)) else refuse("it uses the bits of a number")


def _add(a: Any, b: Any) -> Any:
    if _is_truth(a) and _is_truth(b):  # NumPy and Python disagree about this.
        refuse("it adds two truth values")
    return record("+", a, b)


def _maximum(a: Any, b: Any) -> Any:
    return choose(a >= b, a, choose(a < b, b, math.nan))


def _minimum(a: Any, b: Any) -> Any:
    return choose(a <= b, a, choose(a > b, b, math.nan))


def _floor(x: Any) -> Any:
    nearest = np.rint(x)
    return nearest - (nearest > x)


def _of_fixed_order(name: str, order: Any, x: Any) -> Any:
    return refuse("the order of a Bessel function varies") if isinstance(order, Symbol) else record(name, order, x)


def _expm1(x: Any) -> Any:
    half = np.tanh(0.5 * x)
    return choose(abs(x) < 0.5, 2.0 * half / (1.0 - half), np.exp(x) - 1.0)


def _complex_product(a: Any, b: Any) -> Complex:
    return Complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _complex_quotient(a: Any, b: Any) -> Complex:
    product, square = _complex_product(a, b.conjugate()), b.real * b.real + b.imag * b.imag
    return Complex(product.real / square, product.imag / square)


def _complex_power(z: Any, exponent: Any) -> Any:
    if isinstance(exponent, Scalar) or _is_complex(exponent) or exponent % 1:
        return np.exp(exponent * np.log(z + 0j))
    if exponent < 0:
        return 1.0 / _complex_power(z, -exponent)
    if exponent < 2:
        return z if exponent else 1 + 0j
    return _complex_power(z * z, exponent // 2) * (z if exponent % 2 else 1.0)


_FORMULA_FUNCTIONS = Library(lambda name: partial(record, name))
_RULES: dict[str, Callable[..., Any]] = {
    **{array_function(name).__name__: partial(record, name) for name in (*ELEMENTARY, "rint")},
    **{name: partial(record, name) for name in ("erf", "erfc", "ellipk", "ellipe", "cbrt")},
    **{ufunc: partial(_of_fixed_order, name) for name, ufunc in SPECIAL.items() if name.startswith("bessel")},
    **{f"{kind}{n}": partial(record, f"bessel{kind}", n) for kind in "jyik" for n in (0, 1)},
    "jn": partial(_of_fixed_order, "besselj"),
    "yn": partial(_of_fixed_order, "bessely"),
    "kn": partial(_of_fixed_order, "besselk"),
    "add": _add,
    "subtract": partial(record, "-"),
    "multiply": lambda a, b: record("*", a, b, kind=Flag if _is_truth(a) and _is_truth(b) else Symbol),
    "divide": partial(record, "/"),
    "remainder": partial(record, "mod"),
    "fmod": lambda a, b: np.sign(a) * (abs(a) % abs(b)),
    "floor_divide": lambda a, b: np.rint((a - a % b) / b),
    "float_power": partial(record, "pow"),
    "negative": lambda x: x * -1.0,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "absolute": partial(record, "fabs"),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "exp2": lambda x: 2.0**x,
    "expm1": _expm1,
    "expit": lambda x: 1.0 / (1.0 + np.exp(-x)),
    "log2": _FORMULA_FUNCTIONS["log2"],
    "log1p": lambda x: choose(abs(x) < 0.5, 2.0 * np.arctanh(x / (2.0 + x)), np.log(1.0 + x)),
    "logaddexp": lambda a, b: choose(a > b, a + np.log1p(np.exp(b - a)), b + np.log1p(np.exp(a - b))),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "floor": _floor,
    "ceil": lambda x: -_floor(-x),
    "trunc": lambda x: np.sign(x) * _floor(abs(x)),
    "sign": lambda x: np.heaviside(x, 0.5) * 2.0 - 1.0,
    "heaviside": lambda x, middle: choose(x > 0, 1.0, choose(x < 0, 0.0, choose(x >= 0, middle, math.nan))),
    "copysign": lambda a, b: choose(b < 0, -abs(a), abs(a)),
    "maximum": _maximum,
    "minimum": _minimum,
    "fmax": lambda a, b: choose((a > b) | np.isnan(b), a, b),
    "fmin": lambda a, b: choose((a < b) | np.isnan(b), a, b),
    "clip": lambda x, lower, upper: _minimum(_maximum(x, lower), upper),
    "greater": lambda a, b: _is_positive(a - b),
    "less": lambda a, b: _is_positive(b - a),
    "greater_equal": lambda a, b: _is_positive(a - b + _TINY),
    "less_equal": lambda a, b: _is_positive(b - a + _TINY),
    "equal": lambda a, b: _is_positive(_TINY - abs(a - b)),
    "not_equal": lambda a, b: ~(a == b),
    "isfinite": lambda x: abs(x) < math.inf,
    "isnan": lambda x: ~(abs(x) > -1.0),
    "logical_not": lambda x: choose(x, False, True),
    "logical_and": lambda a, b: choose(a, _truth(b), False),
    "logical_or": lambda a, b: choose(a, True, _truth(b)),
    "logical_xor": lambda a, b: choose(a, np.logical_not(b), _truth(b)),
    "invert": _bitwise(np.logical_not),
    "bitwise_and": _bitwise(np.logical_and),
    "bitwise_or": _bitwise(np.logical_or),
    "bitwise_xor": _bitwise(np.logical_xor),
}
_COMPLEX_RULES: dict[str, Callable[..., Any]] = {
    **{name: _RULES[name] for name in ("negative", "positive", "square", "reciprocal")},
    "add": lambda a, b: Complex(a.real + b.real, a.imag + b.imag),
    "subtract": lambda a, b: Complex(a.real - b.real, a.imag - b.imag),
    "multiply": _complex_product,
    "divide": _complex_quotient,
    "power": _complex_power,
    "sqrt": lambda z: _complex_power(z, 0.5),
    "conjugate": lambda z: Complex(z.real, -z.imag),
    "absolute": lambda z: np.hypot(z.real, z.imag),
    "exp": lambda z: np.exp(z.real) * Complex(np.cos(z.imag), np.sin(z.imag)),
    "log": lambda z: Complex(np.log(abs(z)), np.arctan2(z.imag, z.real)),
    "sin": lambda z: Complex(np.sin(z.real) * np.cosh(z.imag), np.cos(z.real) * np.sinh(z.imag)),
    "cos": lambda z: Complex(np.cos(z.real) * np.cosh(z.imag), -np.sin(z.real) * np.sinh(z.imag)),
    "tan": lambda z: np.sin(z) / np.cos(z),
}


def sinc(x: Any) -> Any:
    """Return np.sinc of a real number."""
    return _FORMULA_FUNCTIONS["sinc"](math.pi * x)


def _operator(ufunc: np.ufunc, order: Callable[[Any], Any]) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        is_single = all(isinstance(each, Number) for each in operands)
        return elementwise(ufunc, *order(operands)) if is_single else ufunc(*order(operands))

    return method


_ARITHMETIC = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
_ARITHMETIC |= {"mod": "remainder", "floordiv": "floor_divide"} | {x: f"bitwise_{x}" for x in ("and", "or", "xor")}
_UNARY = {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert", "floor": "floor", "ceil": "ceil"}
_COMPARISONS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
_COMPARISONS |= {"eq": "equal", "ne": "not_equal"}
for _name, _ufunc in (_ARITHMETIC | _UNARY | _COMPARISONS).items():
    setattr(Scalar, f"__{_name}__", _operator(getattr(np, _ufunc), tuple))
for _name, _ufunc in _ARITHMETIC.items():
    setattr(Scalar, f"__r{_name}__", _operator(getattr(np, _ufunc), reversed))
