"""Tracing the functions of a system, and deciding whether the trace can replace them.

The functions are called on a few symbolic points, with symbolic parameters. The trace is accepted only if:

- no value decided a branch, and every point went through the same operations without meeting another point;
- no variable outside the functions changed, no random number was drawn, and a second call gives the same trace;
- the trace agrees with the functions at sample points in the domain, up to round-off.

A map that returns an angle modulo its period is then replaced by its lift, which is the same map without that `%`.
"""

from __future__ import annotations

import logging
import math
import threading
import traceback
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from vptori_cli.core.arrays import Array
from vptori_cli.jit.interpreter import Interpreter
from vptori_cli.jit.program import Program, Term, Value
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.python_functions import call_checked
from vptori_cli.systems.tracing.arrays import has_symbols, symbolic
from vptori_cli.systems.tracing.surroundings import Change, Surroundings
from vptori_cli.systems.tracing.symbols import (
    CURRENT,
    Complex,
    Symbol,
    Tracing,
    UntraceableError,
    refuse,
)
from vptori_cli.systems.tracing.trace import Trace

log = logging.getLogger(__name__)

# The most operations of a trace. This bounds the time for compiling, and a step of a flow has 12 copies of them.
_MAX_OPERATIONS = {"map": 4000, "flow": 1000}
# The numbers of symbolic points and of sample points. They differ, which exposes a function that uses their number.
_SYMBOLIC_POINTS = 5
_SAMPLES = 32
# A variable without bounds is sampled at sizes within this many powers of 10 from 1.
_DECADES = 2
# A trace may differ from its function by this fraction of the values, plus the effect of changing the inputs by it.
_TOLERANCE = 1e-12
# A `%` of an angle is sought at most this deep in a sum.
_MAX_LIFT_DEPTH = 8
# The line at which a trace failed is the last one outside these folders.
_NOT_THE_USERS = tuple(str(Path(file).parent) for file in (np.__file__, scipy.__file__, Path(__file__).parent))

# The stand-ins of one trace must be removed before another looks at the same variables.
_TRACING = threading.RLock()


def traced(definition: Definition) -> Definition:
    """Return the definition of a system of Python functions, with a trace of what the functions do now.

    It is the same object if its trace is still right. If there can be no trace, the reason is logged.
    """
    supplied = definition.supplied
    assert supplied
    trace = None
    try:
        with _TRACING, np.errstate(all="ignore"):
            trace = _checked_trace(definition)
    except Exception as error:  # A fault of the function's own is raised again when the function is used.
        log.warning("%s is not compiled, and will be slow, because %s", definition.name, _describe(error))
    return definition if trace == supplied.trace else replace(definition, supplied=replace(supplied, trace=trace))


def _checked_trace(definition: Definition) -> Trace:
    assert definition.supplied
    exact, lifted, changes = _trace_once(definition)
    if changes and not has_symbols([each.values for each in changes]):
        _values(definition, _samples(definition)[0])  # The first call may only have set up some constants.
        exact, lifted, changes = _trace_once(definition)
    if changes:
        refuse(f"it keeps state in `{changes[0].name}`")
    if len(exact.steps) > (most := _MAX_OPERATIONS[definition.kind]):
        refuse(f"it has {len(exact.steps)} operations for each point, and at most {most} are compiled")
    _compare(definition, exact)
    if lifted != definition.supplied.trace and _trace_once(definition)[0] != exact:
        refuse("it computes something else at each call")
    return lifted


def _trace_once(definition: Definition) -> tuple[Trace, Trace, list[Change]]:
    """Return the trace, the trace of the lift, and the changes that the functions made to their surroundings."""
    supplied = definition.supplied
    assert supplied and supplied.function
    n = len(definition.variables)
    tracing = Tracing(
        _SYMBOLIC_POINTS + 2 * (n == _SYMBOLIC_POINTS)
    )  # A square array could be taken for its transpose.
    inputs = list(tracing.program.load("inputs", n + len(definition.parameter_names)))
    points = symbolic(np.array([[Symbol(x, point) for point in range(tracing.count)] for x in inputs[:n]], object))
    parameters = _own_parameters(definition, [Symbol(x, None) for x in inputs[n:]])

    surroundings = Surroundings([supplied.function, supplied.density])
    token = CURRENT.set(tracing)
    try:
        with surroundings.with_stand_ins():
            rows = list(supplied.function(points.copy(), dict(parameters)))
            rows += [supplied.density(points.copy(), dict(parameters))] if supplied.density else []
    finally:
        CURRENT.reset(token)
        changes = surroundings.undo_changes()
        if tracing.refusals:
            raise tracing.refusals[0]
    if surroundings.has_drawn_random_numbers():
        refuse("it uses random numbers")
    if len(rows) != len(definition.own_variables) + bool(supplied.density):
        refuse("its result has the wrong shape")
    outputs = [_common_term(row, tracing.count) for row in rows]
    return Trace.of(inputs, outputs), Trace.of(inputs, _lifted(definition, inputs, outputs)), changes


def _own_parameters(definition: Definition, values: list[Any]) -> dict[str, Any]:
    pairs = zip(definition.parameter_names, values, strict=True)
    return {name: value for name, value in pairs if name not in definition.added}


