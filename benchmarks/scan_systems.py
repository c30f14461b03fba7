"""The systems and lines of the benchmark of scans. The formulas are valid both in a spec and in C."""

from __future__ import annotations

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Case:
    """A system, and a line (name, first, last, count) of initial conditions through the point `base`.

    `formulas` holds definitions and equations, separated by semicolons. Angles have the period 2π, and so does the time
    t of a forced flow. `sample` is the time between the reference's points of a flow, and is 0 for a map. `conserved`
    is a formula and its level.
    """

    name: str
    formulas: str
    line: tuple[str, float, float, int]
    base: dict[str, float] = field(default_factory=dict)
    angles: tuple[str, ...] = ()
    sample: float = 0.0
    forced: bool = False
    conserved: tuple[str, float] | None = None


TURN = 2 * math.pi

# The classification was developed with these systems.
DEVELOPMENT = [
    Case("Chirikov, K = 0.97, sticky", "p' = p + 0.97*sin(x); x' = x + p'", ("p", 0.01, 3.1, 250), {"x": 2.0}, ("x",)),
    Case(
        "Hénon's map",
        "u = p - q*q; q' = q*cos(1.33) - u*sin(1.33); p' = q*sin(1.33) + u*cos(1.33)",
        ("q", 0.01, 0.85, 200),
    ),
    Case(
        "RF bucket, tune 0.001",
        "d' = d - 0.002*(sin(x + 0.4) - sin(0.4)); x' = x + 0.02*d'",
        ("d", 0.002, 0.43, 100),
        angles=("x",),
    ),
    Case(
        "two angles and one action",
        "z' = z - 0.01*(sin(x) + sin(y) + sin(x - y)); x' = x + 2*pi*(z' + 0.618); y' = y + 2*pi*(2*z'*z' - 0.3)",
        ("z", -0.45, 0.45, 150),
        angles=("x", "y"),
    ),
    Case(
        "quadratic map, slow second frequency",
        "z' = z - 0.05 - 2.4*y + x*x + 0.5*x*y + 0.5*y*y; x' = x + y; y' = y + z'",
        ("y", 0.1, 0.45, 100),
    ),
    Case(
        "accelerator map in four dimensions",
        "a = 2*pi*0.31; b = 2*pi*0.32; k = u + x*x - y*y; l = v - 2*x*y; x' = x*cos(a) + k*sin(a);"
        "u' = k*cos(a) - x*sin(a); y' = y*cos(b) + l*sin(b); v' = l*cos(b) - y*sin(b)",
        ("x", 0.01, 0.3, 100),
        {"y": 0.08},
    ),
    Case(
        "two waves",
        "x' = p; p' = 0.02*(sin(x) + sin(x - t))",
        ("p", 0.02, 0.98, 80),
        angles=("x",),
        sample=TURN / 8,
        forced=True,
    ),
    Case(
        "helical axis with islands",
        "u = x - cos(t); v = y - sin(t); w = 0.26 + 0.3*(u*u + v*v);"
        "x' = -sin(t) - w*v; y' = cos(t) + w*u + 0.1*u*u*cos(t)",
        ("x", 1.01, 1.9, 80),
        sample=TURN / 8,
        forced=True,
    ),
    Case(
        "Hénon–Heiles, E = 1/8",
        "x' = u; y' = v; v' = -y - x*x + y*y; u' = -x - 2*x*y",
        ("y", -0.4, 0.6, 80),
        {"x": 0, "v": 0},
        sample=0.5,
        conserved=("(u*u + v*v + x*x + y*y)/2 + x*x*y - y*y*y/3", 0.125),
    ),
    Case(
        "three bodies, close encounters",
        "a = x + 0.001; b = x - 0.999; r = a*a + y*y; s = b*b + y*y; g = 0.999/(r*sqrt(r)); h = 0.001/(s*sqrt(s));"
        "x' = u; y' = v; u' = 2*v + x - g*a - h*b; v' = y - 2*u - (g + h)*y",
        ("x", 0.3, 0.8, 40),
        {"y": 0, "u": 0},
        sample=0.25,
        conserved=("x*x + y*y + 1.998/sqrt(r) + 0.002/sqrt(s) - u*u - v*v", 3.1),
    ),
    Case(
        "Kepler, eccentricity up to 0.99",
        "r = x*x + y*y; g = 1/(r*sqrt(r)); x' = u; y' = v; u' = -g*x; v' = -g*y",
        ("x", 1.05, 1.99, 20),
        {"y": 0, "u": 0},
        sample=0.5,
        conserved=("(u*u + v*v)/2 - 1/sqrt(r)", -0.5),
    ),
]

