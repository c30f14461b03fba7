"""A spec with every default filled in and every name resolved: all that a run depends on."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from vptori_cli.core.errors import InputError, at_key
from vptori_cli.core.schedule import Schedule
from vptori_cli.formula.vocabulary import canonical_name
from vptori_cli.kam.newton.settings import Solvability
from vptori_cli.rotation.farey import FareyPath
from vptori_cli.spec.document import Document
from vptori_cli.spec.models import MAX_LANDINGS, EpsilonSpec, KeepSpec, RunSpec, validate
from vptori_cli.spec.numbers import tidy
from vptori_cli.spec.omega import resolve_omega
from vptori_cli.spec.point import check_names, read_point, whole_point, with_levels
from vptori_cli.spec.system import resolve_system
from vptori_cli.systems.define import define, with_values
from vptori_cli.systems.definition import Definition, Kind

if TYPE_CHECKING:
    from vptori_cli.fourier.torus import Torus

# About a million points for the adaptive method, and the paper's 512² for its own.
DEFAULT_N_MAX = {"adaptive": {1: 2**20, 2: 1024, 3: 102, 4: 32}, "paper": {1: 2**18, 2: 512, 3: 64, 4: 22}}


@dataclass(frozen=True)
class Keep:
    """The tori whose coefficients stay: the last few, and those at the listed values."""

    last: int
    eps: tuple[float, ...] = ()


@dataclass(frozen=True)
class Problem:
    """What to compute. `document` serves only to say where in the spec a later error belongs.

    With a point `through`, `omega` is empty until the first torus is found. The point has a value for each variable,
    or None for one that is left out.
    """

    definition: Definition
    omega: tuple[float, ...]
    farey: FareyPath | None
    schedule: Schedule
    n_max: int
    n_min: int
    tolerance: float
    method: Literal["adaptive", "paper"]
    solvability: Solvability
    keep: Keep | None = None
    output: str | None = None
    width: float | None = None
    through: tuple[float | None, ...] | None = None
    # The first torus, or nearly, where a Python caller has one already.
    guess: Torus | None = field(default=None, compare=False, repr=False)
    document: Document = field(default_factory=lambda: Document(Path("spec"), {}), compare=False, repr=False)

    @property
    def stated_omega(self) -> tuple[float, ...]:
        """ω as a spec gives it."""
        return self.definition.to_spec_omega(self.omega)

    @property
    def point(self) -> dict[str, float]:
        """The values under `through`, by name."""
        pairs = zip(self.definition.variables, self.through or (), strict=False)
        return {name: value for name, value in pairs if value is not None}

    def written(self) -> dict[str, Any]:
        """The problem as a spec that needs no other file."""
        system, schedule = self.definition.written(), self.schedule
        kind, continued = system.pop("kind"), system.pop("continued")
        omega: dict[str, Any] = {"farey": str(self.farey)} if self.farey else {"value": list(self.stated_omega)}
        omega |= {"shearless": True} if self.definition.shearless else {}
        return {
            kind: system,
            **({"through": self.point} if self.through else {"omega": omega}),
            "epsilon": {
                "parameter": continued,
                "start": schedule.start,
                "direction": "up" if schedule.direction > 0 else "down",
                "stop": schedule.stop,
                "include": list(schedule.include),
                "step": schedule.step,
                "width": self.width,
            },
            "grid": {"n_max": self.n_max, "n_min": self.n_min},
            "solver": {"tolerance": self.tolerance, "solvability": self.solvability},
            "method": self.method,
            "keep": {"last": self.keep.last, "eps": list(self.keep.eps)} if self.keep else "all",
        }

    @classmethod
    def from_written(cls, data: dict[str, Any], omega: Iterable[float]) -> Problem:
        """The inverse of `written`. It was checked when it was written, so a stricter rule can't lock it out."""
        kind: Kind = "map" if "map" in data else "flow"
        epsilon, keep, named = data["epsilon"], data["keep"], data.get("omega", {})
        direction = 1 if epsilon["direction"] == "up" else -1
        definition = define(kind=kind, continued=epsilon["parameter"], shearless="shearless" in named, **data[kind])
        return cls(
            definition,
            tuple(map(float, omega)),
            FareyPath.parse(named["farey"]) if "farey" in named else None,
            Schedule(epsilon["start"], direction, epsilon["stop"], tuple(epsilon["include"]), epsilon["step"]),
            method=data["method"],
            width=epsilon.get("width"),
            through=tuple(map(data["through"].get, definition.variables)) if "through" in data else None,
            keep=None if keep == "all" else Keep(keep["last"], tuple(keep["eps"])),
            **data["grid"],
            **data["solver"],
        )

    def start_parameters(self, eps: float | None = None) -> dict[str, float]:
        """The parameters where the run starts, or at `eps`, with the free ones at the values that the spec gives."""
        definition = self.definition
        values = definition.parameter_values(self.schedule.start if eps is None else eps) | definition.added
        for line in definition.start:
            if line.name in definition.free:
                if not line.formula.names <= set(values):
                    message = f"the free parameter {line.name} needs a value here"
                    raise InputError(self.document.describe((definition.kind, "parameters"), message))
                values[line.name] = line.formula.number(values)
        return values

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Place any InputError about the system at its line of the spec."""
        with self.document.locating(), at_key(self.definition.kind):
            yield

    def output_path(self, chosen: Path | None = None, by_path: bool = False) -> Path:
        """The run file. With `by_path`, a name that the spec gives also gets the Farey path, if it lacks it."""
        name = str(chosen or self.output or Path("runs", self.document.path.stem + ".h5"))
        if by_path and not chosen and "{farey}" not in name:
            stem, suffix = os.path.splitext(name)
            name = f"{stem}-{{farey}}{suffix}"
        if "{farey}" in name and not self.farey:
            raise InputError(self.document.describe(("output",), "{farey} needs ω to be given as a Farey path"))
        return Path(os.path.expanduser(name.replace("{farey}", self.farey.slug if self.farey else "")))


def read_spec(path: Path, settings: Iterable[str] = (), farey: str | None = None) -> Document:
    """A spec file with the command line's changes."""
    document = Document.read(Path(os.path.expanduser(path)))
    for setting in settings:
        document = document.with_setting(setting)
    return document if farey is None else document.with_value("omega.farey", farey, "--farey")