def _common_term(row: Any, count: int) -> Term:
    """Return the value that a row of the result has at every point."""
    row = np.asarray(row, object)
    if row.shape not in ((), (count,)):
        refuse("its result has the wrong shape")
    terms = set[Term]()
    for point, entry in enumerate(np.broadcast_to(row, count)):
        if isinstance(entry, Complex | complex):
            refuse("its result is complex")
        if isinstance(entry, Symbol) and entry.point not in (None, point):
            refuse("its result at one point depends on another point")
        terms.add(entry.value if isinstance(entry, Symbol) else math.nan if math.isnan(entry) else float(entry))
    if len(terms) > 1:
        refuse("it does not treat every point alike")
    return terms.pop()


def _lifted(definition: Definition, inputs: list[Value], outputs: list[Term]) -> list[Term]:
    """Remove each `% period` of an angle from the images of the angles of a map."""
    angles = {inputs[definition.variables.index(name)] for name in definition.angles}

    def lift(term: Term, depth: int) -> tuple[Term, set[Value], set[Value]]:
        """Return a sum without its `%`, the angles among its terms, and those of them that were under a `%`."""
        if not isinstance(term, Value) or not depth or term.operation not in ("+", "-", "mod"):
            return term, angles & {term}, set()
        (a, in_a, reduced_a), (b, in_b, reduced_b) = (lift(each, depth - 1) for each in term.operands)
        if term.operation != "mod":
            return term.program.apply(term.operation, a, b), in_a | in_b, reduced_a | reduced_b
        return (a, in_a, in_a) if in_a and b == definition.period else (term, set(), set())

    outputs = list(outputs)
    for row, x in enumerate(inputs):
        if definition.kind == "map" and x in angles:
            image, _, reduced = lift(outputs[row], _MAX_LIFT_DEPTH)
            outputs[row] = image if x in reduced else outputs[row]
    return outputs


def _samples(definition: Definition) -> list[Array]:
    """Return two tables of inputs (variables and parameters, m): with the system's own parameters, and with others."""
    rng = np.random.default_rng(0)
    shape = (len(definition.variables), _SAMPLES)
    sizes = 10 ** (_DECADES * rng.uniform(-1, 1, _SAMPLES)) * rng.uniform(0.2, 1, shape)
    points = sizes * np.where(np.arange(_SAMPLES) % 2, rng.choice([-1.0, 1.0], shape), 1.0)
    bounds = {each.name: (each.lower, each.upper) for each in definition.bounds}
    for row, (name, period) in enumerate(zip(definition.variables, definition.periods, strict=True)):
        lower, upper = bounds.get(name, (0.0, period) if period else (-math.inf, math.inf))
        if math.isfinite(upper - lower):
            points[row] = rng.uniform(lower, upper, _SAMPLES)
        elif name in bounds:
            points[row] = lower + sizes[row] if math.isfinite(lower) else upper - sizes[row]
    own = np.array(list(definition.parameter_values(definition.origin or 0.0).values()))
    others = np.where(own == 0, 0.1, own) * rng.uniform(0.7, 0.9, len(own))
    return [np.vstack([points, np.tile(values[:, None], _SAMPLES)]) for values in (own, others)]


def _values(definition: Definition, inputs: Array) -> Array:
    """Return the values of the functions themselves, for one table of `_samples`."""
    supplied = definition.supplied
    assert supplied
    n = len(definition.variables)
    parameters = _own_parameters(definition, inputs[n:, 0].tolist())
    shape = (len(definition.own_variables), _SAMPLES)
    rows = [call_checked("function", supplied.function, inputs[:n].copy(), parameters, shape)]
    if supplied.density:
        rows.append(call_checked("density", supplied.density, inputs[:n].copy(), parameters, shape[1:]))
    return np.vstack(rows)


def _compare(definition: Definition, trace: Trace) -> None:
    """Refuse a trace that differs from the functions at the sample points."""
    tables = _samples(definition)
    samples = np.hstack(tables)
    expected = np.hstack([_values(definition, table) for table in tables])
    # Each input is also moved by itself, which shows how far round-off can be amplified.
    factors = 1 + _TOLERANCE * np.eye(len(samples), len(samples) + 1, 1)
    inputs = samples[:, None] * factors[..., None]
    results = np.empty((len(expected), *inputs.shape[1:]))
    _interpreter(trace, len(inputs))(inputs[0].size, inputs=inputs, results=results)
    found = results[:, 0]
    sizes = np.nan_to_num(abs(expected), posinf=0)
    allowed = _TOLERANCE * (sizes + np.median(sizes, 1)[:, None]) + np.nansum(abs(results - found[:, None]), 1)
    if not np.where(np.isfinite(expected), abs(found - expected) <= allowed, ~np.isfinite(found)).all():
        refuse("it gives other values for numbers than for symbols")


@lru_cache(maxsize=8)
def _interpreter(trace: Trace, input_count: int) -> Interpreter:
    program = Program()
    program.store("results", np.array(trace.record(program, list(program.load("inputs", input_count))), object))
    return Interpreter(program)


def _describe(error: Exception) -> str:
    """Say in one line what ended a trace, and where."""
    reason = str(error).strip().partition("\n")[0]
    if not isinstance(error, UntraceableError):
        reason = f"a trial call raised {type(error).__name__}: {reason[:200]}"
    frames = [
        each for each in traceback.extract_tb(error.__traceback__) if not each.filename.startswith(_NOT_THE_USERS)
    ]
    return f"{reason} (line {frames[-1].lineno} of {Path(frames[-1].filename).name})" if frames else reason
