"""A guess at the first torus: the `start` formulas, and Ω = ω solved for whatever they leave open."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vptori_cli.errors import InputError
from vptori_cli.fourier.grid import Array, Grid
from vptori_cli.fourier.spectra import Spectra
from vptori_cli.fourier.torus import Torus
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.native.functions import array_function
from vptori_cli.solver.faults import undefined_place
from vptori_cli.systems.formula import Library
from vptori_cli.systems.system import System

log = logging.getLogger(__name__)

_ARRAY_FUNCTIONS = Library(array_function)

_STARTS = 40
_ROOT_STEPS = 60
# After this many, the search ends once half of the starts have settled.
_ENOUGH_STEPS = 8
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
        periodic = (points - winding @ theta).reshape(system.n, *grid.shape)
        spectra.add(periodic, here, 0.0, 1e-15 * max(1.0, abs(points).max()))
        return Torus(self.eps, self.omega, flat.parameters, winding, *spectra.series(here))

    def _formulas(self, theta: Array) -> dict[str, Array]:
        """The value at θ of everything that has a formula or is an angle."""
        definition = self.system.definition
        fixed = definition.parameter_values(self.eps)
        known: dict[str, Array] = {name: np.array(v) for name, v in fixed.items() if name not in definition.free}
        for word, vector in (("theta", theta), ("omega", self.omega)):
            known |= {word: vector[0]} | {f"{word}{i + 1}": value for i, value in enumerate(vector)}
        values = {name: definition.period * row for name, row in zip(definition.angles, theta, strict=False)}
        if definition.forcing:
            values[definition.variables[-1]] = definition.forcing * theta[-1]
        for line in definition.start:
            with np.errstate(all="ignore"):
                values[line.name] = np.asarray(line.formula.evaluate(values | known, _ARRAY_FUNCTIONS))
            if not np.isfinite(values[line.name]).all():
                raise InputError("this guess has no finite value for this ω", line.key)
        return values

    def _winding(self) -> Array:
        definition, d = self.system.definition, self.system.d
        values = self._formulas(np.column_stack([np.zeros(d), np.eye(d)]) + 0.123)
        rows = np.array([np.broadcast_to(values.get(name, 0.0), d + 1) for name in definition.variables])
        periods = np.where(self.system.is_angle, self.system.periods, definition.period)[:, None]
        turns = (rows[:, 1:] - rows[:, :1]) / periods
        whole = np.rint(turns) * self.system.is_angle[:, None]
        for name, mismatch in zip(definition.variables, abs(turns - whole).max(1), strict=True):
            if mismatch > 1e-9:
                cause = "an angle may gain whole periods over a turn of each theta, and any other variable nothing"
                raise InputError(f"the guess for '{name}' does not close up: {cause}", ("start", name))
        return np.asarray(periods * whole + 0.0)

    def _constants(self) -> dict[str, Array]:
        """Solve Ω = ω for the variables and free parameters that don't depend on θ."""
        system, definition = self.system, self.system.definition
        theta = (np.indices((_AVERAGED,) * system.d).reshape(system.d, -1) + 0.3) / _AVERAGED
        given = self._formulas(theta)
        shaped = any(given[line.name].ndim and line.name not in definition.angles for line in definition.start)
        names = [
            name
            for name in (*definition.variables, *definition.free)
            if name not in given or not (shaped or given[name].ndim)
        ]
        if not names:
            return {}
        misfit = self._misfit(theta, names, averaged=not shaped)
        random = np.random.default_rng(1)
        starts = random.normal(size=(len(names), _STARTS)) * np.geomspace(0.1, 10, _STARTS)
        if all(name in given for name in names):
            starts[:, 0] = [given[name] for name in names]
        else:
            starts[:] = [
                given.get(name, 0) + (name not in given) * row for name, row in zip(names, starts, strict=True)
            ]
        for name, value in definition.added.items():
            # Only a steady flow's time scale is in doubt, and it may as well be positive.
            row = starts[names.index(name)]
            row[:] = abs(row) if name == definition.time_scale and not definition.forcing else value
        roots, sizes, regular = _least_squares(misfit, starts)
        good = sizes <= max(_ROOT_TOLERANCE, 1.001 * sizes.min() if shaped else 0.0)
        if not np.isfinite(sizes).any():
            tried = dict(zip(names, starts[:, 0], strict=True)) | given
            point = np.array([np.ravel(tried[name])[0] for name in definition.variables])
            values = definition.parameter_values(self.eps, [1.0] * system.free_count)
            if place := undefined_place(system, point[:, None], values):
                raise InputError(f"{place}, and no guess at the first torus avoids that", ("equations",))
        if not good.any():
            if np.isfinite(sizes).any() and not regular:
                raise InputError(DEGENERATE, ("free",))
            raise InputError(
                f"found no torus with this ω at {definition.continued} = {self.eps:g}: Ω = ω has no solution for "
                f"{', '.join(names)} from {_STARTS} starts; if there is one, give a guess under `start`",
                ("start",),
            )
        # Of several roots: the one the user guessed, or else the nearest to the origin, action first.
        order = np.lexsort(np.vstack([-roots[::-1], abs(roots[::-1])]).round(7))
        best = 0 if good[0] and names[0] in given else order[good[order]][0]
        if names[0] not in given and not shaped:
            _mention_others(names[0], roots[0, best], roots[0, good])
        return dict(zip(names, roots[:, best], strict=True))

    def _misfit(self, theta: Array, names: list[str], averaged: bool) -> Callable[[Array], Array]:
        """The invariance error as a function of the constants `names`, for many trials at once."""
        system, definition = self.system, self.system.definition
        step = 1e-6 if system.is_flow else 1.0
        here, ahead = self._formulas(theta), self._formulas(theta + step * self.omega[:, None])
        fixed = definition.parameter_values(self.eps)
        winding = self._winding()

        def misfit(trials: Array) -> Array:
            constants = dict(zip(names, trials[:, :, None], strict=True))
            now, then = (
                np.array(
                    np.broadcast_arrays(*((values | constants)[v] for v in definition.variables), trials[0, :, None])
                )[:-1]
                for values in (here, ahead)
            )
            image = system(now, fixed | {name: (here | constants)[name] for name in definition.free})
            if averaged:
                error = (image if system.is_flow else image - now).mean(-1) - (winding @ self.omega)[:, None]
                return np.asarray(error[winding.any(1)] if winding.any() else error)
            error = image - ((then - now) / step if system.is_flow else then)
            return np.asarray(error.transpose(0, 2, 1).reshape(-1, trials.shape[1]))

        def with_twist(trials: Array) -> Array:
            across = 1e-5 * np.eye(len(names))[:, :1]  # the action comes first
            return np.vstack([misfit(trials), (misfit(trials + across) - misfit(trials - across)) / 2e-5])

        return with_twist if definition.shearless else misfit