# These systems were chosen after a first version was finished. They led to two corrections: a symplectic map with
# two angles now uses their mean speeds, and a forced flow's islands of period 1 are recognized.
DEVELOPMENT += [
    Case(
        "nontwist map",
        "y' = y - 0.35*sin(x); x' = x + 2*pi*0.615*(1 - y'*y')",
        ("y", -0.7, 0.7, 170),
        {"x": 1.0},
        ("x",),
    ),
    Case("perturbed McMillan map", "q' = p; p' = -q + 2.6*p/(1 + p*p) + 0.1*p", ("q", 0.02, 3.0, 160), {"p": 0.8}),
    Case(
        "Froeschlé's map",
        "c = 0.02*sin(x + y); u' = u + 0.3*sin(x) + c; v' = v + 0.2*sin(y) + c; x' = x + u'; y' = y + v'",
        ("u", 0.1, 3.0, 130),
        {"x": 3.0, "v": 1.7},
        ("x", "y"),
    ),
    Case(
        "ABC map",
        "x' = x + 0.3*sin(z) + 0.05*cos(y); y' = y + 0.08*sin(x') + 0.3*cos(z); z' = z + 0.05*sin(y') + 0.08*cos(x')",
        ("z", 0.02, 3.1, 150),
        {"x": 0.3, "y": 1.1},
        ("x", "y", "z"),
    ),
    Case(
        "ABC flow",
        "x' = sin(z) + 0.577*cos(y); y' = 0.816*sin(x) + cos(z); z' = 0.577*sin(y) + 0.816*cos(x)",
        ("z", 0.02, 3.1, 70),
        {"x": 1.5, "y": 0.1},
        ("x", "y", "z"),
        sample=0.5,
    ),
    Case(
        "forced Duffing oscillator, two centres",
        "x' = p; p' = x - x*x*x + 0.02*cos(t)",
        ("x", 0.3, 2.2, 80),
        sample=TURN / 16,
        forced=True,
    ),
    Case(
        "logarithmic galaxy with a small core",
        "s = 0.02 + x*x + y*y/0.64; x' = u; u' = -x/s; y' = v; v' = -y/(0.64*s)",
        ("x", 0.02, 0.95, 70),
        {"y": 0, "u": 0.1},
        sample=0.125,
        conserved=("(u*u + v*v)/2 + log(s)/2", 0.0),
    ),
]

# These systems were chosen after the classification was finished, and led to one change: the error of ω counts
# resonances that the orbit is too short to resolve.
HELD_OUT = [
    Case("Harper's map", "p' = p + 0.9*sin(x); x' = x - 1.1*sin(p')", ("p", 0.02, 3.1, 200), {"x": 0.4}, ("x", "p")),
    Case(
        "twist map with two harmonics",
        "p' = p + 0.5*sin(x) + 0.3*sin(2*x + 1); x' = x + p'",
        ("p", 0.01, 6.2, 220),
        {"x": 1.0},
        ("x",),
    ),
    Case(
        "octupole near the quarter resonance",
        "k = p + q*q*q; q' = q*cos(1.62) + k*sin(1.62); p' = k*cos(1.62) - q*sin(1.62)",
        ("q", 0.005, 0.8, 200),
        {"p": 0.03},
    ),
    Case(
        "coupled rotors, slow second angle",
        "c = 0.003*sin(x - y); u' = u + 0.5*sin(x) + c; v' = v - c; x' = x + u'; y' = y + 0.1*v'",
        ("u", 0.2, 3.0, 170),
        {"x": 1.0, "v": 0.4},
        ("x", "y"),
    ),
    Case(
        "rotating ellipse on a helical axis",
        "u = x - 0.5*cos(t); v = y + 0.5*sin(t); w = 0.3 + 0.2*(u*u + v*v);"
        "x' = -0.5*sin(t) + w*v + 0.1*(u*sin(t) - v*cos(t));"
        "y' = -0.5*cos(t) - w*u - 0.1*(u*cos(t) + v*sin(t)) + 0.03*u*u*sin(2*t)",
        ("x", 0.51, 2.3, 100),
        sample=TURN / 16,
        forced=True,
    ),
    Case(
        "parametric pendulum",
        "x' = p; p' = -(0.1 + 0.02*cos(t))*sin(x)",
        ("p", 0.02, 1.4, 80),
        angles=("x",),
        sample=TURN / 8,
        forced=True,
    ),
    Case(
        "softened Kepler in a uniform field, close encounters",
        "r = x*x + y*y + 0.0004; g = 1/(r*sqrt(r)); x' = u; y' = v; u' = 0.01 - g*x; v' = -g*y",
        ("x", 0.4, 1.6, 16),
        {"y": 0, "u": 0},
        sample=0.25,
        conserved=("(u*u + v*v)/2 - 1/sqrt(r) - 0.01*x", -0.5),
    ),
    Case(
        "quartic oscillators",
        "x' = u; u' = -x - x*x*x - 2*x*y*y; y' = v; v' = -1.7*y - 2*x*x*y",
        ("x", 0.03, 1.3, 70),
        {"y": 0, "u": 0},
        sample=0.25,
        conserved=("(u*u + v*v + x*x + 1.7*y*y)/2 + x*x*x*x/4 + x*x*y*y", 2.0),
    ),
    Case(
        "double gyre",
        "s = 0.03*sin(t); g = pi*(s*x*x + (1 - 2*s)*x); x' = -0.5*sin(g)*cos(pi*y);"
        "y' = 0.5*cos(g)*sin(pi*y)*(2*s*x + 1 - 2*s)",
        ("x", 0.05, 1.95, 60),
        {"y": 0.45},
        sample=TURN / 16,
        forced=True,
    ),
]
