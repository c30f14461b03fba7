"""The Problem: a spec with every default filled in and every name resolved. It is all that a run depends on."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

from vptori_cli.core.errors import InputError, at_key
from vptori_cli.core.rotation.farey import FareyPath
from vptori_cli.core.schedule import Schedule
from vptori_cli.runs.spec.document import Document
from vptori_cli.runs.spec.models import MAX_OUTPUT_POINTS, EpsilonSpec, KeepSpec, RunSpec, validate
from vptori_cli.runs.spec.numbers import tidy
from vptori_cli.runs.spec.omega import resolve_omega
from vptori_cli.runs.spec.point import check_names, read_point, whole_point, with_levels
from vptori_cli.runs.spec.system import Block, resolve_system
from vptori_cli.systems.define import define, with_values
from vptori_cli.systems.definition import Definition, Kind
from vptori_cli.systems.formula.vocabulary import canonical_name
from vptori_cli.systems.reduction import MAX_DIMENSION, check_free_count
from vptori_cli.tori.kam.newton.settings import Solvability

if TYPE_CHECKING:
    from vptori_cli.tori.fourier.torus import Torus

# The default `grid.n_max`, by method and dimension. The largest grid has about 2^20 points for the adaptive method, and
# about 512² points for the method "paper".
DEFAULT_N_MAX = {"adaptive": {1: 2**20, 2: 1024, 3: 102, 4: 32}, "paper": {1: 2**18, 2: 512, 3: 64, 4: 22}}
# The defaults for a magnetic field from data, which is costly, and whose ripple would need huge grids for 1e-12. The
# tolerance of a continuation is the loosest that still gives ε_cr. A survey has ten times that.
FIELD_TOLERANCE = 1e-8
FIELD_N_MAX = 512


@dataclass(frozen=True)
class Keep:
    """The tori that keep their Fourier coefficients: the `last` few tori, and the tori at the values `eps`."""

    last: int
    eps: tuple[float, ...] = ()


@dataclass(frozen=True)
class Problem:
    """A complete description of what to compute.

    Attributes
    ----------
    definition : Definition
        The system.
    omega : tuple of float
        The rotation vector. With `through`, it is empty until the first torus is found.
    farey : FareyPath or None
        The Farey path of ω, if the spec gives a path.
    schedule : Schedule
        The start, direction and end of ε, and the values at which a torus is required.
    n_max, n_min : int
        A grid has at most n_max^d points, and at least n_min points along each axis.
    tolerance : float
        The largest acceptable RMS residual, in scaled variables.
    method : {"adaptive", "paper"}
        The control of the step and the grid.
    solvability : {"mean", "2x2", "6x6"}
        How the Newton step treats the solvability conditions.
    keep : Keep or None
        The tori that keep their coefficients, or None for all tori.
    output : str or None
        The spec's name for the run file.
    width : float or None
        The relative width of the requested bracket of ε_cr.
    through : tuple or None
        A point on the first torus: a value for each variable, or None for an omitted variable.
    guess : Torus or None
        An approximation of the first torus that a Python caller supplied.
    document : Document
        The source of the spec. It is used only to locate errors.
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
    guess: Torus | None = field(default=None, compare=False, repr=False)
    document: Document = field(default_factory=lambda: Document(Path("spec"), {}), compare=False, repr=False)

    @property
    def stated_omega(self) -> tuple[float, ...]:
        """ω as a spec gives it, without the frequency of a forcing."""
        return self.definition.to_spec_omega(self.omega)

    @property
    def has_open_tolerance(self) -> bool:
        """Whether the tolerance is left to the smoothness of the system's data."""
        return bool(self.definition.tables) and (self.document.data.get("solver") or {}).get("tolerance") is None

    def as_in(self, saved: Problem) -> Problem:
        """Return this problem with what a run has found out: its ω, and any tolerance that was left open."""
        return replace(
            self, omega=saved.omega, tolerance=saved.tolerance if self.has_open_tolerance else self.tolerance
        )

    @property
    def point(self) -> dict[str, float]:
        """The values under `through`, by name."""
        pairs = zip(self.definition.variables, self.through or (), strict=False)
        return {name: value for name, value in pairs if value is not None}

    def written(self) -> dict[str, Any]:
        """Return the problem as the keys of a spec that depends on no other file. Its `tables` hold their data."""
        system = self.definition.written()
        schedule = self.schedule
        kind = system.pop("kind")
        continued = system.pop("continued")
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

    def as_spec(self) -> dict[str, Any]:
        """Return the problem as a spec that can be saved. It names the files from which any data were read."""
        spec = self.written()
        system = spec[self.definition.kind]
        files = system.pop("files", {})
        system.pop("magnetic", None)
        system.pop("tables", None)
        if "field" in files:
            own = {key: system[key] for key in ("name", "parameters", "domain")}
            return {"field": files["field"] | own} | {key: block for key, block in spec.items() if block is not system}
        system |= files
        return spec

    @classmethod
    def from_written(cls, data: dict[str, Any], omega: Iterable[float]) -> Problem:
        """Rebuild a problem from a run file. `resolve` is bypassed, so that a new check cannot reject an old file.

        Parameters
        ----------
        data : dict
            The result of `written`.
        omega : iterable of float
            The exact rotation vector of the run.

        Returns
        -------
        Problem
            The problem.
        """
        kind: Kind = "map" if "map" in data else "flow"
        epsilon = data["epsilon"]
        keep = data["keep"]
        omega_block = data.get("omega", {})
        direction = 1 if epsilon["direction"] == "up" else -1
        definition = define(
            kind=kind, continued=epsilon["parameter"], shearless="shearless" in omega_block, **data[kind]
        )
        return cls(
            definition=definition,
            omega=tuple(map(float, omega)),
            farey=FareyPath.parse(omega_block["farey"]) if "farey" in omega_block else None,
            schedule=Schedule(epsilon["start"], direction, epsilon["stop"], tuple(epsilon["include"]), epsilon["step"]),
            method=data["method"],
            width=epsilon.get("width"),
            through=tuple(map(data["through"].get, definition.variables)) if "through" in data else None,
            keep=None if keep == "all" else Keep(keep["last"], tuple(keep["eps"])),
            **data["grid"],
            **data["solver"],
        )

    def known_parameters(self, chosen: Mapping[str, float]) -> dict[str, float]:
        """Evaluate the parameters, and leave out each free parameter that has no value.

        Parameters
        ----------
        chosen : mapping
            Values that replace those of the spec. If ε is not among them, it has its initial value.

        Returns
        -------
        dict
            The values by name.
        """
        definition = self.definition
        with self.locating():
            values = definition.parameter_values(chosen.get(definition.continued, self.schedule.start), fixed=chosen)
            values = {name: value for name, value in values.items() if name not in definition.free}
            values |= {**definition.added, **chosen}
            for line in definition.start:
                if line.name in definition.free and line.name not in values and line.formula.names <= set(values):
                    with at_key(*line.key):
                        values[line.name] = line.formula.number(values)
        return values

    def start_parameters(self, chosen: Mapping[str, float] | None = None) -> dict[str, float]:
        """Return all the parameters as `known_parameters` does, or refuse a free parameter that has no value."""
        definition = self.definition
        values = self.known_parameters(chosen or {})
        for name in (name for name in definition.free if name not in values):
            message = f"the free parameter {name} needs a value here, since no `omega` names a torus that sets it"
            raise InputError(self.document.describe((definition.kind, "parameters"), message))
        return {name: values[name] for name in definition.parameter_names}

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Within a `with` block, prefix any InputError about the system with its place in the spec."""
        with self.document.locating(), at_key(self.definition.kind):
            yield

    def output_path(self, chosen: Path | None = None, by_path: bool = False) -> Path:
        """Choose the path of the run file, and replace "{farey}" in it by the Farey path.

        Parameters
        ----------
        chosen : Path, optional
            The path from the command line. The default is the spec's `output`, or runs/<name of the spec>.h5.
        by_path : bool, optional
            Whether to append the Farey path to a default name that has no "{farey}".

        Returns
        -------
        Path
            The run file.
        """
        name = str(chosen or self.output or Path("runs", self.document.path.stem + ".h5"))
        if by_path and not chosen and "{farey}" not in name:
            stem, suffix = os.path.splitext(name)
            name = f"{stem}-{{farey}}{suffix}"
        if "{farey}" in name and not self.farey:
            raise InputError(self.document.describe(("output",), "{farey} needs ω to be given as a Farey path"))
        return Path(os.path.expanduser(name.replace("{farey}", self.farey.slug if self.farey else "")))


def read_spec(path: Path, settings: Iterable[str] = (), farey: str | None = None) -> Document:
    """Read a spec file, and apply the changes from the command line.

    Parameters
    ----------
    path : Path
        The YAML file.
    settings : iterable of str, optional
        Changes of the form "KEY=VALUE".
    farey : str, optional
        A Farey path that replaces the spec's ω.

    Returns
    -------
    Document
        The unchecked spec.
    """
    document = Document.read(Path(os.path.expanduser(path)))
    for setting in settings:
        document = document.with_setting(setting)
    return document if farey is None else document.with_value("omega.farey", farey, "--farey")


def resolve(
    document: Document,
    definition: Definition | None = None,
    survey: bool = False,
    single_torus: bool = False,
    eps: float | None = None,
) -> Problem:
    """Fill in the defaults of a spec, and make every check that needs no numerical work.

    Parameters
    ----------
    document : Document
        The spec.
    definition : Definition, optional
        A system to use in place of the spec's block `map` or `flow`.
    survey : bool, optional
        Whether the problem is for a survey of many orbits. Then ω is ignored, a point may be incomplete, and no free
        parameters are needed.
    single_torus : bool, optional
        Whether the run ends at its initial ε, and so has only one torus.
    eps : float, optional
        The value of ε for a survey, if it differs from `epsilon.start`.

    Returns
    -------
    Problem
        The resolved spec.

    Raises
    ------
    InputError
        If the spec is invalid. The message names the file, the line and the key.

    Examples
    --------
    >>> problem = resolve(Document(Path("spec.yaml"), {"map": {"name": "standard-vp"}, "omega": {"farey": "ll"}}))
    >>> problem.n_max, problem.tolerance
    (1024, 1e-12)
    """
    with document.locating():
        spec = validate(RunSpec, document.data)
        _check_blocks(spec, survey)
        point = read_point(spec.through or {})
        definition = definition or _definition(document, spec)
        if not survey:
            with at_key(definition.kind):
                check_free_count(definition)
        definition = _with_point_values(definition, point, spec.epsilon.start if eps is None else eps)
        omega, farey_path = resolve_omega(spec.omega, definition) if spec.omega and not survey else ((), None)
        through = whole_point(point, definition, survey) if spec.through else None

        continued = definition.continued
        if spec.epsilon.start not in (None, point.get(continued, spec.epsilon.start)):
            raise InputError("this differs from the value under `through`", ("epsilon", "start"))
        schedule = _schedule(spec.epsilon, spec.keep, definition.origin)
        if single_torus:
            schedule = replace(schedule, stop=schedule.start)
        with at_key(definition.kind):
            definition.parameter_values(schedule.start)  # This raises an error if a parameter has no finite value.
        if not (survey or schedule.stop == schedule.start or definition.depends_on(continued)):
            message = f"the equations don't depend on '{continued}'; name the parameter to continue in"
            raise InputError(message, ("epsilon", "parameter"))

        is_field_of_data = bool(definition.magnetic and definition.tables)
        usual_n_max = DEFAULT_N_MAX[spec.method][min(definition.dimension, MAX_DIMENSION)]
        n_max = spec.grid.n_max or (FIELD_N_MAX if is_field_of_data else usual_n_max)
        if spec.grid.n_min > n_max:
            raise InputError(f"{spec.grid.n_min} is more than n_max, {n_max}", ("grid", "n_min"))
        solvability = _solvability(spec, definition)
        has_field_default = is_field_of_data and "tolerance" not in spec.solver.model_fields_set
        if "\0" in (spec.output or ""):
            raise InputError("this is not a file name", ("output",))
        return Problem(
            definition=definition,
            omega=omega,
            farey=farey_path,
            schedule=schedule,
            n_max=n_max,
            n_min=spec.grid.n_min,
            tolerance=FIELD_TOLERANCE * (10 if survey else 1) if has_field_default else spec.solver.tolerance,
            method=spec.method,
            solvability=solvability,
            keep=Keep(spec.keep.last, tuple(spec.keep.eps)) if spec.keep else None,
            output=spec.output,
            width=spec.epsilon.width,
            through=through,
            document=document,
        )


def _check_blocks(spec: RunSpec, survey: bool) -> None:
    """Check that the spec is not a sweep, and that it selects a torus in exactly one way unless it is for a survey."""
    if spec.sweep is not None:
        raise InputError("this spec is a sweep; run it with `vptori sweep`", ("sweep",))
    if spec.omega and spec.through is not None and not survey:
        raise InputError("give either `through` or `omega`, not both: a point's orbit decides ω", ("through",))
    if not (spec.omega or spec.through or survey):
        raise InputError("this key is required, unless `through` gives a point of the torus", ("omega",))


def _with_point_values(definition: Definition, point: dict[str, float], eps: float | None) -> Definition:
    """Take the values of parameters, and the missing levels of conserved quantities, from the block `through`."""
    check_names(point, definition)
    # A point that was copied from a scan over a parameter includes the value of that parameter.
    values = {name: value for name, value in point.items() if name in definition.parameter_names}
    if values:
        definition = with_values(definition, values)
    return with_levels(definition, point, eps)


def _solvability(spec: RunSpec, definition: Definition) -> Solvability:
    """Return the spec's `solver.solvability` or its default, and check that it suits the system."""
    requested = spec.solver.solvability
    if definition.shearless and (spec.method == "paper" or requested not in (None, "mean")):
        raise InputError("this needs the default `method` and `solver.solvability`", ("omega", "shearless"))
    if definition.levels and requested not in (None, "mean"):
        raise InputError("with a conserved quantity, only `mean` is available", ("solver", "solvability"))
    return requested or ("2x2" if spec.method == "paper" and not definition.levels else "mean")