def _mention_others(name: str, taken: float, roots: Array) -> None:
    others = sorted({float(f"{root:.4g}") for root in roots if abs(root - taken) > 1e-3 * (1 + abs(taken))}, key=abs)
    if others:
        listed = ", ".join(f"{root:g}" for root in others[:3]) + ", ..." * (len(others) > 3)
        log.warning(
            "several tori have this ω. The one at %s = %.4g is taken; for another (%s), write start: {%s: %g}",
            *(name, taken, listed, name, others[0]),
        )


def _least_squares(misfit: Callable[[Array], Array], starts: Array) -> tuple[Array, Array, bool]:
    """Damped Gauss-Newton from each column of `starts`: the ends, their misfits, and whether any start had full rank.

    SciPy's solver would take longer to import than a short run takes in all.
    """
    x, regular = starts.copy(), False
    damping = np.ones(x.shape[1])

    def size(errors: Array) -> Array:
        return np.asarray(np.nan_to_num(abs(errors).max(0), nan=math.inf, posinf=math.inf))

    with np.errstate(all="ignore"):  # many starts lie outside the formulas' domain
        errors = misfit(x)
        for count in range(_ROOT_STEPS):
            steps = 1e-7 * (1 + abs(x))
            slopes = (
                np.array([(misfit(x + steps * unit[:, None]) - errors) for unit in np.eye(len(x))]) / steps[:, None]
            )
            slopes = np.nan_to_num(slopes.T, posinf=0, neginf=0)
            regular = regular or (not count and bool((np.linalg.matrix_rank(slopes, rtol=1e-6) == len(x)).any()))
            move = np.linalg.pinv(slopes, rtol=1e-7) @ np.nan_to_num(errors.T, posinf=0, neginf=0)[..., None]
            trial = x - damping * move[..., 0].T
            new = misfit(trial)
            better = np.linalg.norm(new, axis=0) < np.linalg.norm(errors, axis=0)
            x[:, better], errors[:, better] = trial[:, better], new[:, better]
            damping = np.where(better, np.minimum(1, 2 * damping), damping / 4)
            if ((size(errors) < 1e-15) | (damping < 1e-5)).mean() >= (1 if count < _ENOUGH_STEPS else 0.5):
                break
    return x, size(errors), regular
