"""A compiled recurrence, in which each step takes the state of the step before and one column of inputs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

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
    [[10.0], [11.0], [13.0], [16.0]]
    """

    def __init__(
        self, step: Callable[[Program, Symbolic, Symbolic], Iterable[Term]], input_count: int, state_count: int
    ) -> None:
        self._names = [f"input{index}" for index in range(input_count)]

        def write(program: Program) -> None:
            inputs = np.concatenate([program.load(name, 1) for name in self._names])
            program.store("following", list(step(program, inputs, program.load("state", state_count))))

        self._loop = Loop(write, by_row=[*self._names, "state", "following"])

    def __call__(self, inputs: Sequence[Array], first: Sequence[float]) -> Array:
        """Return the states (m + 1, state_count), from the first state and the rows of m inputs.

        The rows may have any strides, so a reversed view makes the recurrence run backwards.
        """
        count = len(inputs[0])
        states = np.empty((count + 1, len(first)))
        states[0] = first
        # A loop takes the rows of one chunk in order, so each step reads the state that the step before has written.
        for start in range(0, count, ORDERED_ROWS):
            rows = slice(start, min(start + ORDERED_ROWS, count))
            chunk = {name: np.ascontiguousarray(each[rows]) for name, each in zip(self._names, inputs, strict=True)}
            self._loop(1, rows.stop - start, state=states[rows], following=states[1:][rows], **chunk)
        return states
