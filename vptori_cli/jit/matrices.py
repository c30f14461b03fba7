"""Small matrices of recorded values. A program records a repeated minor only once."""

from __future__ import annotations

from typing import Any

import numpy as np

from vptori_cli.jit.program import Symbolic


def determinant(matrix: Symbolic) -> Any:
    """Return the determinant of a square matrix, by Laplace's expansion along the first column."""
    if not len(matrix):
        return 1.0
    return sum((-1.0) ** i * matrix[i, 0] * determinant(np.delete(matrix[:, 1:], i, 0)) for i in range(len(matrix)))


def adjugate(matrix: Symbolic) -> Symbolic:
    """Return the adjugate of a square matrix, which is its inverse times its determinant."""
    indices = range(len(matrix))
    minors = [[np.delete(np.delete(matrix, j, 0), i, 1) for j in indices] for i in indices]
    return np.array([[(-1.0) ** (i + j) * determinant(minors[i][j]) for j in indices] for i in indices], object)
