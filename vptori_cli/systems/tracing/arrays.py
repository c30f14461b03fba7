"""Arrays of symbols. NumPy itself indexes, reshapes, stacks and broadcasts them, since they are arrays of objects."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import numpy as np

from vptori_cli.jit.matrices import adjugate, determinant
from vptori_cli.systems.tracing.symbols import CURRENT, Flag, Scalar, as_number, choose, elementwise, refuse, sinc

# The largest matrix that is inverted. The cost of its cofactors grows as n!.
_MAX_MATRIX_SIZE = 4


class SymbolicArray(np.ndarray[Any, Any]):
    """An array of symbols and numbers that stands for an array of doubles."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return apply_function(function, arguments, options)

    def __getitem__(self, index: Any) -> Any:
        mask, whole = _split_mask(index)
        return super().__getitem__(index) if mask is None else super().__getitem__(whole).copy().view(Selection)

    def __setitem__(self, index: Any, values: Any) -> None:
        mask, whole = _split_mask(index)
        if mask is None:
            super().__setitem__(index, values)
        else:
            selected = self[whole]
            selected[...] = _where(mask.reshape(mask.shape + (1,) * _axes_after_mask(self, index)), values, selected)

    @property
    def real(self) -> Any:
        """The real parts."""
        return _each(lambda z: z.real, self)

    @real.setter
    def real(self, values: Any) -> None:
        self[...] = values + 1j * self.imag

    @property
    def imag(self) -> Any:
        """The imaginary parts."""
        return _each(lambda z: z.imag, self)

    @imag.setter
    def imag(self, values: Any) -> None:
        self[...] = self.real + 1j * values

    def astype(self, dtype: Any, *arguments: Any, copy: bool = True, **options: Any) -> Any:  # type: ignore[override]
        """Convert to doubles, which the elements stand for already."""
        are_flags = all(isinstance(each, Flag) for each in self.flat)
        if not (_is_double(dtype) or (are_flags and np.dtype(dtype).kind == "i")):
            return _floats(self).astype(dtype) if not has_symbols(self) else _refuse_type(dtype)
        return _each(as_number, self) if copy or are_flags else self

    def round(self, decimals: int = 0) -> Any:  # type: ignore[override]
        """Round to a number of decimals."""
        return np.rint(self * 10.0**decimals) / 10.0**decimals

    def _memory(self) -> Any:
        refuse("it uses the memory of an array")

    ctypes = data = tobytes = property(_memory)


class Selection(SymbolicArray):
    """The entries at which a mask holds, or a result that is computed from them. Their number is unknown.

    The array keeps every point. The assignment under the same mask then discards those that were not selected.
    """

    shape = size = property(lambda self: _refuse_count())

    def __len__(self) -> int:
        return int(_refuse_count())

    def __iter__(self) -> Any:
        return map(self.__getitem__, range(len(np.asarray(self)))) if self.ndim > 1 else _refuse_count()


def symbolic(values: Any) -> Any:
    """Return an array of objects, or each one in a list or a tuple, as a `SymbolicArray` on the same memory."""
    if type(values) in (list, tuple):
        return type(values)(map(symbolic, values))
    return values.view(SymbolicArray) if isinstance(values, np.ndarray) and values.dtype == object else values


