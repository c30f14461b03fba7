"""Building a system from a name, a file, formulas or a Python function."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

from vptori_cli.api.arguments import file_of_system
from vptori_cli.api.function_system import FunctionSystem
from vptori_cli.core.arrays import Array
from vptori_cli.core.errors import InputError, at_key, excerpt
from vptori_cli.runs.spec.document import Document
from vptori_cli.runs.spec.models import EpsilonSpec, FieldSpec, OmegaSpec, SystemSpec, validate
from vptori_cli.runs.spec.system import block_of, resolve_system
from vptori_cli.systems.define import define, with_positive_radius
from vptori_cli.systems.definition import Definition, Supplied
from vptori_cli.systems.formula.vocabulary import canonical_name
from vptori_cli.systems.magnetic import FieldLines
from vptori_cli.systems.system import System
from vptori_cli.systems.tracing.tracer import traced
from vptori_cli.tori.start.solver import system_of


def load_system(
    source: str | os.PathLike[str] | Mapping[str, Any],
    parameters: Mapping[str, float | str] | None = None,
    *,
    continued: str | None = None,
    shearless: bool | None = None,
) -> System:
    """Load a system as a spec gives it: by formulas, tables, or the files of a magnetic field.

    Parameters
    ----------
    source : str, path-like or mapping
        The name of a built-in system, the path of any spec or system file, or a block such as {"map": {...}}.
        If a spec's `omega` names a torus, that torus sets the free parameters that have no value.
    parameters : mapping, optional
        New values for parameters of the system, as numbers or formulas. The system remembers them.
    continued : str, optional
        The name of the parameter ε in which tori are continued. The default is the spec's, or else "eps".
    shearless : bool, optional
        Whether to compute the shearless circle of a nontwist map. The default is the spec's choice.

    Returns
    -------
    System
        `system(points, parameters)` evaluates the map or the vector field.

    Examples
    --------
    >>> system = load_system("chirikov", {"eps": 0})
    >>> system.definition.variables, system([0.25, 0.5]).tolist()
    (('x', 'z'), [0.75, 0.5])
    """
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters must map names to values, as in {{'delta': -0.4}}, not {excerpt(parameters)}")
    spec = (
        Document(Path("system"), dict(source)) if isinstance(source, Mapping) else Document.read(file_of_system(source))
    )
    kind = block_of(spec) or "map"
    block = spec.data.get(kind, spec.data)
    if not isinstance(block, Mapping):
        raise InputError(spec.describe((kind,), "expected the keys of a system, such as `name` or `equations`"))
    document = spec
    if not isinstance(source, Mapping) and block.get("variables"):
        # The file writes the system out, so `parameters` is checked against it as a spec's changes are.
        document = Document(Path("load_system"), {})
        block = {"file": str(spec.path)}
    document.overridden = tuple((kind, "parameters", name) for name in parameters or ())
    with document.locating():
        with at_key(kind):
            values = {**(block.get("parameters") or {}), **(parameters or {})}
            model: Any = FieldSpec if kind == "field" else SystemSpec
            keys = validate(model, {**block, "parameters": values})
        with at_key("epsilon"):
            epsilon = validate(EpsilonSpec, spec.data.get("epsilon") or {})
        with at_key("omega"):
            omega = validate(OmegaSpec, spec.data["omega"]) if spec.data.get("omega") else None
        shearless = bool(omega and omega.shearless) if shearless is None else shearless
        definition = resolve_system(document, kind, keys, continued or canonical_name(epsilon.parameter), shearless)
    if not (omega and definition.own_free):
        return system_of(definition)
    system = System(definition)
    system.named_torus = {"omega": spec.data["omega"], "epsilon": {"start": epsilon.start}}
    return system


def define_system(
    f: Callable[[Array, dict[str, float]], Any],
    variables: Sequence[str],
    angles: Sequence[str] = (),
    kind: Literal["map", "flow"] = "map",
    parameters: Mapping[str, float | str] | None = None,
    free: Sequence[str] = (),
    jacobian: Callable[[Array, dict[str, float]], Any] | None = None,
    period: float | str = 1.0,
    time: Mapping[str, float | str] | None = None,
    density: Callable[[Array, dict[str, float]], Any] | None = None,
    *,
    continued: str = "eps",
    start: Mapping[str, float | str] | None = None,
    name: str | None = None,
    conserved: Mapping[str, str] | None = None,
    domain: Mapping[str, tuple[float | None, float | None]] | None = None,
    compile: bool = True,
) -> System:
    """Define a system by a Python function.

    A function of NumPy operations is traced and compiled, with exact derivatives, and is then as fast as formulas. Any
    other function is called as it is, and one logged line says why. `system.compiled` tells which happened.

    Parameters
    ----------
    f : callable
        `f(points, parameters)` takes m points as an array (n, m) and a dict of parameters. It returns the images or
        the velocities as an array (n, m). With `time`, t is the last row of `points`, and `f` returns the other rows.
    variables : sequence of str
        The names of the state variables, in the order of the rows.
    angles : sequence of str, optional
        The variables that are angles.
    kind : {"map", "flow"}, optional
        Whether `f` is a map or a vector field.
    parameters : mapping, optional
        The value of each parameter, as a number or a formula.
    free : sequence of str, optional
        The parameters that the solver adjusts to keep ω fixed.
    jacobian : callable, optional
        Takes the same arguments as `f` and returns its derivative, shape (n, n, m). It is checked, but a
        compiled `f` does not need it.
    period : float or str, optional
        The period of the angles.
    time : mapping, optional
        For a periodically forced flow, the name of the time variable and its period.
    density : callable, optional
        Takes the same arguments as `f` and returns the density of the preserved volume, shape (m,).
    continued : str, optional
        The name of the parameter ε in which tori are continued.
    start : mapping, optional
        Formulas for the first torus, as under the key `start` of a system.
    name : str, optional
        The name in messages and run files. The default is the name of `f`.
    conserved : mapping, optional
        The formulas of conserved quantities, as under the key `conserved` of a system.
    domain : mapping, optional
        The lower and upper bound of some variables, such as {"x": (0, 1)}. None stands for no bound. The functions are
        never called outside this box, and an orbit that leaves it has escaped. The bounds of an angle or of the time
        must span its period, and the functions then receive it reduced to that range.
    compile : bool, optional
        False turns the tracing off.

    Returns
    -------
    System
        The system.

    Examples
    --------
    >>> import numpy as np
    >>> def standard_map(points, parameters):
    ...     x, z = points
    ...     new_z = z - parameters["eps"] * np.sin(2 * np.pi * x) / (2 * np.pi)
    ...     return np.array([x + new_z, new_z])
    >>> system = define_system(standard_map, ["x", "z"], angles=["x"], parameters={"eps": 0.0})
    >>> system(np.array([[0.25], [0.5]]), {"eps": 0.0}).tolist(), system.compiled
    ([[0.75], [0.5]], True)
    """
    for label, function in (("f", f), ("jacobian", jacobian), ("density", density)):
        if not (callable(function) or (function is None and label != "f")):
            raise InputError(f"{label} must be a function of (points, parameters), not {excerpt(function)}")
    if kind not in ("map", "flow"):
        raise InputError(f"kind must be 'map' or 'flow', not {excerpt(kind)}")
    for given in (*(parameters or ()), *free, continued):
        if not (isinstance(given, str) and given == canonical_name(given)):
            raise InputError(f"{excerpt(given)} would not reach the function by that name; spell it in ASCII letters")
    block = {
        "variables": variables,
        "angles": angles,
        "free": free,
        "period": period,
        "time": time,
        "conserved": conserved,
        "parameters": parameters,
        "start": start,
        "domain": domain,
        "name": name or getattr(f, "__name__", "the system"),
    }
    with Document(Path("define_system"), {}).locating():
        keys = validate(SystemSpec, block).model_dump(exclude_none=True)
        definition = define(kind=kind, continued=continued, supplied=Supplied(f, jacobian, density), **keys)
    return _system_of_function(definition, compile)


def field_lines(
    field: Callable[[Array, dict[str, float]], Any],
    periods: int = 1,
    gradient: Callable[[Array, dict[str, float]], Any] | None = None,
    parameters: Mapping[str, float | str] | None = None,
    *,
    continued: str = "eps",
    name: str = "field lines",
    domain: Mapping[str, tuple[float | None, float | None]] | None = None,
    compile: bool = True,
) -> System:
    """Define the field lines of a toroidal magnetic field as a flow in R and Z, with the toroidal angle phi as time.

    Parameters
    ----------
    field : callable
        `field(points, parameters)` takes Cartesian points, shape (m, 3), and returns B, shape (m, 3).
    periods : int, optional
        The number of field periods around the z axis.
    gradient : callable, optional
        Takes the same arguments and returns an array (m, 3, 3) whose element [:, i, j] is ∂B_j/∂x_i.
    parameters : mapping, optional
        The value of each parameter, as a number or a formula.
    continued : str, optional
        The name of the parameter ε in which tori are continued.
    name : str, optional
        The name in messages and run files.
    domain : mapping, optional
        The box in which the field is known, such as {"R": (5.2, 6.5), "Z": (-1.2, 1.2)}. The field is never called
        outside it, and a line that leaves it has escaped. R is positive in any case.
    compile : bool, optional
        Whether to trace and compile the field if that is possible, as `define_system` does.

    Returns
    -------
    System
        The flow dR/dφ = R B_R/B_φ, dZ/dφ = R B_Z/B_φ. Its invariant tori are the flux surfaces.

    Examples
    --------
    >>> import numpy as np
    >>> def toroidal_field(points, parameters):
    ...     x, y, z = points.T
    ...     return np.stack([-y, x, 0 * z], axis=1) / (x**2 + y**2)[:, None]
    >>> field_lines(toroidal_field).definition.variables
    ('R', 'Z', 'phi')
    """
    if not (callable(field) and (gradient is None or callable(gradient))):
        raise InputError("field and gradient must be functions of (points, parameters)")
    if not (isinstance(periods, Integral) and periods >= 1):
        raise InputError(f"periods must be a whole number from 1, not {excerpt(periods)}")
    lines = FieldLines(field, gradient)
    time = {"phi": math.tau / periods}
    system = define_system(
        lines.rates,
        ["R", "Z"],
        kind="flow",
        parameters=parameters,
        time=time,
        density=lines.density,
        jacobian=lines.jacobian if gradient else None,
        continued=continued,
        name=name,
        domain=domain,
        compile=False,
    )
    definition = with_positive_radius(system.definition)
    lines.radii = next((each.lower, each.upper) for each in definition.bounds if each.name == "R")
    return _system_of_function(definition, compile)


def _system_of_function(definition: Definition, compile: bool) -> System:
    if compile not in (True, False):
        raise InputError(f"compile must be True or False, not {excerpt(compile)}")
    definition = traced(definition) if compile else definition
    return system_of(definition) if definition.calls_python else FunctionSystem(definition)
