"""Colouring the cells of a scanned plane, which the figures `scan` and `leak` share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Array, Indices

# The scanned values along each of the two axes.
Plane = Sequence[Sequence[float]]


def colour_cells(axes: Any, values: Plane, places: Indices, colours: NDArray[Any], **style: Any) -> Any:
    """Colour some cells of a plane, and leave the other cells transparent.

    Parameters
    ----------
    axes : Axes
        The axes to draw in.
    values : pair of sequences of float
        The scanned values along each axis.
    places : ndarray of int, shape (m,)
        The flat index of the cell of each orbit. The second axis varies fastest.
    colours : ndarray, shape (m,)
        The value to show in each of those cells.
    **style
        Passed to `pcolormesh`.

    Returns
    -------
    QuadMesh
        The drawn mesh, for a colour bar.
    """
    table = np.full((len(values[0]), len(values[1])), np.nan)
    table.flat[places] = colours
    orders = [np.argsort(each, kind="stable") for each in values]
    edges = (_cell_edges(sorted(each)) for each in values)
    return axes.pcolormesh(*edges, table[np.ix_(*orders)].T, shading="flat", rasterized=True, **style)


def _cell_edges(centres: Sequence[float]) -> Array:
    """Return the edges of the cells on one axis. If all the values are equal, the cells span a tenth of that value."""
    values = np.array(centres)
    if not np.ptp(values):
        return np.asarray(values[0] + (abs(values[0]) or 1.0) * np.linspace(-0.05, 0.05, len(values) + 1))
    middles = (values[1:] + values[:-1]) / 2
    return np.asarray(np.r_[2 * values[0] - middles[0], middles, 2 * values[-1] - middles[-1]])
