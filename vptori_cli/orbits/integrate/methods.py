"""The methods that make one step of an orbit and of its tangent vectors.

A method computes no numbers. It records operations on symbolic values, which `jit` compiles as part of the loop in
`driver.py`. A method for a flow also estimates its error, and has a dense output: the orbit within the step, as a
polynomial in the time.

References
----------
E. Hairer, S. P. Nørsett and G. Wanner, "Solving Ordinary Differential Equations I", 2nd edition, Springer (1993).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program, Symbolic, needed
from vptori_cli.systems.formula.derivatives import push_forward
from vptori_cli.systems.formula.series import has_series, solution_series
from vptori_cli.systems.system import System

# With this order, a Taylor step is as accurate as round-off allows over the usual time step.
_TAYLOR_ORDER = 20
# It then replaces about this many steps of DOP853.
_TAYLOR_GAIN = 4.5
# A Taylor step of more operations would take many seconds to compile.
_MAX_TAYLOR_OPERATIONS = 20_000
# The error of a sampling step that is made in two parts of DOP853.
_ERROR_OF_HALF_STEPS = 1e-8 / 2**8
# A tangent vector may have this many times the error of the point, relative to its length.
_TANGENT_ALLOWANCE = 100.0


@dataclass(frozen=True)
class Dynamics:
    """A system as it is recorded in one program.

    Attributes
    ----------
    system, program
        The system, and the program in which to record.
    parameters : (parameters,)
        The symbolic parameters.
    by_free
        Whether the last d − 1 tangent vectors are derivatives with respect to the free parameters.
    """

    system: System
    program: Program
    parameters: Symbolic
    by_free: bool = False

    def motion(self, point: Symbolic) -> Symbolic:
        """Record the velocity of a flow, or f(x) − x for a map."""
        record = self.system.record_value if self.system.is_flow else self.system.record_increment
        return record(self.program, point, self.parameters)

    def derivatives(self, outputs: Symbolic, point: Symbolic, tangents: Symbolic) -> Symbolic:
        """Record the derivatives (n, k) of some functions of a point along its tangent vectors (n, k)."""
        count = tangents.shape[1]
        if not count:
            return tangents
        free = self.parameters[: self.system.d - 1 if self.by_free else 0]
        free_tangents = np.eye(len(free), count, count - len(free)).astype(object)
        seeds = dict(zip([*point, *free], [*tangents, *free_tangents], strict=True))
        return push_forward(self.program, list(outputs), seeds)


@dataclass(frozen=True)
class Trial:
    """The symbolic result of one step.

    Attributes
    ----------
    move, tangent_moves : (n,), (n, k)
        The increments of the point and of the tangent vectors.
    estimate
        The estimate of the error, or None if the method has none.
    dense
        A function that records the increment (n,) of the point up to a given fraction of the step.
    """

    move: Symbolic
    tangent_moves: Symbolic
    estimate: Any = None
    dense: Callable[[Any], Symbolic] | None = None


@dataclass(frozen=True)
class Method:
    """One iterate of a map. The methods for flows are its subclasses."""

    #: Whether the method estimates its error, so that its steps are controlled.
    is_controlled: ClassVar[bool] = False
    #: The estimate grows as the length of the step to this power, which is a power of 2.
    estimate_order: ClassVar[int] = 1
    #: The estimate may be this many times the requested error.
    estimate_over_error: ClassVar[float] = 1.0
    #: The longest part of a step.
    max_part: ClassVar[float] = 1.0

    def step(self, dynamics: Dynamics, point: Symbolic, tangents: Symbolic, length: Any) -> Trial:
        """Record a step of the given length of time from a point (n,) with its tangent vectors (n, k)."""
        move = dynamics.motion(point)
        return Trial(move, dynamics.derivatives(move, point, tangents))


@dataclass(frozen=True)
class RungeKutta(Method):
    """The formula of order 8 by Dormand and Prince (DOP853), which serves for any flow.

    The tangent vectors are advanced by the exact derivative of the step. The estimate of the error is
    |e₅|² / √(|e₅|² + 0.01·|e₃|²), where e₅ and e₃ are the differences from the embedded formulas of orders 5 and 3.

    This is the default method. It takes the time step to meet the requested error on a typical orbit already, and
    divides a step only if the estimate is far larger.
    """

    is_controlled: ClassVar[bool] = True
    estimate_order: ClassVar[int] = 8
    estimate_over_error: ClassVar[float] = 1000.0

    def step(self, dynamics: Dynamics, point: Symbolic, tangents: Symbolic, length: Any) -> Trial:
        """Record a step. The arguments are as for `Method.step`."""
        from scipy.integrate import DOP853  # This import is slow, and maps do not need it.

        def with_stages(stages: list[Symbolic], rows: Array) -> list[Symbolic]:
            for row in rows:
                stages = [*stages, length * dynamics.motion(point + _combination(row, stages))]
            return stages

        stages = with_stages([], DOP853.A)
        move = _combination(DOP853.B, stages)
        fifth, third = (_square(_combination(weights, stages)) for weights in (DOP853.E5, DOP853.E3))
        estimate = fifth / dynamics.program.apply("sqrt", fifth + 0.01 * third + 1e-200)

        def dense(fraction: Any) -> Symbolic:
            every = with_stages(with_stages(stages, DOP853.B[None]), DOP853.A_EXTRA)
            terms = [move, every[0] - move, 2.0 * move - every[0] - every[len(stages)]]
            terms += [_combination(weights, every) for weights in DOP853.D]
            total: Any = 0.0
            for index, term in enumerate(reversed(terms)):
                total = (total + term) * (1.0 - fraction if index % 2 else fraction)
            return np.asarray(total)

        return Trial(move, dynamics.derivatives(move, point, tangents), estimate, dense)


@dataclass(frozen=True)
class DividingRungeKutta(RungeKutta):
    """DOP853 for a time step that only samples the orbit, and is four times too long for this formula.

    Every step has at least four parts. Parts of a constant length are more accurate than as many that vary, because
    their errors largely cancel along an orbit.
    """

    max_part: ClassVar[float] = 1 / 4


@dataclass(frozen=True)
class HalvingRungeKutta(RungeKutta):
    """The same with at least two parts, for a table, whose own error would hide the gain from four."""

    max_part: ClassVar[float] = 1 / 2


@dataclass(frozen=True)
class FixedRungeKutta(RungeKutta):
    """DOP853 with no control of its error, for the trial orbits from which the scales of the variables are found."""

    is_controlled: ClassVar[bool] = False


@dataclass(frozen=True)
class Taylor(Method):
    """The Taylor series of the orbit and of its tangent vectors. It is fastest for algebraic formulas.

    The estimate of the error is the defect at the end of the step: the amount by which the series fails to satisfy the
    equations there. Unlike the last term of the series, it also shows a kink or the boundary of the domain.
    """

    is_controlled: ClassVar[bool] = True
    estimate_order: ClassVar[int] = 16
    estimate_over_error: ClassVar[float] = _TAYLOR_ORDER + 1.0

    def step(self, dynamics: Dynamics, point: Symbolic, tangents: Symbolic, length: Any) -> Trial:
        """Record a step. The arguments are as for `Method.step`."""
        program = dynamics.program

        def with_velocity(state: Symbolic) -> tuple[Symbolic, Symbolic]:
            """Return a copy of the point beside its tangent vectors (n, 1 + k), and the velocity of that."""
            state = program.copies(state.flat).reshape(state.shape)
            velocity = dynamics.motion(state[:, 0])
            return state, np.column_stack([velocity, dynamics.derivatives(velocity, state[:, 0], state[:, 1:])])

        first, velocity = with_velocity(np.column_stack([point, tangents]))
        series = solution_series(program, list(first.flat), list(velocity.flat), length, _TAYLOR_ORDER)
        series = [terms.reshape(first.shape) for terms in series]
        # Horner's rule at τ = 1 gives the sum and its derivative, from the smallest term up.
        moves = slopes = series[-1]
        for terms in series[-2::-1]:
            moves = moves + terms
            slopes = slopes + moves
        last, last_velocity = with_velocity(first + moves)
        defects = last_velocity * length - slopes
        square = _square(defects[:, 0])
        if tangents.size:
            square += _square(defects[:, 1:]) / (_TANGENT_ALLOWANCE**2 * _square(last[:, 1:]) + 1e-200)

        def dense(fraction: Any) -> Symbolic:
            total: Any = 0.0
            for terms in reversed(series):
                total = (total + terms[:, 0]) * fraction
            return np.asarray(total)

        return Trial(moves[:, 0], moves[:, 1:], program.apply("sqrt", square), dense)


@lru_cache(maxsize=64)
def fastest_method(system: System, tangent_count: int) -> Method:
    """Return the method that is fastest for the steps of `sampling_step`, by the number of its operations."""
    if not system.is_flow:
        return Method()
    if system.budget.is_tight:
        return RungeKutta()  # The error that is asked of such a system is that of the whole step.
    if system.has_branches:
        return DividingRungeKutta()  # A series would pass over a branch that begins and ends within its step.
    if system.budget.data_error > _ERROR_OF_HALF_STEPS / 10:
        return HalvingRungeKutta()
    program = Program()
    dynamics = Dynamics(system, program, system.record_parameters(program))
    point = program.load("point", system.n)
    velocity = dynamics.motion(point)
    # Each operation gives at least one more for each order, so a very long formula need not be expanded to be refused.
    if not has_series(velocity) or len(needed(velocity)) * _TAYLOR_ORDER > _MAX_TAYLOR_OPERATIONS:
        return DividingRungeKutta()
    tangents = program.load("tangents", system.n, tangent_count)
    trials = (method.step(dynamics, point, tangents, program.load("dt", 1)[0]) for method in (Taylor(), RungeKutta()))
    by_series, by_stages = (len(needed([trial.estimate, *trial.tangent_moves.flat])) for trial in trials)
    return Taylor() if by_series <= min(_TAYLOR_GAIN * by_stages, _MAX_TAYLOR_OPERATIONS) else DividingRungeKutta()


def single_steps(
    system: System, parameters: Array, points: Array, tangents: Array, dt: float = 1.0
) -> tuple[Array, Array]:
    """Make one iterate of a map, or one step of DOP853 with no control of its error, from each of m points.

    Parameters
    ----------
    system
        The system.
    parameters : (parameters,) or (parameters, m)
        The parameters that the points share, or those of each point.
    points, tangents : (n, m), (n, k, m)
        The points, and their tangent vectors. k may be 0.
    dt
        The time step of a flow.

    Returns
    -------
    moves, tangents : (n, m), (n, k, m)
        The increments of the points, and the images of the tangent vectors.
    """
    moves = np.empty(points.shape)
    tangents = np.array(tangents, float, order="C")
    inputs = {"point": np.ascontiguousarray(points), "parameters": np.ascontiguousarray(parameters)}
    loop = _single_step_loop(system, tangents.shape[1], parameters.ndim == 1)
    loop(points.shape[1], dt=np.array([dt]), move=moves, tangents=tangents, **inputs)
    return moves, tangents


@lru_cache(maxsize=16)
def _single_step_loop(system: System, tangent_count: int, shares_parameters: bool) -> Loop:
    def write(program: Program) -> None:
        count = len(system.definition.parameter_names)
        parameters = system.record_parameters(program) if shares_parameters else program.load("parameters", count)
        tangents = program.load("tangents", system.n, tangent_count)
        method = RungeKutta() if system.is_flow else Method()
        point = program.load("point", system.n)
        trial = method.step(Dynamics(system, program, parameters), point, tangents, program.constants("dt", 1)[0])
        program.store("move", trial.move)
        program.store("tangents", tangents + trial.tangent_moves)

    return Loop(write)


def _combination(weights: Array, stages: list[Symbolic]) -> Any:
    return sum(weight * stage for weight, stage in zip(weights.tolist(), stages, strict=False))


def _square(values: Symbolic) -> Any:
    return (values * values).sum()
