"""Every kind of system, reduced to a map of r dimensions and linearized along a closed sequence of points.

A periodic orbit of period q is sought as q points x₀, …, x_{q−1} with F(xᵢ) = xᵢ₊₁ and x_q = x₀, up to whole turns of
the angles. The return map F is

- one iterate, for a map;
- the flow over one period of the forcing, for a forced flow;
- the flow from a plane through xᵢ to a plane through xᵢ₊₁, for a steady flow. The time of flight τᵢ is one more
  unknown. Each point may have its own plane, so the flow needs no global Poincaré section.

At each point, a chart is an orthonormal basis [E, S, ν]. The vector ν is the normal of the plane, the columns of S lie
across the level of the conserved quantities H, and the r columns of E give the coordinates. A change uᵢ of the
coordinates moves the point by Bᵢuᵢ, where B = E − S (∇H S)⁻¹ ∇H E is tangent to the level. With the projection along
the velocity v onto the next plane, P = 1 − v νᵀ/(ν·v), Newton's equations are

    uᵢ₊₁ − Aᵢ uᵢ = eᵢ,    where  Aᵢ = Eᵢ₊₁ᵀ P DF(xᵢ) Bᵢ  and  eᵢ = Eᵢ₊₁ᵀ P (F(xᵢ) − xᵢ₊₁).

A map or a forced flow with no conserved quantity needs no charts, because its own variables are the coordinates.
Everything here is in scaled variables. See Kuznetsov, Elements of Applied Bifurcation Theory, for multiple shooting.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.core.monitor import checkpoint
from vptori_cli.orbits.integrate.accumulators import Displacement
from vptori_cli.orbits.integrate.control import usual_step_error
from vptori_cli.orbits.integrate.driver import Orbits, follow
from vptori_cli.orbits.integrate.methods import single_steps
from vptori_cli.systems.system import System

# After a Newton step, this many further steps along S put the points back on the level.
_LEVEL_STEPS = 4
# A refined return map takes this many times more time steps, which divides the error of order 8 by 25.
_REFINEMENT = 1.5


@dataclass(frozen=True)
class Cycle:
    """A closed sequence of q points that is a periodic orbit, or a guess of one.

    Attributes
    ----------
    points
        The points, of shape (n, q), with each angle within half a turn of 0.
    durations
        The time from each point to the next, of shape (q,).
    charts
        The basis [E, S, ν] at each point, of shape (q, n, n), or None if the system needs no charts.
    parts
        The number of segments into which each return of a strongly stretching flow is divided.
    """

    points: Array
    durations: Array
    charts: Array | None = None
    parts: int = 1

    @property
    def period(self) -> int:
        """The number of points."""
        return int(self.points.shape[1])

    @property
    def return_count(self) -> int:
        """The number of returns."""
        return self.period // self.parts

    @property
    def size(self) -> float:
        """The largest variable, or 1 if that is more. Round-off in the points is relative to it."""
        return max(1.0, float(abs(self.points).max()))

    def first_points(self, count: int) -> Cycle:
        """Return the cycle of the first `count` points."""
        charts = None if self.charts is None else self.charts[:count]
        return Cycle(self.points[:, :count], self.durations[:count], charts, self.parts)

    def whole_returns(self) -> Cycle:
        """Return the same orbit with one segment for each return."""
        charts = None if self.charts is None else self.charts[:: self.parts]
        return Cycle(self.points[:, :: self.parts].copy(), self.durations.reshape(-1, self.parts).sum(1), charts)

    def starting_at(self, index: int) -> Cycle:
        """Return the same sequence, numbered from the point `index`."""
        charts = None if self.charts is None else np.roll(self.charts, -index, 0)
        return Cycle(np.roll(self.points, -index, 1), np.roll(self.durations, -index), charts, self.parts)


@dataclass(frozen=True)
class Linearization:
    """Newton's equations uᵢ₊₁ − Aᵢ uᵢ = eᵢ along a cycle.

    Attributes
    ----------
    jacobians
        The matrices Aᵢ, of shape (r, r, q).
    errors
        The vectors eᵢ, of shape (r, q).
    mismatches
        F(xᵢ) − xᵢ₊₁ in all the variables, of shape (n, q).
    moves
        F(xᵢ) − xᵢ, with the whole turns of the angles, of shape (n, q).
    frames
        The matrices Bᵢ, of shape (n, r, q).
    time_errors, time_slopes
        For a steady flow, τᵢ must change by `time_errors` (q,) plus the product of `time_slopes` (r, q) with uᵢ.
    """

    jacobians: Array
    errors: Array
    mismatches: Array
    moves: Array
    frames: Array
    time_errors: Array | None = None
    time_slopes: Array | None = None

    @property
    def is_finite(self) -> bool:
        """Whether every segment stayed where the system is defined."""
        return bool(np.isfinite(self.errors).all() and np.isfinite(self.jacobians).all())


@dataclass(frozen=True)
class ReturnMap:
    """A system at fixed parameters, seen as a map.

    Attributes
    ----------
    system
        The system, in scaled variables.
    parameters
        The value of every parameter, in scaled variables.
    dt
        The longest time step of a flow.
    step_error
        The requested error of one step of a flow, or None for `usual_step_error`.
    """

    system: System
    parameters: Mapping[str, float]
    dt: float = 1.0
    step_error: float | None = None

    @property
    def dimension(self) -> int:
        """The number r of coordinates."""
        return self.system.n - self.system.level_count - self.system.is_flow

    @property
    def has_charts(self) -> bool:
        """Whether the system's own variables are too many to serve as coordinates."""
        return self.system.is_steady or self.system.level_count > 0

    @property
    def segment_time(self) -> float:
        """The duration of a segment of a map or a forced flow."""
        return float(self.system.chain.period) if self.system.is_flow else 1.0

    @cached_property
    def parameter_vector(self) -> Array:
        """The parameters, as a compiled loop takes them."""
        return self.system.parameter_vector(self.parameters)

    def refined(self, factor: float = _REFINEMENT) -> ReturnMap:
        """Return the same map with a shorter time step, against which the integrator's error can be measured."""
        if not self.system.is_flow:
            return self
        # An orbit that divides its steps must divide them more finely too.
        return replace(
            self, dt=self.dt / factor, step_error=(self.step_error or usual_step_error(self.system)) / factor**8
        )

    def orbits_from(self, points: Array, dt: float | Array | None = None, vectors: Array | None = None) -> Orbits:
        """Return the orbits that start at the points (n, m), by default with the time step of this map."""
        parameters = self.parameter_vector[:, None].repeat(points.shape[1], 1)
        return Orbits.start(self.system, parameters, points, self.dt if dt is None else dt, vectors, self.step_error)

    def step_count(self, durations: Array) -> int:
        """Return the number of time steps that each of these segments takes."""
        if not self.system.is_flow:
            return 1
        return max(1, math.ceil(float(abs(durations).max()) / self.dt - 1e-9))

    def advance(self, points: Array, durations: Array, vectors: Array | None = None) -> tuple[Array, Array]:
        """Return F(x) − x for the points (n, m), and the images of the tangent vectors (n, k, m) if there are any."""
        if vectors is None:
            vectors = np.zeros((self.system.n, 0, points.shape[1]))
        if not self.system.is_flow:
            return single_steps(self.system, self.parameter_vector, points, vectors)
        count = self.step_count(durations)
        orbits = self.orbits_from(points, durations / count, vectors)
        follow(orbits, count, [Displacement()])
        is_lost = orbits.is_cut_short
        return np.where(is_lost, np.nan, orbits["displacement"]), np.where(is_lost, np.nan, orbits["tangents"])

    def cycle_through(self, points: Array, durations: Array | None = None, normals: Array | None = None) -> Cycle:
        """Make a guess of a periodic orbit.

        Parameters
        ----------
        points
            The points, of shape (n, q). They are moved onto the level of the conserved quantities.
        durations
            The time from each point to the next. A steady flow has no default.
        normals
            For a steady flow, the normals of the planes, of shape (n, q) or (n, 1). They default to the velocities.

        Returns
        -------
        Cycle
            The guess, with its charts.
        """
        system = self.system
        if durations is None:
            durations = np.full(points.shape[1], self.segment_time)
        if not self.has_charts:
            return Cycle(system.wrap_angles(points), durations)
        columns = []
        if system.is_steady:
            normals = system(points, self.parameters) if normals is None else normals
            columns.append(np.broadcast_to(normals, points.shape))
        elif system.is_flow:
            columns.append(np.broadcast_to(system.is_time[:, None], points.shape))
        if system.level_count:
            columns.extend(system.level_errors(points, self.parameters)[1])
        # The QR factorization gives the basis in the order ν, S, E.
        charts = np.linalg.qr(np.nan_to_num(np.array(columns, float).T), mode="complete")[0][:, :, ::-1]
        return Cycle(system.wrap_angles(self.onto_level(points, charts)), durations, charts)

    def divided(self, cycle: Cycle, parts: int) -> Cycle:
        """Return a cycle of a flow with each return divided into segments of equal duration."""
        path = [cycle.points]
        for _ in range(parts - 1):
            path.append(path[-1] + self.advance(path[-1], cycle.durations / parts)[0])
        points = np.stack(path, 2).reshape(self.system.n, -1)
        normals = self.system(points, self.parameters)
        if cycle.charts is not None:
            normals[:, ::parts] = cycle.charts[:, :, -1].T  # The returns stay on their planes.
        return replace(self.cycle_through(points, np.repeat(cycle.durations / parts, parts), normals), parts=parts)

    def coordinates(self, cycle: Cycle, vectors: Array) -> Array:
        """Return Eᵢᵀ wᵢ, of shape (r, q), for one vector wᵢ at each point of a cycle."""
        if cycle.charts is None:
            return vectors[: self.dimension]
        return np.asarray(np.einsum("qnr,nq->rq", cycle.charts[:, :, : self.dimension], vectors))

    def axes_at(self, cycle: Cycle, index: int) -> Array:
        """Return E, of shape (n, r), at one point of a cycle."""
        basis = np.eye(self.system.n) if cycle.charts is None else cycle.charts[index]
        return np.asarray(basis[:, : self.dimension])

    def linearize(self, cycle: Cycle) -> Linearization:
        """Return Newton's equations along a cycle. They hold NaN where a segment leaves the system's domain."""
        checkpoint(f"solving for an orbit of period {cycle.period:,}")
        with np.errstate(all="ignore"):  # A poor guess may escape to infinity.
            frames = self._frames(cycle)
            moves, images = self.advance(cycle.points, cycle.durations, frames)
            mismatches = self.system.wrap_angles((cycle.points - np.roll(cycle.points, -1, 1)) + moves)
            if cycle.charts is None:
                return Linearization(images[: self.dimension], mismatches[: self.dimension], mismatches, moves, frames)

            next_charts = np.roll(cycle.charts, -1, 0)
            errors = mismatches
            time_errors = time_slopes = None
            if self.system.is_steady:
                normals = next_charts[:, :, -1].T
                velocities = self.system(cycle.points + moves, self.parameters)
                speeds = (normals * velocities).sum(0)
                time_errors = -(normals * mismatches).sum(0) / speeds
                time_slopes = -(normals[:, None] * images).sum(0) / speeds
                errors = mismatches + velocities * time_errors
                images = images + velocities[:, None] * time_slopes
            axes = next_charts[:, :, : self.dimension]
            jacobians = np.einsum("qnr,nsq->rsq", axes, images)
            errors = np.einsum("qnr,nq->rq", axes, errors)
            return Linearization(jacobians, errors, mismatches, moves, frames, time_errors, time_slopes)

    def corrected(self, cycle: Cycle, linearization: Linearization, changes: Array, damping: float = 1.0) -> Cycle:
        """Return the cycle after its coordinates have changed by `damping` times `changes`, of shape (r, q)."""
        if cycle.charts is None:
            points = cycle.points.copy()
            points[: self.dimension] += damping * changes
            return replace(cycle, points=self._confined(points))
        durations = cycle.durations
        if linearization.time_errors is not None and linearization.time_slopes is not None:
            time_changes = damping * (linearization.time_errors + (linearization.time_slopes * changes).sum(0))
            # A poor guess must not make a duration negative, or so long that its integration never ends.
            durations = durations + np.clip(time_changes, -durations / 4, durations / 4)
        points = cycle.points + damping * (linearization.frames * changes).sum(1)
        return replace(cycle, points=self._confined(self.onto_level(points, cycle.charts)), durations=durations)

    def onto_level(self, points: Array, charts: Array) -> Array:
        """Return the points (n, m), moved onto the level along the columns S of their charts (m, n, n)."""
        across = self._across_level(charts)
        with np.errstate(all="ignore"):  # A poor guess may have no point of the level near it.
            for _ in range(_LEVEL_STEPS if self.system.level_count else 0):
                errors, gradients = self.system.level_errors(points, self.parameters)
                slopes = np.einsum("lnq,qnk->qlk", gradients, across)
                points = points - np.einsum("qnk,qk->nq", across, _solve_each(slopes, errors.T[..., None])[..., 0])
        return points

    def area_density(self, points: Array, chart: Array | None) -> Array:
        """Return the invariant area per unit area of the coordinates, in the user's units, at points (n, m).

        It is ρ |ν·v| / |det(∇H S)|, where ρ is the system's density. The factor ν·v is only for a steady flow, whose
        invariant area is the flux of volume through the plane. The points share one chart (n, n), or each has its own.
        """
        system = self.system
        density = abs(system.density(points, self.parameters)) * system.units.flux
        if system.is_flow and not system.is_steady:
            density = density / system.units.variables[-1]  # The time of the forcing is not a coordinate.
        charts = None if chart is None else np.broadcast_to(chart, (points.shape[1], system.n, system.n))
        if charts is not None and system.is_steady:
            density = density * abs((charts[:, :, -1].T * system(points, self.parameters)).sum(0))
        if charts is not None and system.level_count:
            gradients = system.level_errors(points, self.parameters)[1]
            slopes = np.einsum("lnq,qnk->qlk", gradients, self._across_level(charts))
            density = density / abs(np.linalg.det(slopes))
        return np.asarray(density)

    def _confined(self, points: Array) -> Array:
        """Reduce the angles, and put a point that has left the domain on its boundary, where an orbit may lie."""
        system = self.system
        domain = system.definition.domain
        if domain:
            points = system.to_scaled(domain.nearest(system.to_user(points)))
        return system.wrap_angles(points)

    def _across_level(self, charts: Array) -> Array:
        """Return the columns S of each chart."""
        return charts[:, :, self.dimension : self.dimension + self.system.level_count]

    def _frames(self, cycle: Cycle) -> Array:
        """Return the matrices Bᵢ."""
        n = self.system.n
        if cycle.charts is None:
            return np.broadcast_to(np.eye(n, self.dimension)[..., None], (n, self.dimension, cycle.period))
        frames = cycle.charts[:, :, : self.dimension]
        if self.system.level_count:
            across = self._across_level(cycle.charts)
            gradients = self.system.level_errors(cycle.points, self.parameters)[1].transpose(2, 0, 1)
            frames = frames - across @ _solve_each(gradients @ across, gradients @ frames)
        return np.asarray(frames.transpose(1, 2, 0))


def _solve_each(matrices: Array, right_sides: Array) -> Array:
    """Solve a stack of small linear systems. A singular one gives NaN or a least-squares solution, and no error."""
    if matrices.shape[1] == 1:
        return np.asarray(right_sides / matrices)
    return np.asarray(np.linalg.pinv(np.nan_to_num(matrices)) @ right_sides)
