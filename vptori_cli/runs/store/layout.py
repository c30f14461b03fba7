"""The groups and datasets of a run file. docs/file-format.md describes the same layout for other programs.

::

    /                   attributes: format, format_version, run_id, status, reason, advice, ...
    /spec               the resolved spec, as JSON
    /data/<digest>      the arrays of a table or of coils
    /omega, /winding    the rotation vector (d,) and the winding matrix (n, d)
    /versions           attributes: the versions of Python and of the libraries
    /fits/<method>      an estimate of ε_cr
    /bracket/<index>    the bracket of ε_cr, with one subgroup for each existence test
    /residues           the residues of periodic orbits that were computed for the bracket
    /tori/<index>       one torus: its measurements as attributes, and the datasets `modes` and `coefficients`
"""

from __future__ import annotations

import json
import platform
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib import metadata
from typing import Any

import h5py
import numpy as np

from vptori_cli.breakup.existence.criterion import ExistenceResult, Outcome
from vptori_cli.breakup.greene.criterion import Residue, ResidueOutcome, ResidueTest
from vptori_cli.breakup.search.bisection import Probe
from vptori_cli.breakup.search.result import Bracket
from vptori_cli.core.arrays import Array
from vptori_cli.core.chain import NO_CHAIN, Chain
from vptori_cli.core.status import Status, Termination
from vptori_cli.runs.spec.problem import Problem
from vptori_cli.runs.store import names
from vptori_cli.runs.store.data import read_data, without_folders, write_data
from vptori_cli.systems.units import Units
from vptori_cli.tori.analysis.measures import Measures, UnitChange
from vptori_cli.tori.fourier.grid import Grid
from vptori_cli.tori.fourier.torus import Torus
from vptori_cli.tori.kam.newton.records import Convergence
from vptori_cli.tori.kam.newton.resolution import SpectralExtent

FORMAT = "vptori-run"
FORMAT_VERSION = 5

Fit = dict[str, Any]

# A torus with more modes than this is compressed. For a smaller torus, the space saved is not worth the time.
_COMPRESS_ABOVE_MODES = 100_000
# The modes in one compressed chunk.
_MODES_PER_CHUNK = 32_768
# Format 1 has no `grid_is_full`. It used this value of `coarseness` if and only if the grid was full.
_FORMAT_1_FULL_GRID = 15.0
# The name under which each outcome of an existence test is stored.
_OUTCOME_NAMES = {
    Outcome.INCONCLUSIVE: "MISSED",
    Outcome.LOST: "LOST",
    Outcome.UNDECIDED: "UNDECIDED",
    Outcome.CONFIRMED: "CONFIRMED",
}
_ROW = np.dtype([("turns", np.int64), ("period", np.int64), ("residue", float), ("error", float)])


@dataclass(frozen=True)
class Header:
    """The data that describe a run as a whole.

    Attributes
    ----------
    run_id : str
        A random identifier, which ties the files of the journal to this run.
    problem : Problem
        The resolved spec.
    winding : ndarray, shape (n, d)
        The linear part of each torus: k(θ) - winding @ θ is periodic.
    versions : dict
        The versions of the software that started the run.
    termination : Termination or None
        Why the run ended, or None if it has not ended.
    fits : dict
        The saved estimates of ε_cr, by the name of the method.
    bracket : Bracket or None
        The saved state of the search for a bracket.
    chain : Chain
        The island chain to which the tori belong, if any.
    """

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
    """Everything that a run stores about one torus, except its Fourier coefficients.

    Attributes
    ----------
    eps : float
        The value of the continued parameter.
    parameters : dict
        The values of all parameters, including the free parameters that were solved for.
    mean : tuple of float
        The mean of the periodic part of each variable.
    mode_count : int
        The number of Fourier modes.
    seconds : float
        The time spent on solving for the torus and measuring it.
    convergence : Convergence
        The record of the Newton iteration.
    measures : Measures
        The stretch and the Sobolev norms, in the user's variables.
    has_coefficients : bool
        False if the coefficients were discarded because of the spec's `keep`.
    scaled_measures : Measures or None
        The measures in scaled variables, or None if those variables are the user's variables.
    unit_change : UnitChange or None
        The effect on the measures of a change of scales, if the previous torus had different scales.
    """

    eps: float
    parameters: dict[str, float]
    mean: tuple[float, ...]
    mode_count: int
    seconds: float
    convergence: Convergence
    measures: Measures
    has_coefficients: bool = True
    scaled_measures: Measures | None = None
    unit_change: UnitChange | None = None


def group_name(index: int) -> str:
    """Return the name of the HDF5 group of the torus with this index."""
    return f"tori/{index:06d}"


def installed_versions() -> dict[str, str]:
    """Return the versions of Python and of the installed packages on which a result depends."""
    names = ("vptori", "numpy", "scipy", "llvmlite", "ducc0", "h5py")
    versions = {name: found.version for name in names for found in list(metadata.distributions(name=name))[:1]}
    return {"python": platform.python_version()} | versions


