"""A compiled recurrence, in which each step takes the state of the step before and one column of inputs."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.jit.loop import ORDERED_ROWS, Loop
from vptori_cli.jit.program import Program, Symbolic, Term


class Recurrence:
    """The recurrence stateᵢ₊₁ = step(inputsᵢ, stateᵢ).

    Parameters
    ----------
    step
        A function of the `Program`, the inputs and the state, which returns the next state.
    input_count, state_count
        The numbers of entries in the inputs of one step, and in the state.

    Examples
    --------
    >>> sums = Recurrence(lambda program, inputs, state: state + inputs, input_count=1, state_count=1)
    >>> sums([np.array([1.0, 2.0, 3.0])], [10.0]).tolist()
    [[10.0, 11.0, 13.0, 16.0]]
    """

    def __init__(
        self, step: Callable[[Program, Symbolic, Symbolic], Iterable[Term]], input_count: int, state_count: int
    ) -> None:
        inputs = [f"input{index}" for index in range(input_count)]
        state = [f"state{index}" for index in range(state_count)]
        following = [f"following{index}" for index in range(state_count)]
        self._names = inputs + state + following

        def write(program: Program) -> None:
            loaded = (np.concatenate([program.load(name, 1) for name in names]) for names in (inputs, state))
            for name, value in zip(following, step(program, *loaded), strict=True):
                program.store(name, value)

        self._loop = Loop(write, by_row=self._names)

    def __call__(self, inputs: Iterable[Array], first: Iterable[float]) -> Array:
        """Return the states, of shape (state_count, m + 1), from the first state and the rows of m inputs."""
        rows = [np.ascontiguousarray(row) for row in inputs]
        first = list(first)
        count = len(rows[0])
        states = np.empty((len(first), count + 1))
        states[:, 0] = first
        arrays = dict(zip(self._names, [*rows, *states[:, :-1], *states[:, 1:]], strict=True))
        # A loop takes the rows of one chunk in order, so each step reads the state that the step before has written.
        for start in range(0, count, ORDERED_ROWS):
            chunk = {name: array[start : start + ORDERED_ROWS] for name, array in arrays.items()}
            self._loop(1, min(ORDERED_ROWS, count - start), **chunk)
        return states
