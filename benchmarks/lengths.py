"""Measures how the distance from ε_cr that an existence test can decide depends on the length of its orbits.

If that distance falls as N^(−1/2), the outcomes at the relative distance x·√(10/N) do not depend on N. The paper's tori
take ε_cr from the manual, and the other tori from a bracket of width 1e-3.

Usage: python -m benchmarks.lengths [paper | other]
"""

from __future__ import annotations

import statistics
import sys
from collections import Counter

import numpy as np

from benchmarks.accuracy import ROWS, UNSEEN, ends
from benchmarks.common import machine, table
from benchmarks.release import manual_brackets
from vptori_cli import run_spec
from vptori_cli.breakup.existence.criterion import Outcome, run_existence_test
from vptori_cli.breakup.existence.generations import first_length
from vptori_cli.breakup.search.by_birkhoff import prepare_existence_tests
from vptori_cli.tori.start.solver import system_of

LENGTHS = (6250, 25_000, 100_000, 400_000)
DISTANCES = (-1, -0.5, -0.25, 0, 0.25, 0.5, 1)


def main() -> None:
    """Print the numbers of confirmations and of losses."""
    is_other = sys.argv[1:] == ["other"]
    brackets = (
        {case: ends(case) for case in UNSEEN} if is_other else {case: manual_brackets()[case] for case in [*ROWS][::3]}
    )
    counts: Counter[tuple[int, float, Outcome]] = Counter()
    for case, bracket in brackets.items():
        run = run_spec(case.spec(), case.file("-lengths.h5"), settings=["grid.n_max=512"])
        tori = [run.torus(index) for index in range(-6, 0)]
        estimator, (predictor, _) = prepare_existence_tests(system_of(run.problem.definition), tori, 0)
        for length in LENGTHS:
            for x in DISTANCES:
                transversals = predictor.transversals(statistics.mean(bracket) * (1 + x * (10 / length) ** 0.5))
                random = np.random.default_rng(1)
                found = run_existence_test(estimator, transversals, length, 4 * length, random, first_length(estimator))
                counts[length, x, found.outcome] += 1
    rows = [
        (
            f"{length:,}",
            *(f"{counts[length, x, Outcome.CONFIRMED]}, {counts[length, x, Outcome.LOST]}" for x in DISTANCES),
        )
        for length in LENGTHS
    ]
    print(f"{machine()}; {len(brackets)} tori\n\n{table(('N', *(f'x = {x:g}' for x in DISTANCES)), rows)}")


if __name__ == "__main__":
    main()
