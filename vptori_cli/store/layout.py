"""Where each thing stands in a run file. docs/file-format.md describes the same layout for other programs."""

from __future__ import annotations

import json
import platform
from dataclasses import dataclass
from functools import cache
from typing import Any

import h5py
import numpy as np

from vptori_cli.analysis.measures import Measures, UnitChange
from vptori_cli.breakup.existence.criterion import ExistenceResult, Outcome
from vptori_cli.breakup.search.bisection import Probe
from vptori_cli.breakup.search.bracket import Bracket
from vptori_cli.core.arrays import Array
from vptori_cli.core.chain import NO_CHAIN, Chain
from vptori_cli.core.status import Status, Termination
from vptori_cli.core.version import installed_version
from vptori_cli.fourier.grid import Grid
from vptori_cli.fourier.torus import Torus
from vptori_cli.kam.newton.records import Convergence
from vptori_cli.kam.newton.resolution import SpectralExtent
from vptori_cli.spec.problem import Problem
from vptori_cli.store import names
from vptori_cli.systems.units import Units

FORMAT = "vptori-run"
FORMAT_VERSION = 3

Fit = dict[str, Any]

# A torus with more modes than this is compressed. Smaller ones would gain little for the time.
_PACKED_FROM = 100_000
# The modes in one compressed chunk.
_CHUNK = 32_768
# Format 1 has no `grid_is_full`. It used this coarseness on a full grid, and on no other.
_FORMAT_1_FULL_GRID = 15.0
_VERDICT_NAMES = {
    Outcome.INCONCLUSIVE: "MISSED",
    Outcome.LOST: "LOST",
    Outcome.UNDECIDED: "UNDECIDED",
    Outcome.CONFIRMED: "CONFIRMED",
}


@dataclass(frozen=True)
class Header:
    """What a run file says of the run as a whole. `termination` is None until the run has ended."""

    run_id: str
    problem: Problem
    winding: Array
    versions: dict[str, str]
    termination: Termination | None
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
    termination = header.termination or Termination(
        Status.UNFINISHED, "the run has not ended", "run the same command again"
    )
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, run_id=header.run_id)
    file.attrs.update(names.to_attributes(names.ENDING, termination))
    file.attrs["parameter_names"] = list(header.problem.definition.parameter_names)
    file.attrs["variables"] = list(header.problem.definition.variables)
    file["spec"] = json.dumps(header.problem.written(), indent=1, ensure_ascii=False)
    file["omega"], file["winding"] = np.array(header.problem.omega), header.winding
    file.attrs.update(names.to_attributes(names.CHAIN, header.chain))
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
    attributes = _plain_attributes(file)
    attributes["status"] = Status(attributes["status"])
    termination = Termination(**names.to_fields(names.ENDING, attributes))
    return Header(
        run_id=attributes["run_id"],
        problem=Problem.from_written(json.loads(file["spec"][()]), file["omega"][()]),
        winding=file["winding"][()],
        versions=dict(file["versions"].attrs),
        termination=None if termination.status == Status.UNFINISHED else termination,
        fits={method: json.loads(group["json"][()]) for method, group in file.get("fits", {}).items()},
        bracket=read_bracket(file),
        chain=Chain(**names.to_fields(names.CHAIN, attributes)),
    )


def write_bracket(file: h5py.File, bracket: Bracket) -> None:
    """Add the bracket's group. What it lacks is left out."""
    group = file.create_group("bracket")
    group.attrs.update(names.to_attributes(names.BRACKET, bracket))
    for index, (task, trial) in enumerate(bracket.trials.items()):
        saved = group.create_group(f"{index:03d}")
        saved["unknowns"] = trial.unknowns
        saved["twists"] = trial.twists
        saved.attrs["place"] = task.place
        saved.attrs["lines"] = task.lines
        saved.attrs["verdict"] = _VERDICT_NAMES[trial.outcome]
        saved.attrs["length"] = trial.length
        saved.attrs["evidence"] = trial.evidence


