"""From the arrays of a file to the spline of a table, with every check of the axes and the values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.systems.data.arrays import NamedArray
from vptori_cli.systems.data.spline import Spline

# A periodic axis repeats its first node if its last node is within this fraction of an interval of one period on.
_SAME_NODE = 1e-2
# The gap that closes a periodic axis may be this many times its widest interval.
_MAX_CLOSING_GAP = 1.5
# The two copies of a repeated node may differ by this fraction of the usual difference between neighbouring nodes.
_SAME_VALUES = 0.1
# A value that is this many times larger than 1 and than all others, like 1e20 or 9.97e36, stands for a missing one.
_FILL_RATIO = 1e12


def spline_of(table: NamedArray, axes: Sequence[NamedArray], periods: Sequence[float], degree: int) -> Spline:
    """Return the spline through a table.

    Parameters
    ----------
    table
        The values.
    axes
        The coordinate of each argument. It may descend, and may have the shape of the values, as from `meshgrid`.
    periods
        The period of each axis, or 0.
    degree
        The degree of the spline.
    """
    values, nodes = _aligned(table, axes)
    is_missing = ~np.isfinite(values)
    if values.size and not is_missing.any():
        sizes = abs(values)
        is_largest = sizes == sizes.max()
        is_missing = is_largest & (sizes.max() > _FILL_RATIO * max(sizes[~is_largest].max(initial=0), 1))
    if is_missing.any():
        first = np.unravel_index(is_missing.argmax(), values.shape)
        place = ", ".join(f"{axis.name} = {x[i]:.6g}" for axis, x, i in zip(axes, nodes, first, strict=True))
        raise InputError(
            f"{excerpt(table.name)} has {is_missing.sum():,} missing or infinite value(s), the first at {place}; "
            "a spline needs every value, so fill them in or crop the grid"
        )
    for index, (axis, period) in enumerate(zip(axes, periods, strict=True)):
        x = nodes[index]
        if len(x) > 1 and x[0] > x[-1]:
            x = x[::-1]
            values = np.flip(values, index)
        if not (np.diff(x) > 0).all():
            at = x[(np.diff(x) > 0).argmin()]
            raise InputError(f"the axis {axis.name} must rise or fall strictly, and it does not at {at:.6g}")
        if len(x) <= degree:
            advice = "; set `degree: 3`" if len(x) > 3 else ""
            raise InputError(f"the axis {axis.name} has {len(x)} node(s), and the degree {degree} needs more{advice}")
        x = _without_rounding(x, axis, period)
        if period and _repeats_first_node(axis.name, x, period):
            _check_ends_agree(table.name, axis.name, np.moveaxis(values, index, 0))
            x = x[:-1]
            values = np.delete(values, -1, index)
        nodes[index] = x
    return Spline.through(values[None], nodes, periods, degree)


def _aligned(table: NamedArray, axes: Sequence[NamedArray]) -> tuple[Array, list[Array]]:
    """Return the values with one dimension for each axis, in the order of the axes, and the nodes of each axis."""
    values = np.asarray(table.values, float)
    kept = [index for index, count in enumerate(values.shape) if count != 1]
    nodes = []
    stated: list[int | None] = []  # The dimension along which each axis runs, if the file says so.
    for axis in axes:
        x = np.asarray(axis.values, float)
        if not np.isfinite(x).all():
            raise InputError(f"the axis {axis.name} has a missing or infinite value")
        varying = [index for index in range(x.ndim) if x.size and np.diff(x, axis=index).any()]
        if len(varying) > 1:
            raise InputError(f"the axis {axis.name} varies along several dimensions; the grid must be rectangular")
        nodes.append(np.moveaxis(x, varying[0], 0).reshape(x.shape[varying[0]], -1)[:, 0] if varying else x.ravel())
        label = axis.dimensions[0] if len(axis.dimensions) == 1 else axis.name.lstrip("/")
        if label in table.dimensions and len(table.dimensions) == values.ndim:
            stated.append(table.dimensions.index(label))
        else:
            stated.append(varying[0] if varying and x.shape == values.shape else None)

    free = iter(index for index in kept if index not in stated)
    order = [next(free, -1) if index is None else index for index in stated]
    counts = tuple(map(len, nodes))
    if sorted(order) != kept or counts != tuple(values.shape[index] for index in order):
        names = [axis.name for axis in axes]
        message = f"{excerpt(table.name)} has the shape {values.shape}, but the axes {', '.join(names)} have {counts}"
        if sorted(counts) == sorted(values.shape):
            fitting = [names[counts.index(count)] for count in values.shape]
            message += "; list the axes, and the arguments in the formulas, in the order of the array"
            message += f": {', '.join(fitting)}" if len(set(counts)) == len(counts) else ""
        raise InputError(message)
    return values.squeeze().transpose([kept.index(index) for index in order]), nodes


def _without_rounding(x: Array, axis: NamedArray, period: float) -> Array:
    """Restore an axis that was saved in single precision. Its rounding would otherwise show in the derivatives."""
    if axis.values.dtype != np.float32:
        return x
    first, last = (float(str(np.float32(end))) for end in x[[0, -1]])
    rounding = 4 * np.finfo(np.float32).eps * abs(x).max()
    spans = [period, period * (1 - 1 / len(x))] if period else []
    choices = (np.linspace(first, first + span, len(x)) for span in (*spans, last - first))
    return next((even for even in choices if abs(even - x).max() <= rounding), x)


def _repeats_first_node(name: str, x: Array, period: float) -> bool:
    """Return whether a periodic axis ends one period after it begins. Check that it covers one period."""
    intervals = np.diff(x)
    gap = x[0] + period - x[-1]
    if not -_SAME_NODE * intervals[-1] < gap < _MAX_CLOSING_GAP * intervals.max():
        raise InputError(
            f"the periodic axis {name} runs from {x[0]:.9g} to {x[-1]:.9g}, which is not one period of {period:.9g}; "
            f"if the table has another period, give it as `periodic: {{{name}: PERIOD}}`"
        )
    return bool(gap < _SAME_NODE * intervals[-1])


def _check_ends_agree(table: str, axis: str, values: Array) -> None:
    """Check that the values at the two ends of the first axis are the same."""
    jump = abs(values[-1] - values[0]).max()
    if jump > _SAME_VALUES * abs(np.diff(values, axis=0)).max() + 1e-6 * abs(values).max():
        raise InputError(f"{excerpt(table)} is not periodic in {axis}: its two ends differ by up to {jump:.3g}")