def apply_ufunc(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """Apply a ufunc, or one of its methods such as `reduce`."""
    (out,) = options.pop("out", (None,))
    is_selected = options.pop("where", True) if method == "__call__" else True
    dtype = options.get("dtype")
    if ufunc is np.divmod and method == "__call__":
        return np.floor_divide(*inputs), np.remainder(*inputs)
    if method == "at" or ufunc.nout > 1:
        refuse(f"it uses {ufunc.__name__}{'.at' * (method == 'at')}, which has no compiled form")
    if not has_symbols(inputs):
        result = _assignable(getattr(ufunc, method)(*_floats(inputs), **options))
    elif not (_is_double(dtype) or np.dtype(dtype) == bool):
        _refuse_type(dtype)
    else:
        options.pop("dtype", None)
        operands = [np.asarray(_plain(each), object) for each in inputs]
        if ufunc is np.add and method != "__call__":
            operands[0] = _plain(_each(as_number, operands[0]))
        if not ufunc.signature:
            ufunc = np.frompyfunc(partial(elementwise, ufunc), ufunc.nin, 1, identity=None)
        result = symbolic(getattr(ufunc, method)(*operands, **options))
    if out is None:
        return _of_same_points(result, inputs)
    if out.dtype != object and has_symbols((result, is_selected)):
        refuse("it writes to an array of numbers that it did not make with zeros, empty or the like")
    out[...] = result if is_selected is True else _where(is_selected, result, out)
    return out


def apply_function(function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    """Apply a function of NumPy."""
    name = function.__name__
    given = (arguments, list(options.values()))
    if name in ("shape", "size") and _has_selection(given):
        _refuse_count()
    is_symbolic = has_symbols(given)
    is_rearranging = name in _REARRANGING and CURRENT.get() is not None
    if is_symbolic and name in _FUNCTIONS:
        return _of_same_points(_FUNCTIONS[name](*_without_selections(arguments), **options), given)
    if is_symbolic and not is_rearranging:
        refuse(f"it uses {name}, which has no compiled form")
    convert = _plain if is_rearranging else _floats
    result = function(*convert(arguments), **{key: convert(each) for key, each in options.items()})
    return _of_same_points(symbolic(result), given)


def _has_selection(values: Any) -> bool:
    return any(map(_has_selection, values)) if isinstance(values, list | tuple) else isinstance(values, Selection)


def _without_selections(values: Sequence[Any]) -> list[Any]:
    return [each.view(SymbolicArray) if isinstance(each, Selection) else each for each in values]


def _of_same_points(result: Any, inputs: Any) -> Any:
    """Return a result as a `Selection` if one of its inputs is."""
    if type(result) in (list, tuple):
        return type(result)(_of_same_points(each, inputs) for each in result)
    return result.view(Selection) if isinstance(result, SymbolicArray) and _has_selection(inputs) else result


def _refuse_count() -> Any:
    refuse("it counts the points at which a test holds")


def _plain(values: Any) -> Any:
    """Return arguments with their symbols in ordinary arrays of objects, on which NumPy runs its own code."""
    if type(values) in (list, tuple):
        return type(values)(
            each if isinstance(each, Scalar) and type(values) is list else _plain(each) for each in values
        )
    return np.asarray(values) if isinstance(values, SymbolicArray | Scalar) else values


def _floats(values: Any) -> Any:
    """Return arguments that hold no symbols as arrays of numbers."""
    if type(values) in (list, tuple):
        return type(values)(map(_floats, values))
    if not (isinstance(values, np.ndarray) and values.dtype == object):
        return values
    numbers = np.array(values.tolist())
    return numbers * 1.0 if numbers.dtype.kind == "i" else numbers


def has_symbols(values: Any) -> bool:
    """Return whether a number, an array, or a list or tuple of these holds any symbol."""
    if isinstance(values, np.ndarray):
        return values.dtype == object and any(isinstance(each, Scalar) for each in values.flat)
    return any(map(has_symbols, values)) if isinstance(values, list | tuple) else isinstance(values, Scalar)


def _assignable(values: Any) -> Any:
    """Return a new array of doubles in a form to which symbols can be assigned."""
    is_wanted = CURRENT.get() and type(values) is np.ndarray and _is_double(values.dtype)
    return symbolic(values.astype(object)) if is_wanted else values


def _is_double(dtype: Any) -> bool:
    return np.dtype(dtype) in (float, complex, object)


def _refuse_type(dtype: Any) -> Any:
    refuse(f"it converts values to {np.dtype(dtype)}")


def _each(rule: Callable[..., Any], *arrays: Any) -> Any:
    result = np.frompyfunc(rule, len(arrays), 1)(*(np.asarray(each, object) for each in arrays))
    return _of_same_points(symbolic(result), arrays)


def _split_mask(index: Any) -> tuple[Any, Any]:
    """Return the symbolic mask in an index, or None, and the index with whole axes in place of that mask."""
    parts = index if isinstance(index, tuple) else (index,)
    masks = [part for part in parts if has_symbols(part)]
    if not masks:
        return None, index
    mask = np.asarray(masks[0])
    tracing = CURRENT.get()
    others = [part for part in parts if part is not masks[0]]
    if not (
        tracing
        and all(isinstance(each, Flag) for each in mask.flat)
        and {each.point for each in mask.flat} == set(range(tracing.count))
        and all(isinstance(part, int | slice) for part in others)
    ):
        refuse("it indexes an array by the value of a variable or a parameter")
    return mask, tuple(each for part in parts for each in ([slice(None)] * mask.ndim if part is masks[0] else [part]))


def _axes_after_mask(array: Any, index: Any) -> int:
    """Return the number of axes that follow those of the mask in `array[index]`."""
    parts = index if isinstance(index, tuple) else (index,)
    place = next(place for place, part in enumerate(parts) if has_symbols(part))
    return int(array.ndim - place - parts[place].ndim - sum(isinstance(part, int) for part in parts[place + 1 :]))


def _where(test: Any, then: Any, otherwise: Any) -> Any:
    # An entry of np.empty_like is None until it is assigned.
    return _each(lambda *each: choose(*(math.nan if x is None else x for x in each)), test, then, otherwise)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for test, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(test, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **bounds: Any) -> Any:
    return _array(a).clip(bounds.get("min", a_min), bounds.get("max", a_max), out=out)[()]


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = _array(x)
    if not (ord is None or (ord == 2 and (x.ndim == 1 or isinstance(axis, int)))):
        refuse("it uses a norm other than the Euclidean one")
    return np.sqrt((x * x.conj()).real.sum(axis, keepdims=keepdims))


def _inverse(matrix: Any) -> Any:
    return adjugate(matrix) / np.asarray(determinant(matrix), object)


def _of_matrices(rule: Callable[[Any], Any], a: Any) -> Any:
    """Apply a rule to each matrix in a stack."""
    a = np.asarray(a, object)
    if a.shape[-1] > _MAX_MATRIX_SIZE:
        refuse(f"it inverts a matrix with more than {_MAX_MATRIX_SIZE} rows")
    results = np.array([rule(matrix) for matrix in a.reshape(-1, *a.shape[-2:])], object)
    return symbolic(results.reshape(a.shape[:-2] + results.shape[1:]))[()]


def _like(fill: Any, a: Any, dtype: Any = None, shape: Any = None) -> Any:
    is_mask = dtype is None and all(isinstance(each, Flag) for each in np.asarray(a).flat)
    return _full(np.shape(a) if shape is None else shape, bool(fill) if is_mask else fill * 1.0, dtype)


def _full(shape: Any, fill_value: Any, dtype: Any = None, **options: Any) -> Any:
    if not has_symbols(fill_value):
        return _assignable(np.full(shape, _floats(fill_value), dtype, **options))
    return _array(np.broadcast_to(np.asarray(fill_value, object), shape), dtype).copy()


def _array(values: Any, dtype: Any = None) -> Any:
    return symbolic(np.asarray(values, object)) if _is_double(dtype) else _refuse_type(dtype)


def _piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    values = [each(x) if callable(each) else each for each in funclist]
    return _select(list(condlist)[::-1], values[: len(condlist)][::-1], [*values, 0.0][len(condlist)])


def _copy_to(dst: Any, src: Any, where: Any = True) -> None:
    dst[...] = _where(where, src, dst)


# NumPy's own code for these functions only moves, adds and multiplies the elements, so it is right for symbols too.
_REARRANGING = set(
    """append apply_along_axis array_split atleast_1d atleast_2d atleast_3d block broadcast_arrays broadcast_to
    column_stack concatenate copy cross cumprod cumsum delete diag diagonal diff dot dstack einsum expand_dims flip
    fliplr flipud hsplit hstack inner insert kron matmul matrix_power matrix_transpose meshgrid moveaxis multi_dot ndim
    outer polyval prod ravel repeat reshape roll rollaxis shape size split squeeze stack swapaxes take tensordot tile
    trace transpose trapezoid tril triu unstack vecdot vsplit vstack""".split()  # noqa: SIM905
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "piecewise": _piecewise,
    "copyto": _copy_to,
    "isclose": lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    "vector_norm": lambda x, axis=None, keepdims=False: _norm(x, None, axis, keepdims),
    "where": lambda test, *both: _where(test, *both) if both else refuse("it uses the indices at which a test holds"),
    "select": _select,
    "clip": _clip,
    "norm": _norm,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "angle": lambda z: np.arctan2(z.imag, z.real),
    "sinc": partial(_each, sinc),
    "inv": partial(_of_matrices, _inverse),
    "det": partial(_of_matrices, determinant),
    "solve": lambda a, b: _of_matrices(_inverse, a) @ b,
    "zeros_like": partial(_like, 0.0),
    "ones_like": partial(_like, 1.0),
    "empty_like": partial(_like, math.nan),
    "full_like": lambda a, fill_value, *rest, **options: _like(fill_value, a, *rest, **options),
    **dict.fromkeys(("round", "around"), lambda a, decimals=0: _array(a).round(decimals)),
    **{
        name: partial(lambda name, a, *rest, **options: getattr(_array(a), name)(*rest, **options), name)
        for name in ("sum", "max", "min", "any", "all", "mean", "var", "std")
    },
}
_FUNCTIONS |= {"amax": _FUNCTIONS["max"], "amin": _FUNCTIONS["min"]}


def _converting(function: Callable[..., Any]) -> Callable[..., Any]:
    """Extend np.array or the like to symbols."""

    def convert(values: Any, dtype: Any = None, **options: Any) -> Any:
        if not (has_symbols(values) or isinstance(values, SymbolicArray)):
            result = function(values, dtype, **options)
            return _assignable(result) if isinstance(values, list | tuple) else result
        if not (_is_double(dtype) or has_symbols(values)):
            return function(_floats(values), dtype, **options)
        return _of_same_points(
            _array(function(_plain(values) if _has_selection(values) else values, object, **options), dtype), values
        )

    return convert


def _creating(function: Callable[..., Any]) -> Callable[..., Any]:
    """Extend np.zeros or the like, so that symbols can be assigned to its result."""
    return wraps(function)(lambda *arguments, **options: _assignable(function(*arguments, **options)))


def _of_numbers(function: Callable[..., Any], ufunc: np.ufunc) -> Callable[..., Any]:
    """Extend a function of Python's own numbers to symbols."""

    def apply(*numbers: Any, **options: Any) -> Any:
        is_symbolic = len(numbers) == ufunc.nin and any(isinstance(each, Scalar) for each in numbers) and not options
        if not is_symbolic:
            return function(*numbers, **options)
        return ufunc(*(each + 0j for each in numbers)) if function.__module__ == "cmath" else ufunc(*numbers)

    return apply


class _FloatType(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, float | Scalar)


class _Float(float, metaclass=_FloatType):
    """Python's `float`, which leaves a symbol as it is."""

    dtype = np.dtype(float)

    def __new__(cls, x: Any = 0.0) -> Any:
        return as_number(x) if isinstance(x, Scalar) else float(x)


_MATH = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "exp")
_MATH_MORE = ("expm1", "log", "log2", "log10", "log1p", "sqrt", "cbrt", "pow", "hypot", "fabs", "fmod", "radians")
# These functions never ask their arguments how to proceed, so a traced function is given others in their place.
STAND_INS: dict[Any, Any] = {
    **{each: _converting(each) for each in (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)},
    **{each: _creating(each) for each in (np.zeros, np.ones, np.eye, np.identity)},
    np.empty: lambda shape, dtype=float, **options: _assignable(np.zeros(shape, dtype, **options)),
    np.full: _full,
    **{getattr(math, name): _of_numbers(getattr(math, name), getattr(np, name)) for name in (*_MATH, *_MATH_MORE)},
    **{getattr(cmath, name): _of_numbers(getattr(cmath, name), getattr(np, name)) for name in ("exp", "sin", "cos")},
    float: _Float,
    max: _of_numbers(max, np.maximum),
    min: _of_numbers(min, np.minimum),
}