def read_bracket(file: h5py.File) -> Bracket | None:
    """The inverse of `write_bracket`."""
    if "bracket" not in file:
        return None
    group = file["bracket"]
    attributes = {"exists": None, "lost": None} | _plain_attributes(group)
    attributes["finished"] = bool(attributes["finished"])
    return Bracket(**names.to_fields(names.BRACKET, attributes), trials=dict(map(_read_trial, group.values())))


def _read_trial(group: h5py.Group) -> tuple[Probe, ExistenceResult]:
    attributes = _plain_attributes(group)
    verdicts = {name: outcome for outcome, name in _VERDICT_NAMES.items()}
    trial = ExistenceResult(
        outcome=verdicts[attributes["verdict"]],
        length=attributes["length"],
        evidence=attributes["evidence"],
        unknowns=group["unknowns"][()],
        twists=group["twists"][()],
    )
    return Probe(attributes["place"], attributes["lines"]), trial


def write_torus(group: h5py.Group, entry: Entry, torus: Torus) -> None:
    """Fill the group of one torus."""
    write_entry(group, entry)
    for name, values in (("modes", torus.modes), ("coefficients", torus.coefficients)):
        chunks = tuple(min(size, _CHUNK) if size == len(torus.modes) else 1 for size in values.shape)
        packing = {"chunks": chunks, "shuffle": True, "compression": "gzip", "compression_opts": 1}
        group.create_dataset(name, data=values, **(packing if len(torus.modes) > _PACKED_FROM else {}))


def write_entry(group: h5py.Group, entry: Entry) -> None:
    """Give the new group of a torus its attributes."""
    convergence = entry.convergence
    # Each attribute takes time to write, so units that are the user's own are left out.
    units = None if convergence.units.are_user_units else convergence.units
    numbers = {
        "parameter_values": list(entry.parameters.values()),
        **names.to_attributes(names.ENTRY, entry),
        **names.to_attributes(names.CONVERGENCE, convergence),
        **names.to_attributes(names.GRID, convergence.grid),
        **names.to_attributes(names.SPECTRAL_EXTENT, convergence.spectral_extent),
        **names.to_attributes(names.UNITS, units),
        **names.to_attributes(names.MEASURES, entry.measures),
        **names.to_attributes(names.SCALED_MEASURES, entry.working_measures),
        **names.to_attributes(names.UNIT_CHANGE, entry.unit_change),
    }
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
    definition = header.problem.definition
    attributes = _plain_attributes(group)
    # Formats 1 and 2 have no `tolerance`, and format 1 has no `grid_is_full`.
    attributes.setdefault("tolerance", header.problem.tolerance)
    attributes.setdefault("grid_is_full", attributes["coarseness"] == _FORMAT_1_FULL_GRID)
    for flag in ("limited", "grid_is_full"):
        attributes[flag] = bool(attributes[flag])

    units = names.to_fields(names.UNITS, attributes)
    convergence = Convergence(
        grid=Grid(**names.to_fields(names.GRID, attributes)),
        spectral_extent=SpectralExtent(**names.to_fields(names.SPECTRAL_EXTENT, attributes)),
        units=Units(**units) if units else Units.of_user(definition),
        **names.to_fields(names.CONVERGENCE, attributes),
    )
    scaled_measures = names.to_fields(names.SCALED_MEASURES, attributes)
    unit_change = names.to_fields(names.UNIT_CHANGE, attributes)
    return Entry(
        parameters=dict(zip(definition.parameter_names, attributes["parameter_values"], strict=True)),
        convergence=convergence,
        measures=Measures(**names.to_fields(names.MEASURES, attributes)),
        has_coefficients="coefficients" in group,
        working_measures=Measures(**scaled_measures) if scaled_measures else None,
        unit_change=UnitChange(**unit_change) if unit_change else None,
        **names.to_fields(names.ENTRY, attributes),
    )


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


def _plain_attributes(group: h5py.Group) -> dict[str, Any]:
    return {name: _plain(value) for name, value in group.attrs.items()}


def _plain(value: Any) -> Any:
    """Convert NumPy's numbers to Python's, and arrays to tuples."""
    if np.ndim(value):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value
