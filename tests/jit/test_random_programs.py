"""Compiled loops against the NumPy interpreter, which shares nothing with them but the record."""

import numpy as np
import pytest

from vptori_cli.jit.interpreter import Interpreter
from vptori_cli.jit.loop import Loop
from vptori_cli.jit.program import Program

# Each keeps values of about unit size at that size, with a moderate slope, so that round-off does not grow.
OPERATIONS = [
    lambda apply, a, b: 0.5 * (a + b),
    lambda apply, a, b: 0.5 * (a - b),
    lambda apply, a, b: a * apply("cos", b),
    lambda apply, a, b: a / (1.0 + b * b),
    lambda apply, a, b: apply("sin", a) + 0.3 * apply("sin", b) - 0.3 * apply("sin", a - b),
    lambda apply, a, b: 0.2 * (apply("sin_turns", a) - apply("cos_turns", a + b)),
    lambda apply, a, b: apply("sqrt", 1.0 + apply("fabs", a)) - 1.0,
    lambda apply, a, b: apply("if_positive", a - b, a, b),
    lambda apply, a, b: apply("atan2", a, 2.0 + b * b),
    lambda apply, a, b: apply("tanh", a) * apply("exp", -b * b),
    lambda apply, a, b: apply("erf", a),
]


def random_program(seed):
    def write(program):
        random = np.random.default_rng(seed)

        def grown(values, count):
            values = list(values)
            for _ in range(count):
                a, b = (values[index] for index in random.choice(len(values), 2, replace=False))
                values.append(OPERATIONS[random.integers(len(OPERATIONS))](program.apply, a, b))
            return values

        values = grown([*program.load("x", 3), *program.constants("c", 2)], 15)

        def advance(state, step):
            new = grown([*state, 0.1 * step, values[-1]], 8)[-2:]
            program.scatter("path", 6.0 * program.load("index", 1)[0] + 2.0 * step, np.array(new))
            return new

        last = program.repeat(3.0, values[-2:], advance)
        values = grown([*values, *last], 15)
        program.store("y", np.array([*last, *values[-6:]]))
        program.average(first=values[-1], block=np.reshape(values[-6:], (2, 3)))

    return write


@pytest.mark.parametrize("seed", range(12))
def test_a_random_program(seed):
    random, program = np.random.default_rng(seed), Program()
    points = (1, 7, 40_003)[seed % 3]  # no full vector; one and a remainder; several chunks
    inputs = {"x": random.uniform(-1, 1, (3, points)), "c": random.uniform(-1, 1, 2), "index": np.arange(float(points))}
    random_program(seed)(program)
    results = []
    for run in (Loop(random_program(seed)), Interpreter(program)):
        outputs = {"y": np.empty((8, points)), "path": np.empty((points, 3, 2))}
        results.append(run(points, **inputs, **outputs) | outputs)
    compiled, interpreted = results
    for name, expected in interpreted.items():
        np.testing.assert_allclose(compiled[name], expected, rtol=0, atol=1e-12)