def _definition(document: Document, spec: RunSpec) -> Definition:
    """Build the system from the spec's block `map`, `flow` or `field`."""
    given: list[Block] = [kind for kind in get_args(Block) if getattr(spec, kind)]
    if len(given) != 1:
        raise InputError("give exactly one of `map`, `flow` and `field`", (given[-1] if given else "map",))
    kind = given[0]
    with at_key("epsilon", "parameter"):
        continued = canonical_name(spec.epsilon.parameter)
    return resolve_system(document, kind, getattr(spec, kind), continued, bool(spec.omega and spec.omega.shearless))


def _schedule(spec: EpsilonSpec, keep: KeepSpec | None, value: float | None) -> Schedule:
    """Build and check the schedule of ε. `value` is the value of ε under the system's `parameters`, if it has one."""
    start = (value or 0.0) if spec.start is None else spec.start
    offsets = [spec.stop - start] if spec.stop is not None else [spec.step or 0, *(v - start for v in spec.include)]
    goes_down = spec.direction == "down" if spec.direction else min(offsets) < 0 and max(offsets) <= 0
    listed = {("epsilon", "include"): spec.include, ("keep", "eps"): keep.eps if keep else []}
    # A value that differs from the start or the stop only by round-off is replaced by that end.
    ends = {tidy(end): end for end in (start, spec.stop) if end is not None}
    listed = {key: [ends.get(v, v) for v in values] for key, values in listed.items()}
    include = tuple(sorted({v for values in listed.values() for v in values}))
    schedule = Schedule(start, -1 if goes_down else 1, spec.stop, include, abs(spec.step) if spec.step else None)

    description = f"the run goes {'down' if goes_down else 'up'} from {start:g}"
    description += "" if spec.stop is None else f" to {spec.stop:g}"
    end = float("inf") if spec.stop is None else schedule.distance(spec.stop)
    if end < 0:
        raise InputError(f"this contradicts epsilon.direction: {description}", ("epsilon", "stop"))
    for key, values in listed.items():
        for outside in (v for v in values if not 0 <= schedule.distance(v) <= end):
            raise InputError(f"{outside:g} is never reached: {description}", key)
    if spec.step is not None:
        if spec.step == 0 or (spec.step < 0 and not goes_down):
            raise InputError(f"the step must be positive: {description}", ("epsilon", "step"))
        if (end if spec.stop is not None else abs(start)) > MAX_OUTPUT_POINTS * abs(spec.step):
            raise InputError(
                f"this step is so small that it makes over {MAX_OUTPUT_POINTS:,} tori", ("epsilon", "step")
            )
    return schedule
