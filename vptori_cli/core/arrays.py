"""The types of the arrays that the package passes around.

A set of m points of an n-dimensional phase space is always an array of shape (n, m), with one point in each column.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]
