"""Maps of three variables with their inverses, and two estimates of a turnstile that share no code with vptori."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

TURN = 2 * np.pi
GAMMA = (5**0.5 - 1) / 2
Step = Callable[[Any], Any]


@dataclass(frozen=True)
class Passage:
    """The way along a separatrix.

    `progress` is about 0 at its start and 1 at its end. The box must hold every point of the lobes that crosses
    progress = 1/2 in one step, and no point of another separatrix that crosses it in the same direction. An orbit has
    passed an end if it goes `beyond` further, and has turned back if it returns `back` past the middle.
    """

    forward: Step
    backward: Step
    progress: Step
    lows: Sequence[float]
    highs: Sequence[float]
    beyond: float = 0.4
    back: float = 0.1


def counted_volume(passage: Passage, log_count: int = 21, steps: int = 600) -> tuple[float, float]:
    """Return the volume that leaves in one step, and its standard error, from 2**log_count points of the box.

    The orbits that leave are those that turn back at the start in the past, and pass the end in the future. Their
    crossings of progress = 1/2 are counted with their signs.
    """
    points = qmc.scale(qmc.Sobol(3, seed=0).random_base2(log_count), passage.lows, passage.highs).T
    signs = (passage.progress(passage.forward(points)) > 0.5) * 1.0 - (passage.progress(points) > 0.5)
    points, signs = points[:, signs != 0], signs[signs != 0]

    def passes(step: Step, sense: int, starts: Any) -> Any:
        result = np.full(starts.shape[1], False)
        alive = np.arange(starts.shape[1])
        for _ in range(steps):
            starts = step(starts)
            ahead = sense * (passage.progress(starts) - 0.5)
            result[alive[ahead > 0.5 + passage.beyond]] = True
            goes_on = (ahead > -passage.back) & (ahead <= 0.5 + passage.beyond)
            starts, alive = starts[:, goes_on], alive[goes_on]
        return result

    leaves = passes(passage.forward, 1, points)
    counted = signs[leaves][~passes(passage.backward, -1, points[:, leaves])]
    each = np.prod(np.subtract(passage.highs, passage.lows)) / 2**log_count
    return float(counted.sum() * each), float(np.sqrt(len(counted)) * each)


def standard_steps(eps: float, delta: float, b: float = 1, c: float = 1) -> tuple[Step, Step]:
    """Return the standard volume-preserving map, less one turn of x₁, and its inverse."""

    def force(x: Any, y: Any) -> Any:
        return eps * (np.sin(TURN * x) + b * np.sin(TURN * y) + c * np.sin(TURN * (x - y)))

    def forward(p: Any) -> Any:
        z = p[2] - force(p[0], p[1])
        return np.array([p[0] + z + GAMMA - 1, p[1] + 2 * z**2 - delta, z])

    def backward(p: Any) -> Any:
        x, y = p[0] - p[2] - GAMMA + 1, p[1] - 2 * p[2] ** 2 + delta
        return np.array([x, y, p[2] + force(x, y)])

    return forward, backward


def lower_side(eps: float, delta: float, b: float = 1, c: float = 1) -> Passage:
    """Return the lower separatrix of the standard map's resonance (1, 0, 1), which runs from x₁ = 1/2 to −1/2."""
    return Passage(*standard_steps(eps, delta, b, c), lambda p: 0.5 - p[0], (0, 0, 0.05), (0.35, 1, 0.39))


def bubble(eps: float, mu: float, b: float = 0.5, c: float = 0.5, reach: Sequence[float] = (0.5, 1, 1.5)) -> Passage:
    """Return the outer separatrix of the quadratic map's bubble. x − z/μ is the slow variable."""

    def kick(x: Any, y: Any) -> Any:
        return -eps + mu * y + x**2 + b * x * y + c * y**2

    def forward(p: Any) -> Any:
        z = p[2] + kick(p[0], p[1])
        return np.array([p[0] + p[1], p[1] + z, z])

    def backward(p: Any) -> Any:
        y = p[1] - p[2]
        return np.array([p[0] - y, y, p[2] - kick(p[0] - y, y)])

    return Passage(forward, backward, lambda p: 0.5 + (p[0] - p[2] / mu) / (2 * eps**0.5), -np.array(reach), reach, 3.0)


