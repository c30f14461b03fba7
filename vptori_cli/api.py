"""The Python interface. Its arguments are the keys of a spec, and are checked in the same way."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from vptori_cli.analysis.stretch import max_stretch as max_stretch
from vptori_cli.analysis.stretch import stretch as stretch
from vptori_cli.analysis.verify import verify as verify
from vptori_cli.breakup.bracket import Bracket as Bracket
from vptori_cli.breakup.extrapolation import Estimate as Estimate
from vptori_cli.errors import InputError as InputError
from vptori_cli.fourier.torus import Torus as Torus
from vptori_cli.native.threads import set_threads as set_threads
from vptori_cli.rotation.farey import farey as farey
from vptori_cli.run import memory
from vptori_cli.run.bracketing import bracket_run
from vptori_cli.run.compute import run_problem
from vptori_cli.run.engine import system_of, tori_of
from vptori_cli.run.fit import estimate_run
from vptori_cli.run.select import torus_at as torus_at
from vptori_cli.spec.document import Document
from vptori_cli.spec.models import SystemSpec, validate
from vptori_cli.spec.problem import read_spec, resolve
from vptori_cli.spec.system import kind_of, resolve_system
from vptori_cli.store.run import Run as Run
from vptori_cli.store.run import open_run as open_run
from vptori_cli.systems.library import builtin_file
from vptori_cli.systems.system import System as System


def load_system(
    source: str | os.PathLike[str] | Mapping[str, Any],
    parameters: Mapping[str, float | str] | None = None,
    *,
    continued: str = "eps",
) -> System:
    """A built-in system by name, one in a YAML file, or one written as {"map": {...}} or {"flow": {...}}.

    `parameters` replaces values by numbers or formulas. `continued` is the parameter to continue in.
    """
    if isinstance(source, Mapping):
        document = Document(Path("system"), dict(source))
        kind = kind_of(document) or "map"
        block = dict(source.get(kind, source))
    else:
        path = Path(source)
        file = path if path.suffix or len(path.parts) > 1 else builtin_file(str(source))
        document, kind, block = (
            Document(Path("load_system"), {}),
            kind_of(Document.read(file)) or "map",
            {"file": str(file)},
        )
    block["parameters"] = {**block.get("parameters", {}), **(parameters or {})}
    with document.locating():
        return system_of(resolve_system(document, kind, validate(SystemSpec, block), continued))


def continue_torus(
    system: System,
    omega: float | Sequence[float],
    *,
    start: float = 0.0,
    stop: float | None = None,
    include: Iterable[float] = (),
    step: float | None = None,
    direction: Literal["up", "down"] | None = None,
    n_max: int | None = None,
    tolerance: float = 1e-12,
    method: Literal["adaptive", "paper"] = "adaptive",
) -> Iterator[Torus]:
    """Yield verified tori from `start` to `stop`, or for as long as the grid allows. No file is written."""
    block = system.definition.written()
    kind, continued = block.pop("kind"), block.pop("continued")
    frequencies = [float(value) for value in omega] if isinstance(omega, Iterable) else [float(omega)]
    schedule = {"start": start, "stop": stop, "include": list(include), "step": step, "direction": direction}
    spec = {
        kind: block,
        "omega": {"value": frequencies},
        "epsilon": {"parameter": continued, **schedule},
        "grid": {"n_max": n_max},
        "solver": {"tolerance": tolerance},
        "method": method,
    }
    problem = resolve(Document(Path("continue_torus"), spec))
    memory.check_fits(problem)
    return tori_of(problem)


def run_spec(
    spec: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    settings: Iterable[str] = (),
    force: bool = False,
) -> Run:
    """What `vptori continue` does: compute or resume the run of a spec file. `settings` are KEY=VALUE texts."""
    problem = resolve(read_spec(Path(spec), settings))
    return run_problem(problem, problem.output_path(Path(output) if output else None), force).run


def fit_epscr(
    run: Run, *, up_to: float | None = None, method: Literal["combined", "three-point"] = "combined"
) -> Estimate:
    """Estimate ε_cr. Where there is no estimate, `eps_cr` is None and `reason` says why. The file is not changed."""
    return estimate_run(run, method, up_to)


def bracket(run: Run, width: float = 1e-3) -> Bracket:
    """What `vptori bracket` does. Where there is no bracket, `exists` is None and `reason` says why.

    It is saved in the run's file; open that again for `fit_epscr` to use it.
    """
    return bracket_run(run, width)