def write_header(file: h5py.File, header: Header) -> None:
    """Write everything except the tori into a new run file.

    Parameters
    ----------
    file : h5py.File
        An empty file that is open for writing.
    header : Header
        The data to write.
    """
    termination = header.termination or Termination(
        Status.UNFINISHED, "the run has not ended", "run the same command again"
    )
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, run_id=header.run_id)
    file.attrs.update(names.to_attributes(names.TERMINATION, termination))
    file.attrs["parameter_names"] = list(header.problem.definition.parameter_names)
    file.attrs["variables"] = list(header.problem.definition.variables)
    written = header.problem.written()
    if header.problem.definition.files:
        written[header.problem.definition.kind]["files"] = without_folders(header.problem.definition.files)
    spec = json.dumps(written, indent=1, ensure_ascii=False, default=partial(write_data, file))
    file["spec"] = _storable(spec)
    file["omega"] = np.array(header.problem.omega)
    file["winding"] = header.winding
    file.attrs.update(names.to_attributes(names.CHAIN, header.chain))
    file.create_group("versions").attrs.update(header.versions)
    for method, fit in header.fits.items():
        group = file.create_group(f"fits/{method}")
        group["json"] = json.dumps(fit)
        group.attrs.update({key: value for key, value in fit.items() if isinstance(value, float | str)})
    if header.bracket:
        write_bracket(file, header.bracket)
    file.create_group("tori")


def _storable(json_text: str) -> str:
    """Replace each byte of a file's name that is not UTF-8 by its JSON escape, since HDF5 can store only UTF-8."""
    return json_text.encode(errors="backslashreplace").decode()


def read_header(file: h5py.File) -> Header:
    """Read the Header of an open run file, which may have any format version up to the current version."""
    attributes = _plain_attributes(file)
    attributes["status"] = Status(attributes["status"])
    termination = Termination(**names.to_fields(names.TERMINATION, attributes))
    spec = json.loads(file["spec"][()])
    system = spec.get("map") or spec["flow"]
    system["tables"] = read_data(file, system.get("tables", {}))
    return Header(
        run_id=attributes["run_id"],
        problem=Problem.from_written(spec, file["omega"][()]),
        winding=file["winding"][()],
        versions=dict(file["versions"].attrs),
        termination=None if termination.status == Status.UNFINISHED else termination,
        fits={method: json.loads(group["json"][()]) for method, group in file.get("fits", {}).items()},
        bracket=read_bracket(file),
        chain=Chain(**names.to_fields(names.CHAIN, attributes)),
    )


def write_bracket(file: h5py.File, bracket: Bracket) -> None:
    """Write the group /bracket. Fields that are None are omitted.

    Parameters
    ----------
    file : h5py.File
        A file that is open for writing and has no such group.
    bracket : Bracket
        The state of the search, with the results of its existence tests.
    """
    group = file.create_group("bracket")
    group.attrs.update(names.to_attributes(names.BRACKET, bracket))
    write_residues(file, bracket.residues)
    for index, (probe, result) in enumerate(bracket.trials.items()):
        saved = group.create_group(f"{index:03d}")
        saved["unknowns"] = result.unknowns
        saved["twists"] = result.twists
        saved.attrs["place"] = probe.position
        saved.attrs["lines"] = probe.transversal_set
        saved.attrs["verdict"] = _OUTCOME_NAMES[result.outcome]
        saved.attrs["length"] = result.length
        saved.attrs["evidence"] = result.evidence


def read_bracket(file: h5py.File) -> Bracket | None:
    """Read the Bracket from an open run file or journal file. Return None if the file has no bracket."""
    if "bracket" not in file:
        return None
    group = file["bracket"]
    attributes = {"exists": None, "lost": None} | _plain_attributes(group)
    attributes["finished"] = bool(attributes["finished"])
    return Bracket(
        **names.to_fields(names.BRACKET, attributes),
        residues=read_residues(file),
        trials=dict(map(_read_existence_test, group.values())),
    )


def _read_existence_test(group: h5py.Group) -> tuple[Probe, ExistenceResult]:
    attributes = _plain_attributes(group)
    outcomes = {name: outcome for outcome, name in _OUTCOME_NAMES.items()}
    result = ExistenceResult(
        outcome=outcomes[attributes["verdict"]],
        length=attributes["length"],
        evidence=attributes["evidence"],
        unknowns=group["unknowns"][()],
        twists=group["twists"][()],
    )
    return Probe(attributes["place"], attributes["lines"]), result


