"""A guess at the first torus: the `start` formulas, and Ω = ω solved for whatever they leave open."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from vptori_cli.errors import InputError
from vptori_cli.fourier.grid import Array, Grid
from vptori_cli.fourier.spectra import Spectra
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.native.functions import array_function
from vptori_cli.solver.faults import undefined_place
from vptori_cli.solver.roots import Misfit, least_squares, natural_sizes
from vptori_cli.solver.units import time_unit
from vptori_cli.systems.formula import Library
from vptori_cli.systems.natural import completed_units
from vptori_cli.systems.system import System
from vptori_cli.systems.units import NEAR_ENOUGH, are_within, power_of_two

log = logging.getLogger(__name__)

_ARRAY_FUNCTIONS = Library(array_function)

_STARTS = 40
# Ω - ω is averaged over this many points an axis. That is exact for an integrable start, and a guess otherwise.
_AVERAGED = 5
_ROOT_TOLERANCE = 1e-8

DEGENERATE = (
    "the frequency map is degenerate: the action and the free parameters together can't move ω in every "
    "direction (no twist, or a free parameter that has no effect on it)"
)


@dataclass(frozen=True)
class Guess:
    """The `start` formulas, with the i-th angle θᵢ by default and constants for all the rest."""

    system: System
    omega: Array
    eps: float

    def torus(self, grid: Grid) -> Torus:
        system, definition = self.system, self.system.definition
        theta = grid.theta(np.indices(grid.shape).reshape(system.d, -1).T.astype(float)).T
        values = self._formulas(theta) | self._constants()
        points = np.array([np.broadcast_to(values[name], theta.shape[1:]) for name in definition.variables])
        winding = self._winding()
        free = [float(np.mean(values[name])) for name in definition.free]
        zero = np.zeros((1, system.d), np.int32), np.zeros((system.n, 1), complex)
        flat = Torus(self.eps, self.omega, definition.parameter_values(self.eps, free), winding, *zero)
        spectra, here = Spectra(grid, [(1.0, flat)], Workspace()), grid.shift(np.zeros(system.d))
        # Each variable is scaled to 1, so that one cut removes the round-off of them all.
        largest = np.maximum(abs(points).max(1), system.periods)
        sizes = np.exp2(np.frexp(largest)[1])[:, None]
        spectra.add(((points - winding @ theta) / sizes).reshape(system.n, *grid.shape), here, 0.0, 1e-15)
        modes, coefficients = spectra.series(here)
        return Torus(self.eps, self.omega, flat.parameters, winding, modes, coefficients * sizes)

    def arbitrary_points(self) -> tuple[System, Array, dict[str, float]]:
        """The system in likely units, with points and parameters at which to check it when there is no torus."""
        system, definition = self.system, self.system.definition
        random = np.random.default_rng(0).random((system.n, 32))
        given = self._formulas(random[: system.d])
        names = [name for name in (*definition.variables, *definition.free) if name not in given]
        sizes = self._sizes(self._misfit(names), names, given) if names else np.zeros(0)
        values = given | {name: 0.7 * size for name, size in zip(names, sizes, strict=True)}
        rows = zip(definition.variables, random, strict=True)
        points = np.array([values[name] * (row / 0.7 if name in names else row**0) for name, row in rows])
        parameters = definition.parameter_values(self.eps, [float(np.mean(values[name])) for name in definition.free])
        extents = np.where(system.is_angle, system.periods, np.ptp(points, axis=1))
        time = time_unit(system, self.omega)
        working = system.in_units(
            completed_units(system, points, parameters, np.where(extents, extents, 1.0).tolist(), time)
        )
        return working, working.working_points(points), working.units.working_parameters(definition, parameters)

    def _formulas(self, theta: Array) -> dict[str, Array]:
        """The value at θ of everything that has a formula or is an angle."""
        definition = self.system.definition
        fixed = definition.parameter_values(self.eps)
        known: dict[str, Array] = {name: np.array(v) for name, v in fixed.items() if name not in definition.free}
        for word, vector in (("theta", theta), ("omega", self.omega)):
            known |= {word: vector[0]} | {f"{word}{i + 1}": value for i, value in enumerate(vector)}
        values = definition.default_angles(theta)
        for line in definition.start:
            with np.errstate(all="ignore"):
                values[line.name] = np.asarray(line.formula.evaluate(values | known, _ARRAY_FUNCTIONS))
            if not np.isfinite(values[line.name]).all():
                raise InputError("this guess has no finite value for this ω", line.key)
        return values

    def _winding(self) -> Array:
        definition, d = self.system.definition, self.system.d
        values = self._formulas(
            np.column_stack([np.zeros(d), np.eye(d)]) + 0.123 * np.sqrt(np.arange(1, d + 1))[:, None]
        )
        rows = np.array([np.broadcast_to(values.get(name, 0.0), d + 1) for name in definition.variables])
        periods = np.where(self.system.is_angle, self.system.periods, definition.period)[:, None]
        turns = (rows[:, 1:] - rows[:, :1]) / periods
        whole = np.rint(turns) * self.system.is_angle[:, None]
        mismatches = abs(turns - whole).max(1) * periods[:, 0]
        allowed = 1e-9 * np.maximum(self.system.periods, abs(rows).max(1))
        for name, is_open in zip(definition.variables, mismatches > allowed, strict=True):
            if is_open:
                cause = "an angle may gain whole periods over a turn of each theta, and any other variable nothing"
                raise InputError(f"the guess for '{name}' does not close up: {cause}", ("start", name))
        return np.asarray(periods * whole + 0.0)

    def _constants(self) -> dict[str, Array]:
        """Solve Ω = ω for the variables and free parameters that don't depend on θ."""
        definition, given = self.system.definition, self._formulas(self._averaged_theta())
        shaped = self._is_shaped()
        names = [
            name
            for name in (*definition.variables, *definition.free)
            if name not in given or not (shaped or given[name].ndim)
        ]
        if not names:
            return {}
        misfit = self._misfit(names)
        natural, failures = self._sizes(misfit, names, given), []
        # The sizes are those near 0. If the roots lie elsewhere, the user's own units may be the better clue.
        for sizes in (natural, np.ones(len(names))):
            starts = self._starts(names, given, sizes)
            roots, errors, regular = least_squares(self._scaled(misfit, sizes), starts / sizes[:, None])
            good = errors <= max(_ROOT_TOLERANCE, 1.001 * errors.min() if shaped else 0.0)
            if (good := good & np.isfinite(errors)).any():
                break
            failures.append(self._failure(names, starts[:, 0], bool(np.isfinite(errors).any()), regular))
        else:
            raise failures[0]
        # Of several roots: the nearest to the user's guesses, and then the nearest to the origin, action first.
        distances = sum(
            ((roots[i] - given[name] / sizes[i]) ** 2 for i, name in enumerate(names) if name in given),
            np.zeros(_STARTS),
        )
        order = np.lexsort(np.vstack([-roots[::-1], abs(roots[::-1]), distances]).round(7))
        best = order[good[order]][0]
        if names[0] not in given and not shaped:
            _mention_others(names[0], roots[0, best], roots[0, good], sizes[0])
        return dict(zip(names, roots[:, best] * sizes, strict=True))

    def _averaged_theta(self) -> Array:
        d = self.system.d
        return np.asarray((np.indices((_AVERAGED,) * d).reshape(d, -1) + 0.3) / _AVERAGED)

    def _is_shaped(self) -> bool:
        """Whether `start` gives the torus a shape, beyond the winding of its angles."""
        definition, given = self.system.definition, self._formulas(self._averaged_theta())
        return any(given[line.name].ndim and line.name not in definition.angles for line in definition.start)

    def _sizes(self, misfit: Misfit, names: list[str], given: dict[str, Array]) -> Array:
        """The natural size of each constant, or 1 where that is near enough."""
        known = given | self.system.definition.constraints
        sizes = natural_sizes(misfit, np.array([float(known.get(name, 0.0)) for name in names]))
        return np.array([1.0 if are_within(NEAR_ENOUGH, [size]) else power_of_two(size) for size in sizes])

    def _starts(self, names: list[str], given: dict[str, Array], sizes: Array) -> Array:
        """Where the search for roots starts, in columns: at the user's guesses, and otherwise at random."""
        definition = self.system.definition
        starts = np.random.default_rng(1).normal(size=(len(names), _STARTS)) * np.geomspace(0.1, 10, _STARTS)
        starts *= sizes[:, None]
        is_all_given = all(name in given for name in names)
        for name, row in zip(names, starts, strict=True):
            if name in given:
                row[: 1 if is_all_given else None] = given[name]
            elif name in definition.constraints:
                row[:] = definition.constraints[name]
            elif name == definition.time_scale:
                row[:] = abs(row)  # it may as well be positive
        return np.asarray(starts)

    def _failure(self, names: list[str], first_start: Array, is_defined: bool, is_regular: bool) -> InputError:
        """Why no root was found."""
        system, definition = self.system, self.system.definition
        if not is_defined:
            tried = self._formulas(self._averaged_theta()) | dict(zip(names, first_start, strict=True))
            point = np.array([np.ravel(tried[name])[0] for name in definition.variables])
            values = definition.parameter_values(self.eps, [1.0] * system.free_count)
            if place := undefined_place(system, point[:, None], values):
                return InputError(f"{place}, and no guess at the first torus avoids that", ("equations",))
        elif not is_regular:
            return InputError(DEGENERATE, ("free",))
        return InputError(
            f"found no torus with this ω at {definition.continued} = {self.eps:g}: Ω = ω has no solution for "
            f"{', '.join(names)} from {_STARTS} starts; if there is one, give a guess under `start`",
            ("start",),
        )

    def _misfit(self, names: list[str]) -> Misfit:
        """The invariance error, in natural units, as a function of the constants `names`."""
        system, definition, theta = self.system, self.system.definition, self._averaged_theta()
        time, winding, shaped = time_unit(system, self.omega), self._winding(), self._is_shaped()
        step = 1e-6 * time if system.is_flow else 1.0
        here, ahead = self._formulas(theta), self._formulas(theta + step * self.omega[:, None])
        fixed = definition.parameter_values(self.eps)
        extents = [np.ptp(here[name]) if shaped and name in here else 0.0 for name in definition.variables]
        sizes = np.where(winding.any(1), system.periods, extents)
        # A variable that the guess holds constant has no size to measure its error by, so it is left out.
        rows = sizes > 0 if sizes.any() else np.full(system.n, True)
        weights = time / np.where(sizes, sizes, 1.0)[rows, None]

        def misfit(trials: Array) -> Array:
            constants = dict(zip(names, trials[:, :, None], strict=True))
            now, then = (
                np.array(
                    np.broadcast_arrays(*((values | constants)[v] for v in definition.variables), trials[0, :, None])
                )[:-1]
                for values in (here, ahead)
            )
            image = system(now, fixed | {name: (here | constants)[name] for name in definition.free})
            if not shaped:
                error = (image if system.is_flow else image - now).mean(-1) - (winding @ self.omega)[:, None]
                return np.asarray(weights * error[rows])
            error = weights[..., None] * (image - ((then - now) / step if system.is_flow else then))[rows]
            return np.asarray(error.transpose(0, 2, 1).reshape(-1, trials.shape[1]))

        return misfit

    def _scaled(self, misfit: Misfit, sizes: Array) -> Misfit:
        """The misfit as a function of the constants over their sizes. A shearless circle's includes its twist."""

        def plain(trials: Array) -> Array:
            return misfit(trials * sizes[:, None])

        def with_twist(trials: Array) -> Array:
            across = 1e-5 * np.eye(len(sizes))[:, :1]  # the action comes first
            return np.vstack([plain(trials), (plain(trials + across) - plain(trials - across)) / 2e-5])

        return with_twist if self.system.definition.shearless else plain


def _mention_others(name: str, taken: float, roots: Array, size: float) -> None:
    """The values are in units of `size`."""
    distinct = roots[abs(roots - taken) > 1e-3 * (1 + abs(taken))]
    others = sorted({float(f"{root * size:.4g}") for root in distinct}, key=abs)
    if others:
        listed = ", ".join(f"{root:g}" for root in others[:3]) + ", ..." * (len(others) > 3)
        log.warning(
            "several tori have this ω. The one at %s = %.4g is taken; for another (%s), write start: {%s: %g}",
            *(name, taken * size, listed, name, others[0]),
        )
