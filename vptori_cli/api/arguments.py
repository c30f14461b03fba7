"""The arguments of the public functions. They are written as a spec, so the code that checks a spec checks them."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from vptori_cli.core.errors import InputError, excerpt
from vptori_cli.core.output import path_of
from vptori_cli.runs.spec.document import Document
from vptori_cli.runs.spec.problem import Problem, read_spec, resolve
from vptori_cli.runs.spec.shipped import builtin_file
from vptori_cli.systems.define import with_values
from vptori_cli.systems.definition import Definition

if TYPE_CHECKING:
    from vptori_cli.runs.store.run import Run
    from vptori_cli.systems.system import System
    from vptori_cli.tori.fourier.torus import Torus

# A system, the path of a spec, or a built-in name. The commands pass the spec that they have read and changed.
SystemLike: TypeAlias = "System | str | os.PathLike[str] | Document"
RunLike: TypeAlias = "Run | str | os.PathLike[str]"
# Values by name, or the text of a point on the command line.
PointLike: TypeAlias = "Mapping[str, float] | str"
# A rotation vector, a point of a torus, or a torus.
TorusLike: TypeAlias = "float | Sequence[float] | Torus | Mapping[str, float]"


def document_of(spec: str | os.PathLike[str], settings: Iterable[str] = (), farey: str | None = None) -> Document:
    """Read a spec, and apply the changes that are written as KEY=VALUE."""
    texts = list(settings) if isinstance(settings, Iterable) and not isinstance(settings, str) else [settings]
    if not all(isinstance(each, str) for each in texts):
        raise InputError(f"settings must be a list of strings such as 'grid.n_max=512', not {excerpt(settings)}")
    return read_spec(path_of(spec), texts, farey)


def file_of_system(source: str | os.PathLike[str]) -> Path:
    """Return the file of a system that is given by its path or by the name of a built-in system."""
    path = path_of(source)
    return path if path.suffix or len(path.parts) > 1 or path.is_file() else builtin_file(str(source))


def survey_problem(
    caller: str, source: SystemLike, point: PointLike | None, eps: float | None, option: str = "--near", **blocks: Any
) -> Problem:
    """Resolve a system, a point and a value of ε as a spec that needs no ω.

    The point replaces the one under `through`. A conserved quantity keeps the level that the spec gives it, even if the
    spec does so by its own point. `option` names a point that is a text, and `blocks` are further parts of the spec.
    """
    document, definition = _spec_of(caller, source)
    if not isinstance(point, Mapping | str | None):
        raise InputError(f"{caller} needs a point that maps names to values, as in {{'x': 0.2}}, not {excerpt(point)}")
    check_number("eps", eps, optional=True)
    document = _with_blocks(document, blocks)
    if not point and point != "":
        return resolve(document, definition, survey=True, eps=eps)
    if document.data.get("through"):
        definition = resolve(document, definition, survey=True, eps=eps).definition
    if isinstance(point, str) and not re.fullmatch(r"\s*\{.*:.*\}\s*", point, re.DOTALL):
        raise InputError(f'{option} {excerpt(point)}: expected a point in the form "{{variable: value, ...}}"')
    document = document.with_point(point, option if isinstance(point, str) else caller)
    return resolve(document, definition, survey=True, eps=eps)


def torus_problem(
    caller: str,
    source: SystemLike,
    omega: TorusLike | None,
    schedule: dict[str, Any],
    single_torus: bool = False,
    **blocks: Any,
) -> Problem:
    """Resolve a system and a torus of it as a spec. If `omega` is None, the torus is the one that the spec names.

    `schedule` is the spec's block `epsilon`. If `single_torus` is set, only the first torus is wanted, so the system
    need not depend on ε.
    """
    document, definition = _spec_of(caller, source)
    if isinstance(schedule.get("include"), Iterable):
        schedule["include"] = list(schedule["include"]) or None
    if omega is None:
        if definition and not document.data:
            raise InputError(f"{caller} needs omega: a rotation vector, a point of the torus, or a torus")
        return resolve(_with_blocks(document, {"epsilon": schedule, **blocks}), definition)

    from vptori_cli.tori.fourier.torus import Torus

    definition = definition or definition_of(caller, document)
    guess = omega.copy() if isinstance(omega, Torus) else None
    if guess:
        if set(guess.parameters) != set(definition.parameter_names) or schedule["start"] not in (None, guess.eps):
            raise InputError("the torus to start from must belong to this system, and `start` must be its eps")
        levels = {name: guess.parameters[name] for name in definition.open_levels}
        if levels:
            definition = with_values(definition, levels)
        schedule["start"] = guess.eps
        omega = definition.to_spec_omega(guess.omega.tolist())
    elif schedule["start"] is None and not definition.supplied and not isinstance(omega, Mapping):
        schedule["start"] = None if definition.continued in definition.levels else 0.0

    torus = {"through": dict(omega)} if isinstance(omega, Mapping) else {"omega": {"value": _frequencies(omega)}}
    document = _with_blocks(Document(Path(caller), torus), {"epsilon": schedule, **blocks})
    return replace(resolve(document, definition, single_torus=single_torus), guess=guess)


def definition_of(caller: str, source: SystemLike) -> Definition:
    """Return the definition of a system, or of the system of a spec."""
    document, definition = _spec_of(caller, source)
    return definition or resolve(document, survey=True).definition


def run_of(run: RunLike) -> Run:
    """Return a run that is open already, or open the one at a path."""
    from vptori_cli.runs.store.run import Run, open_run

    if not isinstance(run, Run | str | os.PathLike):
        raise InputError(f"a run from open_run, or the path of a run file, is needed here, not {excerpt(run)}")
    return run if isinstance(run, Run) else open_run(run)


def check_number(name: str, value: object, optional: bool = False) -> None:
    """Raise InputError unless an argument is a finite number, or is None and may be."""
    if not ((optional and value is None) or (isinstance(value, Real) and math.isfinite(value))):
        raise InputError(f"{name} must be a finite number, not {excerpt(value)}")


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """Check that an argument is a whole number in a range, and return it. It may be written as 1e4."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not (is_whole and not isinstance(value, bool) and least <= value <= most):
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {excerpt(value)}")
    return int(value)


def _spec_of(caller: str, source: SystemLike) -> tuple[Document, Definition | None]:
    """Return the spec of a source, with the definition of its system if the spec does not hold that."""
    if isinstance(source, Document):
        return source, None
    if isinstance(source, str | os.PathLike):
        return Document.read(file_of_system(source)), None

    from vptori_cli.systems.system import System

    if not isinstance(source, System):
        raise InputError(f"{caller} needs a System or the path of a spec first, not {excerpt(source)}")
    return Document(Path(caller), dict(source.named_torus)), source.current().definition


def _with_blocks(document: Document, blocks: Mapping[str, Any]) -> Document:
    """Return a spec with further keys. A value of None leaves the spec's own."""
    data = dict(document.data)
    for name, block in blocks.items():
        if isinstance(block, dict):
            block = {key: value for key, value in block.items() if value is not None} or None
            if block and isinstance(data.get(name), dict):
                block = data[name] | block
        if block is not None:
            data[name] = block
    return replace(document, data=data)


def _frequencies(omega: Any) -> list[float]:
    """Convert a number or a sequence of numbers to a list of floats."""
    try:
        return [float(value) for value in omega] if isinstance(omega, Iterable) else [float(omega)]
    except (TypeError, ValueError):
        hint = f"; for a Farey path, pass farey({omega!r})" if isinstance(omega, str) else ""
        raise InputError(f"omega must be a number, numbers, a point or a torus, not {excerpt(omega)}{hint}") from None