def resolve(
    document: Document, definition: Definition | None = None, survey: bool = False, stays: bool = False,
    eps: float | None = None,
) -> Problem:  # fmt: skip
    """Check a spec as far as that takes no numerical work. A `definition` stands in for the spec's system.

    For a `survey` of many orbits, ω is not needed and a point need not be whole. It may be made at
    another `eps` than the start. A run that `stays` ends where it starts.
    """
    with document.locating():
        spec = validate(RunSpec, document.data)
        if spec.sweep is not None:
            raise InputError("this spec is a sweep; run it with `vptori sweep`", ("sweep",))
        if spec.omega and spec.through is not None and not survey:
            raise InputError("give either `through` or `omega`, not both: a point's orbit decides ω", ("through",))
        if not (spec.omega or spec.through or survey):
            raise InputError("this key is required, unless `through` gives a point of the torus", ("omega",))
        point = read_point(spec.through or {})
        definition = definition or _definition(document, spec)
        check_names(point, definition)
        # A point from a scan over a parameter has that parameter's value too.
        if values := {name: value for name, value in point.items() if name in definition.parameter_names}:
            definition = with_values(definition, values)
        definition = with_levels(definition, point, spec.epsilon.start if eps is None else eps)
        omega, path = resolve_omega(spec.omega, definition) if spec.omega and not survey else ((), None)
        through = whole_point(point, definition, survey) if spec.through else None
        if spec.epsilon.start not in (None, point.get(definition.continued, spec.epsilon.start)):
            raise InputError("this differs from the value under `through`", ("epsilon", "start"))
        schedule, continued = _schedule(spec.epsilon, spec.keep, definition.origin), definition.continued
        schedule = replace(schedule, stop=schedule.start) if stays else schedule
        with at_key(definition.kind):
            definition.parameter_values(schedule.start)
        if not (survey or schedule.stop == schedule.start or definition.depends_on(continued)):
            message = f"the equations don't depend on '{continued}'; name the parameter to continue in"
            raise InputError(message, ("epsilon", "parameter"))
        n_max = spec.grid.n_max or DEFAULT_N_MAX[spec.method][definition.dimension]
        if spec.grid.n_min > n_max:
            raise InputError(f"{spec.grid.n_min} is more than n_max, {n_max}", ("grid", "n_min"))
        if definition.shearless and (spec.method == "paper" or spec.solver.solvability not in (None, "mean")):
            raise InputError("this needs the default `method` and `solver.solvability`", ("omega", "shearless"))
        if definition.levels and spec.solver.solvability not in (None, "mean"):
            raise InputError("with a conserved quantity, only `mean` is available", ("solver", "solvability"))
        if "\0" in (spec.output or ""):
            raise InputError("this is not a file name", ("output",))
        solvability = spec.solver.solvability or ("2x2" if spec.method == "paper" and not definition.levels else "mean")
        keep = Keep(spec.keep.last, tuple(spec.keep.eps)) if spec.keep else None
        return Problem(
            definition, omega, path, schedule, n_max, spec.grid.n_min, spec.solver.tolerance, spec.method, solvability,
            keep, spec.output, spec.epsilon.width, through, document=document,
        )  # fmt: skip


