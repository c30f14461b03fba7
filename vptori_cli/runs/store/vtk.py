"""Surfaces and curves as an unstructured grid in VTK's legacy text format, which ParaView reads."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vptori_cli.core.arrays import Array, Indices
from vptori_cli.runs.store.files import replacing

# VTK's number for a cell with so many points.
_CELL_TYPES = {2: 3, 3: 5}


def write_vtk(path: Path, title: str, pieces: Sequence[tuple[Array, Indices | None, int]]) -> None:
    """Write a file whose cells have the data `kind`, and `piece`, which counts from 1.

    Each piece has its points (3, m), its triangles (k, 3) or None for a curve, and its kind.
    """
    points: list[list[float]] = []
    cells: list[list[int]] = []
    data: dict[str, list[int]] = {"kind": [], "piece": []}
    for number, (own_points, triangles, kind) in enumerate(pieces, 1):
        own_cells = np.arange(own_points.shape[1] - 1)[:, None] + [0, 1] if triangles is None else triangles
        cells += (own_cells + len(points)).tolist()
        points += own_points.T.tolist()
        data["kind"] += [kind] * len(own_cells)
        data["piece"] += [number] * len(own_cells)
    lines = ["# vtk DataFile Version 3.0", title, "ASCII", "DATASET UNSTRUCTURED_GRID"]
    lines += [f"POINTS {len(points)} double", *(" ".join(map(repr, point)) for point in points)]
    lines += [f"CELLS {len(cells)} {sum(len(cell) + 1 for cell in cells)}"]
    lines += [" ".join(map(str, [len(cell), *cell])) for cell in cells]
    lines += [f"CELL_TYPES {len(cells)}", *(str(_CELL_TYPES[len(cell)]) for cell in cells)]
    lines += [f"CELL_DATA {len(cells)}", f"FIELD labels {len(data)}"]
    for name, values in data.items():
        lines += [f"{name} 1 {len(values)} int", *map(str, values)]
    with replacing(path) as file:
        file.write("\n".join([*lines, ""]).encode())