def standard_zone(
    resonance: tuple[int, int, int], saddle: float, actions: tuple[float, float], sense: int, **values: float
) -> Passage:
    """Return a separatrix of the resonance (2, 0, 1) or (2, 1, 1) of the standard map, in the variables (ψ, t, z).

    ψ is the resonant angle, which is near `saddle` on a hyperbolic circle. One step is one period of that circle.
    """
    period = 1 if resonance[1] else 2
    matrix = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1]] if period == 2 else [[2, 1, 0], [1, 0, 0], [0, 0, 1]])

    def in_zone(step: Step, sign: int) -> Step:
        def stepped(p: Any) -> Any:
            p = np.linalg.inv(matrix) @ p
            for _ in range(period):
                p = step(p)
            return matrix @ p + sign * np.array([[1], [0], [0]])

        return stepped

    forward, backward = standard_steps(**values)
    middle = saddle + sense / (2 * period)
    ends = sorted([middle, middle - sense * 0.3 / period])
    lows, highs = (ends[0], 0, actions[0]), (ends[1], 1, actions[1])
    return Passage(in_zone(forward, 1), in_zone(backward, -1), lambda p: sense * period * (p[0] - saddle), lows, highs)


def abc_zone(a: float, b: float, c: float) -> Passage:
    """Return the upper separatrix of the ABC map's resonance (1, 0, 0), which runs from x = −1/4 to 3/4."""

    def shear(p: Any, row: int, sign: int) -> Any:
        sine, cosine = ((a, c), (b, a), (c, b))[row]
        p = p.copy()
        p[row] += sign * (sine * np.sin(TURN * p[row - 1]) + cosine * np.cos(TURN * p[row - 2])) / TURN
        return p

    return Passage(
        lambda p: shear(shear(shear(p, 0, 1), 1, 1), 2, 1),
        lambda p: shear(shear(shear(p, 2, -1), 1, -1), 0, -1),
        lambda p: p[0] + 0.25,
        (-0.15, 0, 0),
        (0.25, 1, 0.3),
    )


def sheared_vortex(h: float, strain: float) -> Passage:
    """Return a map with real multipliers: a splitting of Hill's vortex in a steady strain, with the time step h.

    Its saddles are near z = ±1. The parts are a stretching in x and y, and shears in z that depend on x and y.
    """

    def stretch(p: Any, time: float) -> Any:
        factor = np.maximum(np.cosh(time) + p[2] * np.sinh(time), 1e-9)  # Far outside, z would blow up.
        z = (p[2] * np.cosh(time) + np.sinh(time)) / factor
        return np.array([p[0] * factor * np.exp(strain * time), p[1] * factor * np.exp(-strain * time), z])

    def shear(p: Any, time: float) -> Any:
        return np.array([p[0], p[1], p[2] - 2 * time * (p[0] ** 2 + p[1] ** 2)])

    return Passage(
        lambda p: stretch(shear(stretch(p, h / 2), h), h / 2),
        lambda p: stretch(shear(stretch(p, -h / 2), -h), -h / 2),
        lambda p: (1 - p[2]) / 2,
        (-2, -2, 0),
        (2, 2, 1),
        back=0.01,
    )


def hill(swirl: float, frequency: float) -> dict[str, Any]:
    """Return the spec of Hill's vortex with swirl, in a strain that oscillates."""
    strain = f"eps*cos({frequency}*t)"
    equations = {"x'": f"x*z - w*y + {strain}*x", "y'": f"y*z + w*x - {strain}*y", "z'": "1 - 2*(x^2 + y^2) - z^2"}
    time = {"t": f"2*pi/{frequency}"}
    return {"flow": {"variables": ["x", "y", "z"], "time": time, "parameters": {"w": swirl}, "equations": equations}}


def melnikov_volume(swirl: float, frequency: float) -> float:
    """Return the volume of that vortex's turnstile for ε → 0, divided by ε.

    On the unit sphere r = sech s, and the strain carries the flux ε sech⁴s cos 2θ cos Ωt through ds dθ. Its integral
    along the orbits is Melnikov's function M(θ, t), and the volume is half the integral of |M| over θ and one period.
    """

    def transform(k: float) -> float:
        return float(np.pi * k * (k**2 + 4) / (6 * np.sinh(np.pi * k / 2)))

    first, second = np.meshgrid(*[TURN * (np.arange(2000) + offset) / 2000 for offset in (0.3, 0.1)])
    values = transform(2 * swirl + frequency) * np.cos(first) + transform(2 * swirl - frequency) * np.cos(second)
    return float(abs(values / 2).mean() * TURN * (TURN / frequency) / 2)


def in_curved_coordinates(step: Step) -> Step:
    """Return a map of two angles and an action z in the variables (x₁ + sin(2πx₂)/10, x₂, log(1 + z)).

    It preserves the density exp of the last variable.
    """

    def curved(p: Any) -> Any:
        x, y, z = step([p[0] - np.sin(TURN * p[1]) / 10, p[1], np.exp(p[2]) - 1])
        return [x + np.sin(TURN * y) / 10 + 1, y, np.log(1 + z)]

    return curved
