"""Where each thing stands in a run file. docs/file-format.md describes the same layout for other programs."""

from __future__ import annotations

import json
import platform
from dataclasses import asdict, dataclass, fields
from functools import cache
from typing import Any

import h5py
import numpy as np

from vptori_cli.analysis.measures import Measures, UnitChange
from vptori_cli.breakup.bracket import Bracket
from vptori_cli.breakup.places import Task
from vptori_cli.chain import NO_CHAIN, Chain
from vptori_cli.fourier.grid import Array, Grid
from vptori_cli.fourier.torus import Torus
from vptori_cli.orbits.existence import Trial, Verdict
from vptori_cli.solver.records import Convergence, Ending
from vptori_cli.solver.resolution import Outline
from vptori_cli.spec.problem import Problem
from vptori_cli.systems.units import Units
from vptori_cli.version import installed_version

FORMAT = "vptori-run"
FORMAT_VERSION = 3

Fit = dict[str, Any]

# The prefixes of a torus's attributes, for each of the records that they hold.
_GRID = "grid_"
_OUTLINE = "spectrum_"
_UNITS = "unit_"
_WORKING = "working_"
_CHANGE = "rescaled_"
# A torus with more modes than this is compressed. Smaller ones would gain little for the time.
_PACKED_FROM = 100_000
# The modes in one compressed chunk.
_CHUNK = 32_768
# Format 1 has no `grid_is_full`. It used this coarseness on a full grid, and on no other.
_FORMAT_1_FULL_GRID = 15.0


@dataclass(frozen=True)
class Header:
    """What a run file says of the run as a whole. `ending` is None until the run has ended."""

    run_id: str
    problem: Problem
    winding: Array
    versions: dict[str, str]
    ending: Ending | None
    fits: dict[str, Fit]
    bracket: Bracket | None = None
    chain: Chain = NO_CHAIN


@dataclass(frozen=True)
class Entry:
    """Everything about one stored torus but its coefficients, which may have been discarded."""

    eps: float
    parameters: dict[str, float]
    mean: tuple[float, ...]
    mode_count: int
    seconds: float
    convergence: Convergence
    measures: Measures
    has_coefficients: bool = True
    # The measures in the working units, where those are not the user's.
    working_measures: Measures | None = None
    # Set where the torus before had other working units.
    unit_change: UnitChange | None = None


def group_name(index: int) -> str:
    """The group of a torus."""
    return f"tori/{index:06d}"


def installed_versions() -> dict[str, str]:
    """The versions of all that a result depends on."""
    found = {name: installed_version(name) for name in ("vptori", "numpy", "scipy", "llvmlite", "ducc0", "h5py")}
    return {"python": platform.python_version()} | {name: version for name, version in found.items() if version}


def write_header(file: h5py.File, header: Header) -> None:
    """Fill the root of a new file."""
    ending = header.ending or Ending("unfinished", "the run has not ended", "run the same command again")
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, run_id=header.run_id, **asdict(ending))
    file.attrs["parameter_names"] = list(header.problem.definition.parameter_names)
    file.attrs["variables"] = list(header.problem.definition.variables)
    file["spec"] = json.dumps(header.problem.written(), indent=1, ensure_ascii=False)
    file["omega"], file["winding"] = np.array(header.problem.omega), header.winding
    file.attrs.update(period=header.chain.period, shift=np.array(header.chain.shift))
    file.create_group("versions").attrs.update(header.versions)
    for method, fit in header.fits.items():
        group = file.create_group(f"fits/{method}")
        group["json"] = json.dumps(fit)
        group.attrs.update({key: value for key, value in fit.items() if isinstance(value, float | str)})
    if header.bracket:
        write_bracket(file, header.bracket)
    file.create_group("tori")


def read_header(file: h5py.File) -> Header:
    """The inverse of `write_header`."""
    ending = Ending(**{field.name: file.attrs[field.name] for field in fields(Ending)})
    return Header(
        file.attrs["run_id"],
        Problem.from_written(json.loads(file["spec"][()]), file["omega"][()]),
        file["winding"][()],
        dict(file["versions"].attrs),
        None if ending.status == "unfinished" else ending,
        {method: json.loads(group["json"][()]) for method, group in file.get("fits", {}).items()},
        read_bracket(file),
        Chain(int(file.attrs.get("period", 1)), _plain(file.attrs.get("shift", np.zeros(0)))),
    )


def write_bracket(file: h5py.File, bracket: Bracket) -> None:
    """Add the bracket's group. What it lacks is left out."""
    values = {field.name: getattr(bracket, field.name) for field in fields(Bracket) if field.name != "trials"}
    values["finished"] = int(bracket.finished)
    group = file.create_group("bracket")
    group.attrs.update({key: value for key, value in values.items() if value is not None})
    for index, (task, trial) in enumerate(bracket.trials.items()):
        saved = group.create_group(f"{index:03d}")
        saved["unknowns"], saved["twists"] = trial.unknowns, trial.twists
        saved.attrs.update(asdict(task), verdict=trial.verdict.name, length=trial.length, evidence=trial.evidence)


def read_bracket(file: h5py.File) -> Bracket | None:
    """The inverse of `write_bracket`."""
    if "bracket" not in file:
        return None
    found = {key: value if isinstance(value, str) else value.item() for key, value in file["bracket"].attrs.items()}
    values: dict[str, Any] = {"exists": None, "lost": None, **found, "finished": bool(found["finished"])}
    return Bracket(**values, trials=dict(map(_read_trial, file["bracket"].values())))


