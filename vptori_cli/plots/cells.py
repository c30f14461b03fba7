"""Colouring the cells of a scanned plane, which the figures `scan` and `leak` share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vptori_cli.core.arrays import Indices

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
    return axes.pcolormesh(*values, table.T, shading="nearest", rasterized=True, **style)
