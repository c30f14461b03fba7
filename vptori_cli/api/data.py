"""Systems that come from data: the field of coils, and the table of a slow system."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from vptori_cli.api.arguments import SystemLike, check_number, survey_problem, whole_number
from vptori_cli.api.progress import monitored
from vptori_cli.core.errors import InputError, at_key, excerpt, suggestion
from vptori_cli.runs.spec.document import Document
from vptori_cli.runs.spec.models import FieldSpec, validate
from vptori_cli.runs.spec.system import resolve_field
from vptori_cli.systems.data.arrays import MAX_VALUES
from vptori_cli.systems.data.coils import Coils
from vptori_cli.systems.data.makegrid import Coil
from vptori_cli.systems.data.sampling import DEGREE, TOLERANCE, TabulatedSystem, tabulated
from vptori_cli.systems.formula.vocabulary import canonical_name
from vptori_cli.systems.system import System
from vptori_cli.tori.start.solver import system_of


def coil_field(
    coils: Any,
    periods: int | None = None,
    domain: Mapping[str, tuple[float | None, float | None]] | None = None,
    *,
    scale: float | str | Mapping[int | str, float | str] | None = None,
    parameters: Mapping[str, float | str] | None = None,
    continued: str = "eps",
    name: str = "coils",
) -> System:
    """Define the field lines of coils, with a compiled Biot–Savart sum. This is the block `field` of a spec.

    Parameters
    ----------
    coils : list, BiotSavart, str or path-like
        SIMSOPT's coils, its `BiotSavart` field, or the path of a MAKEGRID file. Later changes to them have no effect.
    periods : int, optional
        The number of field periods. The default is that of the file, or 1.
    domain : mapping, optional
        The box beyond which a line is lost, such as {"R": (5.2, 6.5), "Z": (-1.2, 1.2)}. The default holds the coils.
    scale : float, str or mapping, optional
        A formula that multiplies all the currents, or one for each group. SIMSOPT's coils are the groups 1, 2, ….
    parameters, continued, name : optional
        As for `field_lines`.

    Returns
    -------
    System
        The flow in R and Z, with the toroidal angle phi as time.

    Examples
    --------
    A current of 5 MA along the z axis gives a field of 0.5 T at R = 2 m.

    >>> from pathlib import Path
    >>> _ = Path("coils.wire").write_text("periods 1\\n0 0 -1 5e6\\n0 0 1 0 1 wire\\nend")
    >>> system = coil_field("coils.wire", domain={"R": (1, 3)})
    >>> f"{system.density([2, 0, 0], {}):.6f}"
    '0.500000'
    """
    is_file = isinstance(coils, str | os.PathLike)
    given = None if is_file else _simsopt_coils(coils)
    block = {"coils": os.fspath(coils) if is_file else "coils", "scale": scale, "periods": periods}
    block |= {"domain": domain, "parameters": parameters, "name": name}
    document = Document(Path("coil_field"), {})
    with document.locating(), at_key("field"):
        keys = validate(FieldSpec, block)
        return system_of(resolve_field(document, keys, canonical_name(continued), False, given))


def _simsopt_coils(given: Any) -> list[Coil]:
    """Convert SIMSOPT's coils, with the points at which it evaluates them."""
    coils = getattr(given, "coils", given)
    coils = list(coils) if isinstance(coils, Iterable) else [coils]
    if not (coils and all(hasattr(coil, "curve") and hasattr(coil, "current") for coil in coils)):
        raise InputError(f"coil_field needs SIMSOPT's coils or the path of a MAKEGRID file, not {excerpt(given)}")
    return [
        Coil(number, "", Coils.of_curve(coil.curve.gamma(), coil.curve.gammadash(), coil.current.get_value()))
        for number, coil in enumerate(coils, 1)
    ]


def tabulate(
    system: SystemLike,
    nodes: int | Mapping[str, int] | None = None,
    eps: float | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_seconds: float | None = None,
    progress: bool = True,
) -> TabulatedSystem:
    """Sample a slow system once on its domain, and return the compiled system of a quintic spline through the values.

    ε and the free parameters remain parameters if the system depends on them linearly, as a field does on a current.
    All others keep their present values.

    Parameters
    ----------
    system : System, str or path-like
        A system of at most four variables, with the time. Its domain must bound each one that is not an angle.
    nodes : int or mapping, optional
        The number of nodes along every variable, or along some. The others are chosen to meet the tolerance.
    eps : float, optional
        The value of the continued parameter at which to sample.
    tolerance : float, optional
        The relative error to aim for. A grid that is chosen for it has at most about a million nodes.
    max_seconds, progress : optional
        As for `continue_torus`.

    Returns
    -------
    System
        Its `interpolation_error` has the `median` and the `largest` relative error, the `worst_point` and the `nodes`.

    Examples
    --------
    >>> from vptori_cli import load_system
    >>> slow = load_system({"map": {"name": "chirikov", "domain": {"z": [0, 1]}}})
    >>> table = tabulate(slow)
    >>> table.interpolation_error.largest < 1e-8, table([0.25, 0.5], {"eps": 0.0}).round(9).tolist()
    (True, [0.75, 0.5])
    """
    check_number("tolerance", tolerance)
    if tolerance <= 0:
        raise InputError(f"tolerance must be more than 0, not {tolerance:g}")
    problem = survey_problem("tabulate", system, None, eps)
    definition = problem.definition
    counts = (
        dict(nodes)
        if isinstance(nodes, Mapping)
        else dict.fromkeys(definition.variables if nodes is not None else (), nodes)
    )
    for name in counts.keys() - set(definition.variables):
        raise InputError(f"nodes: unknown variable {excerpt(name)}{suggestion(str(name), definition.variables)}")
    fixed = {name: whole_number("nodes", count, DEGREE + 1, MAX_VALUES) for name, count in counts.items()}
    if math.prod(fixed.values()) * len(definition.variables) > MAX_VALUES:
        raise InputError(f"these nodes give more than the {MAX_VALUES:,} values that a table may have")
    parameters = problem.start_parameters({} if eps is None else {definition.continued: eps})
    with monitored("tabulate", max_seconds, progress):
        table, error = tabulated(system_of(definition), parameters, fixed, tolerance)
    return TabulatedSystem(table, error, parameters)
