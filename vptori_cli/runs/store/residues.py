"""The group /residues of a run file, which holds every application of Greene's criterion in a bracket's search."""

from __future__ import annotations

from collections.abc import Sequence

import h5py
import numpy as np

from vptori_cli.breakup.greene.criterion import Residue, ResidueOutcome, ResidueTest

_ROW = np.dtype([("turns", np.int64), ("period", np.int64), ("residue", float), ("error", float)])


def write_residues(file: h5py.File, tests: Sequence[ResidueTest]) -> None:
    """Write one table for each test, with a row for each periodic orbit. Nothing is written if there is no test."""
    for index, test in enumerate(tests):
        rows = [(each.turns, each.period, each.residue, each.error) for each in test.residues]
        table = file.create_dataset(f"residues/{index:03d}", data=np.array(rows, _ROW))
        table.attrs.update(eps=test.eps, outcome=str(test.outcome))


def read_residues(file: h5py.File) -> tuple[ResidueTest, ...]:
    """Read the tests that `write_residues` wrote."""
    tests = []
    for table in file.get("residues", {}).values():
        residues = tuple(Residue(*row) for row in table[()].tolist())
        tests.append(ResidueTest(float(table.attrs["eps"]), ResidueOutcome(table.attrs["outcome"]), residues))
    return tuple(tests)
