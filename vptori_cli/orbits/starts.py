"""The initial conditions and parameters of a scan: every point of its lines, combined with every start of its sample.

A *sample* is a set of starts that the user gives, or that are drawn uniformly from a box. It gives values to some
variables or parameters. The orbits are numbered so that the sample varies fastest, and then the last line.
"""

from __future__ import annotations

import itertools
import logging
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError
from vptori_cli.core.monitor import checkpoint
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.spec.ranges import Axis
from vptori_cli.systems.definition import Definition
from vptori_cli.tori.start.parameters import scanned_parameters
from vptori_cli.tori.start.solver import system_of

log = logging.getLogger(__name__)

# The parameters are evaluated for this many combinations at a time, which bounds the memory.
_CASES = 2**16


@dataclass(frozen=True)
class Starts:
    """The values that differ between the orbits of a scan.

    Attributes
    ----------
    axes
        The lines.
    sample
        The values (N,) of each name of the sample. It is empty if the scan has only lines.
    """

    axes: Sequence[Axis]
    sample: Mapping[str, Array] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The variables and parameters that are varied."""
        return [*(axis.name for axis in self.axes), *self.sample]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values on each line, followed by the size of the sample, which is 1 if there is none."""
        return (*(len(axis.values) for axis in self.axes), max(map(len, self.sample.values()), default=1))

    def columns(self, problem: Problem, eps: float | None) -> tuple[Array, Array]:
        """Return the initial conditions (n, m) and the parameters (parameters, m), in the user's units."""
        definition = problem.definition
        *lines, _ = np.ix_(*(axis.values for axis in self.axes), [0])
        varied = dict(zip(self.names, [*lines, *self.sample.values()], strict=True))
        values = dict.fromkeys(definition.variables, 0.0) | problem.point | varied
        points = np.array([np.broadcast_to(values[name], self.shape).ravel() for name in definition.variables])

        # Other parameters may depend on the varied parameters, so each combination of those is evaluated.
        names = [name for name in varied if name in definition.parameter_names]
        shape = np.broadcast_shapes((1,) * len(self.shape), *(varied[name].shape for name in names))
        table = np.array([np.broadcast_to(varied[name], shape).ravel() for name in names]).reshape(-1, math.prod(shape))
        cases = (dict(zip(names, column.tolist(), strict=True)) for column in table.T)
        system = system_of(definition)
        vectors = []
        while some := list(itertools.islice(cases, _CASES)):
            checkpoint()
            vectors.append(np.array([system.parameter_vector(each) for each in scanned_parameters(problem, eps, some)]))
        by_axis = np.vstack(vectors).T.reshape(-1, *shape)
        return points, np.broadcast_to(by_axis, (len(by_axis), *self.shape)).reshape(len(by_axis), -1)


def random_sample(
    definition: Definition, count: int, box: Mapping[str, Sequence[float]], fixed: Collection[str], seed: int
) -> dict[str, Array]:
    """Draw starts uniformly from a box.

    Parameters
    ----------
    definition
        The system.
    count
        The number of starts.
    box
        The two ends for some variables or parameters. The other angles range over their period.
    fixed
        The names that get their values elsewhere. The time of a forcing is never drawn unless the box names it.
    seed
        The seed. Each name has its own stream of numbers, so a larger sample begins with the starts of a smaller one.

    Returns
    -------
    dict
        The values of each name, beginning with those of the box.
    """
    ends = dict(box)
    for name, period in zip(definition.own_variables, definition.periods, strict=False):
        if period and name not in (*box, *fixed):
            ends[name] = (0.0, period)
    if not ends:
        raise InputError("--random has no angle to vary here, so it needs a box: give --within NAME=FROM:TO")
    if not box and (flat := [name for name in definition.own_variables if name not in (*ends, *fixed)]):
        log.warning("only the angles are drawn at random, and not %s; give --within to fill a volume", ", ".join(flat))
    streams = [*definition.variables, *definition.parameter_names]
    return {
        name: np.random.default_rng([seed, streams.index(name)]).uniform(low, high, count)
        for name, (low, high) in ends.items()
    }