def _definition(document: Document, spec: RunSpec) -> Definition:
    kind: Kind = "map" if spec.map else "flow"
    block = spec.map or spec.flow
    if not block or (spec.map and spec.flow):
        raise InputError("give exactly one of `map` and `flow`", ("flow" if block else "map",))
    with at_key("epsilon", "parameter"):
        continued = canonical_name(spec.epsilon.parameter)
    return resolve_system(document, kind, block, continued, bool(spec.omega and spec.omega.shearless))


def _schedule(spec: EpsilonSpec, keep: KeepSpec | None, value: float | None) -> Schedule:
    start = (value or 0.0) if spec.start is None else spec.start
    hints = [spec.stop - start] if spec.stop is not None else [spec.step or 0, *(v - start for v in spec.include)]
    down = spec.direction == "down" if spec.direction else min(hints) < 0 and max(hints) <= 0
    listed = {("epsilon", "include"): spec.include, ("keep", "eps"): keep.eps if keep else []}
    # A value that differs from an end by round-off alone is that end.
    ends = {tidy(end): end for end in (start, spec.stop) if end is not None}
    listed = {key: [ends.get(v, v) for v in values] for key, values in listed.items()}
    include = tuple(sorted({v for values in listed.values() for v in values}))
    schedule = Schedule(start, -1 if down else 1, spec.stop, include, abs(spec.step) if spec.step else None)

    way = f"the run goes {'down' if down else 'up'} from {start:g}"
    way += "" if spec.stop is None else f" to {spec.stop:g}"
    end = float("inf") if spec.stop is None else schedule.distance(spec.stop)
    if end < 0:
        raise InputError(f"this contradicts epsilon.direction: {way}", ("epsilon", "stop"))
    for key, values in listed.items():
        for outside in (v for v in values if not 0 <= schedule.distance(v) <= end):
            raise InputError(f"{outside:g} is never reached: {way}", key)
    if spec.step is not None:
        if spec.step == 0 or (spec.step < 0 and not down):
            raise InputError(f"the step must be positive: {way}", ("epsilon", "step"))
        if (end if spec.stop is not None else abs(start)) > MAX_LANDINGS * abs(spec.step):
            raise InputError(f"this step is so small that it makes over {MAX_LANDINGS:,} tori", ("epsilon", "step"))
    return schedule
