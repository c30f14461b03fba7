"""Keeping the measurements of a system that calls Python, which take thousands of calls.

A measurement is used again only for the same points and parameters, so no result depends on earlier calls. The function
may have changed meanwhile, by a variable that it reads. Some of the calls that the measurement made are therefore
repeated first, and must give the same values to the bit.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from vptori_cli.core.arrays import Array
from vptori_cli.systems.python_functions import CALL_LOG, Call
from vptori_cli.systems.system import System

Result = TypeVar("Result")
LoggedCall = tuple[Call, list[Any], Array]

# The number of calls that are repeated. They are spread evenly through the measurement.
_REPEATED_CALLS = 32
_MAX_MEASUREMENTS = 64

_MEASUREMENTS = OrderedDict[Hashable, tuple[Any, list[LoggedCall]]]()


def remembered(
    what: Hashable, system: System, parameters: Array, points: Array, measure: Callable[[], Result]
) -> Result:
    """Return `measure()`, which must not depend on the system's units, or its result from an earlier call.

    Parameters
    ----------
    what
        The name of the measurement, with any further arguments.
    system, parameters, points
        The system, with the parameters (parameters, m) and the points (n, m) at which it is measured.
    measure
        The measurement.
    """
    if system.compiled:
        return measure()
    scaled_units = system.to_scaled_parameter_vectors(np.ones((len(parameters), 1)))
    where = system.to_user(points).tobytes(), (parameters / scaled_units).tobytes()
    key = what, system.definition, system.chain, where
    result, calls = _MEASUREMENTS.pop(key, (None, []))
    with np.errstate(all="ignore"):
        is_valid = calls and all(np.array_equal(call(*inputs), rows, equal_nan=True) for call, inputs, rows in calls)
    if not is_valid:
        log: list[LoggedCall] = []
        token = CALL_LOG.set(log)
        try:
            result = measure()
        finally:
            CALL_LOG.reset(token)
        calls = log[:: len(log) // _REPEATED_CALLS + 1]
        if (outer := CALL_LOG.get()) is not None:
            outer += log
    _MEASUREMENTS[key] = result, calls
    if len(_MEASUREMENTS) > _MAX_MEASUREMENTS:
        _MEASUREMENTS.popitem(last=False)
    return result  # type: ignore[no-any-return]