def write_torus(group: h5py.Group, entry: Entry, torus: Torus) -> None:
    """Write the attributes and the Fourier series of one torus.

    Parameters
    ----------
    group : h5py.Group
        The empty group of the torus.
    entry : Entry
        The record of the torus.
    torus : Torus
        The torus, in the user's variables.
    """
    write_entry(group, entry)
    for name, values in (("modes", torus.modes), ("coefficients", torus.coefficients)):
        chunks = tuple(min(size, _MODES_PER_CHUNK) if size == len(torus.modes) else 1 for size in values.shape)
        compression_options = {"chunks": chunks, "shuffle": True, "compression": "gzip", "compression_opts": 1}
        group.create_dataset(
            name, data=values, **(compression_options if len(torus.modes) > _COMPRESS_ABOVE_MODES else {})
        )


def write_entry(group: h5py.Group, entry: Entry) -> None:
    """Write the record of a torus as the attributes of its group, which must have no attributes yet."""
    convergence = entry.convergence
    # Each attribute takes time to write, so the scales are omitted if all of them are 1.
    units = None if convergence.units.are_user_units else convergence.units
    numbers = {
        "parameter_values": list(entry.parameters.values()),
        **names.to_attributes(names.ENTRY, entry),
        **names.to_attributes(names.CONVERGENCE, convergence),
        **names.to_attributes(names.GRID, convergence.grid),
        **names.to_attributes(names.SPECTRAL_EXTENT, convergence.spectral_extent),
        **names.to_attributes(names.UNITS, units),
        **names.to_attributes(names.MEASURES, entry.measures),
        **names.to_attributes(names.SCALED_MEASURES, entry.scaled_measures),
        **names.to_attributes(names.UNIT_CHANGE, entry.unit_change),
    }
    # `group.attrs` would take several times as long, which matters in a sweep of small tori.
    for name, value in numbers.items():
        array = np.array(value)
        kind, space = _type_and_space(array.dtype, array.shape)
        h5py.h5a.create(group.id, name.encode(), kind, space).write(array, kind)


@cache
def _type_and_space(dtype: np.dtype[Any], shape: tuple[int, ...]) -> tuple[Any, Any]:
    return h5py.h5t.py_create(dtype), h5py.h5s.create_simple(shape)


def read_entry(group: h5py.Group, header: Header) -> Entry:
    """Read the attributes of one torus, and supply the attributes that older formats lack.

    Parameters
    ----------
    group : h5py.Group
        The group of the torus.
    header : Header
        The header of the run.

    Returns
    -------
    Entry
        The record of the torus.
    """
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
        scaled_measures=Measures(**scaled_measures) if scaled_measures else None,
        unit_change=UnitChange(**unit_change) if unit_change else None,
        **names.to_fields(names.ENTRY, attributes),
    )


def copy_torus(file: h5py.File, entry: Entry, old: h5py.Group) -> None:
    """Copy the group of a torus into a new file, in the current format.

    Parameters
    ----------
    file : h5py.File
        The new file.
    entry : Entry
        The record of the torus. If `entry.has_coefficients` is False, only the attributes are copied.
    old : h5py.Group
        The group to copy.
    """
    if entry.has_coefficients:
        file.copy(old, old.name)
    else:
        new = file.create_group(old.name)
        write_entry(new, entry)
        new.attrs.update({name: old.attrs[name] for name in set(old.attrs) - set(new.attrs)})
    if "grid_is_full" not in old.attrs:  # The group has format 1, whose error estimates were too small.
        file[old.name].attrs.update(grid_is_full=int(entry.convergence.grid_is_full), errors_too_small=1)


def read_torus(group: h5py.Group, header: Header, entry: Entry) -> Torus:
    """Read a torus from its group, which must have kept its coefficients. The result shares no array with `header`."""
    return Torus(
        eps=entry.eps,
        omega=np.array(header.problem.omega),
        parameters=dict(entry.parameters),
        winding=header.winding.copy(),
        modes=group["modes"][()],
        coefficients=group["coefficients"][()],
        chain=header.chain,
    )


def _plain_attributes(group: h5py.Group) -> dict[str, Any]:
    return {name: _plain(value) for name, value in group.attrs.items()}


def _plain(value: Any) -> Any:
    """Convert NumPy's numbers to Python's, and arrays to tuples."""
    if np.ndim(value):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def write_residues(file: h5py.File, tests: Sequence[ResidueTest]) -> None:
    """Write one table for each test, with a row for each periodic orbit. Nothing is written if there is no test."""
    for index, test in enumerate(tests):
        rows = [(each.turns, each.period, each.residue, each.error) for each in test.residues]
        table = file.create_dataset(f"residues/{index:03d}", data=np.array(rows, _ROW))
        table.attrs.update(eps=test.eps, outcome=str(test.outcome))


def read_residues(file: h5py.File) -> tuple[ResidueTest, ...]:
    """Read the tests that `write_residues` wrote."""
    tests = []
    for table in file.get("residues", {}).values():
        residues = tuple(Residue(*row) for row in table[()].tolist())
        tests.append(ResidueTest(float(table.attrs["eps"]), ResidueOutcome(table.attrs["outcome"]), residues))
    return tuple(tests)