def _read_trial(group: h5py.Group) -> tuple[Task, Trial]:
    values, arrays = group.attrs, (group["unknowns"][()], group["twists"][()])
    trial = Trial(Verdict[values["verdict"]], int(values["length"]), values["evidence"], *arrays)
    return Task(int(values["place"]), int(values["lines"])), trial


def write_torus(group: h5py.Group, entry: Entry, torus: Torus) -> None:
    """Fill the group of one torus."""
    write_entry(group, entry)
    for name, values in (("modes", torus.modes), ("coefficients", torus.coefficients)):
        chunks = tuple(min(size, _CHUNK) if size == len(torus.modes) else 1 for size in values.shape)
        packing = {"chunks": chunks, "shuffle": True, "compression": "gzip", "compression_opts": 1}
        group.create_dataset(name, data=values, **(packing if len(torus.modes) > _PACKED_FROM else {}))


def write_entry(group: h5py.Group, entry: Entry) -> None:
    """Give the new group of a torus its attributes."""
    found = entry.convergence
    numbers: dict[str, Any] = {
        "eps": entry.eps,
        "parameter_values": list(entry.parameters.values()),
        "mean": entry.mean,
        "mode_count": entry.mode_count,
        "seconds": entry.seconds,
        "residual": found.residual,
        "newton_errors": found.errors,
        "newton_neglected": found.neglected,
        "rejected": found.rejected,
        "limited": int(found.limited),
        "coarseness": found.coarseness,
        "grid_is_full": int(found.grid_is_full),
        "tolerance": found.tolerance,
    }
    parts: dict[str, Any] = {
        "": entry.measures,
        _GRID: found.grid,
        _OUTLINE: found.outline,
        # Each attribute takes time to write, so the user's own units are left out.
        _UNITS: None if found.units.are_users else found.units,
        _WORKING: entry.working_measures,
        _CHANGE: entry.unit_change,
    }
    for prefix, part in parts.items():
        if part:
            numbers |= {prefix + key: value for key, value in asdict(part).items()}
    # `group.attrs` would take several times as long, which counts in a sweep of small tori.
    for name, value in numbers.items():
        array = np.array(value)
        kind, space = _type_and_space(array.dtype, array.shape)
        h5py.h5a.create(group.id, name.encode(), kind, space).write(array, kind)


@cache
def _type_and_space(dtype: np.dtype[Any], shape: tuple[int, ...]) -> tuple[Any, Any]:
    return h5py.h5t.py_create(dtype), h5py.h5s.create_simple(shape)


def read_entry(group: h5py.Group, header: Header) -> Entry:
    """The inverse of `write_entry`."""
    values = {key: _plain(value) for key, value in group.attrs.items()}

    def part(kind: Any, prefix: str = "") -> Any:
        return kind(
            **{field.name: values[prefix + field.name] for field in fields(kind) if prefix + field.name in values}
        )

    def optional(kind: Any, prefix: str) -> Any:
        return part(kind, prefix) if any(key.startswith(prefix) for key in values) else None

    definition, coarseness = header.problem.definition, values["coarseness"]
    history = values["residual"], values["newton_errors"], values["newton_neglected"]
    units, tolerance = optional(Units, _UNITS) or Units.of_user(definition), header.problem.tolerance
    is_full = bool(values.get("grid_is_full", coarseness == _FORMAT_1_FULL_GRID))
    effort = values["rejected"], bool(values["limited"]), coarseness, is_full
    grid, outline = part(Grid, _GRID), part(Outline, _OUTLINE)
    convergence = Convergence(grid, *history, outline, units, values.get("tolerance", tolerance), *effort)
    parameters = dict(zip(definition.parameter_names, values["parameter_values"], strict=True))
    facts = values["eps"], parameters, values["mean"], values["mode_count"], values["seconds"]
    in_other_units = optional(Measures, _WORKING), optional(UnitChange, _CHANGE)
    return Entry(*facts, convergence, part(Measures), "coefficients" in group, *in_other_units)


def copy_torus(file: h5py.File, entry: Entry, old: h5py.Group) -> None:
    """Copy a torus's group into a new file, in today's format, and without its coefficients unless it keeps them."""
    if entry.has_coefficients:
        file.copy(old, old.name)
    else:
        write_entry(new := file.create_group(old.name), entry)
        new.attrs.update({name: old.attrs[name] for name in set(old.attrs) - set(new.attrs)})
    if "grid_is_full" not in old.attrs:  # it is of format 1, whose errors were too small
        file[old.name].attrs.update(grid_is_full=int(entry.convergence.grid_is_full), errors_too_small=1)


def read_torus(group: h5py.Group, header: Header, entry: Entry) -> Torus:
    """The torus itself."""
    series = group["modes"][()], group["coefficients"][()]
    omega, winding = np.array(header.problem.omega), header.winding.copy()
    return Torus(entry.eps, omega, dict(entry.parameters), winding, *series, header.chain)


def _plain(value: Any) -> Any:
    """Python numbers, and tuples for arrays."""
    return tuple(map(_plain, value)) if np.ndim(value) else value.item()
