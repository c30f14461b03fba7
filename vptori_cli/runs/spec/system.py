"""The block `map`, `flow` or `field`: a built-in system, a file, equations or data, with the spec's changes applied."""

from __future__ import annotations

import logging
import os
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, cast, get_args

from vptori_cli.core.errors import InputError, at_key, suggestion
from vptori_cli.runs.spec.data import located, read_field, read_tables, tabulated_field
from vptori_cli.runs.spec.document import Document
from vptori_cli.runs.spec.models import FieldSpec, SystemSpec, TableSpec, validate
from vptori_cli.runs.spec.numbers import without_fortran
from vptori_cli.runs.spec.shipped import builtin_file, builtin_systems
from vptori_cli.systems.define import define, with_positive_radius
from vptori_cli.systems.definition import ENERGY, Definition, Kind
from vptori_cli.systems.formula.vocabulary import canonical_name, names_in

if TYPE_CHECKING:
    from vptori_cli.systems.data.makegrid import Coil

log = logging.getLogger(__name__)

Block = Literal["map", "flow", "field"]

_MERGED = ("parameters", "definitions", "unknowns", "equations", "start", "conserved", "domain", "tables")
_FORMULAS = (*_MERGED[:-1], "hamiltonian", "density", "period", "time")
_read_builtin = cache(Document.read)


def resolve_system(
    document: Document, kind: Block, block: SystemSpec | FieldSpec, continued: str, shearless: bool = False
) -> Definition:
    """Build the system that a block names or writes out.

    Parameters
    ----------
    document : Document
        The spec. If the system is in another file, the places of that file's keys are added to the document.
    kind : {"map", "flow", "field"}
        The key of the block.
    block : SystemSpec or FieldSpec
        The block. If it names a built-in system or a file, its other keys override the keys of that system.
    continued : str
        The name of the parameter ε.
    shearless : bool, optional
        Whether the torus of interest is a shearless circle.

    Returns
    -------
    Definition
        The checked system.
    """
    with at_key(kind):
        if kind == "field" or isinstance(block, FieldSpec):
            return resolve_field(document, cast(FieldSpec, block), continued, shearless)
        fields = _keys_of(block, document)
        source = _source(document, block)
        if source:
            base = _base(document, kind, source)
            fields = _overlay(_keys_of(base, source), fields, continued)
            fields.setdefault("name", _name_of(source))
        fields.setdefault("name", _name_of(document))
        written = document.data.get(kind)
        has_no_equations = not (fields.get("equations") or fields.get("hamiltonian", "").strip())
        if has_no_equations and isinstance(written, dict) and "hamiltonian" in written:
            raise InputError("this is empty; give a formula, such as p^2/2 + eps*cos(q)", ("hamiltonian",))
        for required in ("variables", "hamiltonian" if "hamiltonian" in fields else "equations"):
            if not fields.get(required):
                raise InputError("give a built-in `name`, a `file`, or `variables` and `equations`", (required,))
        declaring = ("variables", "free", "time", "parameters", "definitions", "unknowns", "conserved", "tables")
        heads = (head for key in declaring for head in fields.get(key, ()))
        declared = {continued}.union(*map(names_in, heads))
        fields |= without_fortran({key: fields[key] for key in _FORMULAS if key in fields}, declared)
        tables = {name: validate(TableSpec, table) for name, table in fields["tables"].items()}
        keys: dict[str, Any] = fields | {"kind": kind, "continued": continued, "shearless": shearless}
        keys["tables"] = {name: len(table.axes) for name, table in tables.items()}
        definition = define(**keys)
        if not source:
            _check_parameters_are_used(
                document, kind, definition, [fields.get(key) for key in _FORMULAS] + [fields["tables"]]
            )
        if tables:
            keys |= read_tables(tables, definition)
            keys["domain"] |= {canonical_name(name): ends for name, ends in fields["domain"].items()}
            definition = define(**keys, files={"tables": fields["tables"]})
        return definition


def _keys_of(block: SystemSpec, document: Document) -> dict[str, Any]:
    """Return the keys of a system that a document holds, with absolute paths for its tables."""
    fields = block.model_dump(exclude_none=True, exclude={"file"})
    for table in fields["tables"].values():
        table["file"] = located(table["file"], document.path)
    return fields


def resolve_field(
    document: Document, block: FieldSpec, continued: str, shearless: bool, coils: list[Coil] | None = None
) -> Definition:
    """Build the system of the block `field`. If `coils` are given, they replace those of its file."""
    declared = {continued}.union(*map(names_in, block.parameters))
    own = without_fortran({"parameters": block.parameters, "domain": block.domain}, declared)
    keys = read_field(block, document.path, declared, coils)
    files = block.model_dump(exclude_none=True, include={"coils", "geqdsk", "scale", "periods", "tabulate"})
    files |= {key: located(files[key], document.path) for key in ("coils", "geqdsk") if key in files}
    domain = keys["domain"] | {canonical_name(name): ends for name, ends in own["domain"].items()}
    keys |= own | {
        "domain": domain,
        "name": block.name or _name_of(document),
        "files": {} if coils else {"field": files},
    }
    definition = with_positive_radius(define(continued=continued, shearless=shearless, **keys))
    _check_parameters_are_used(document, "field", definition, [block.scale, own])
    if block.tabulate:
        with at_key("tabulate"):
            return replace(tabulated_field(definition, definition.origin), files=definition.files)
    return definition


def block_of(source: Document) -> Block | None:
    """Return the top-level key under which a file has its system, or None if it has no such key."""
    return next((block for block in get_args(Block) if block in source.data), None)


def _name_of(document: Document) -> str:
    """Return the stem of a file's name, with "?" for each byte that is not UTF-8."""
    return document.path.stem.encode(errors="replace").decode()


def _check_parameters_are_used(document: Document, kind: Block, definition: Definition, formulas: list[Any]) -> None:
    """Refuse an unused parameter that was set from outside a written-out system, and warn of one that a file declares.

    A parameter that the file declares is allowed, because its term may be left out on purpose.
    """
    used = {definition.continued, *definition.levels, *definition.free}
    used |= _names_in(formulas)
    for name in (line.key[1] for line in definition.parameters if line.name not in used):
        key = (kind, "parameters", name)
        known = used & set(definition.parameter_names) - set(definition.added)
        message = f"no formula uses this parameter{suggestion(str(name), known)}"
        if any(key[: len(changed)] == changed for changed in document.overridden):
            raise InputError(message, key[1:])
        if key in document.places:
            _warn_once(document.describe(key, message))


@cache
def _warn_once(message: str) -> None:
    """Log a warning the first time only, since a sweep resolves the same spec for each case."""
    log.warning("%s", message)


def _source(document: Document, block: SystemSpec) -> Document | None:
    """Read the file or the built-in system to which a block refers. Return None if the block writes the system out."""
    if block.file:
        with at_key("file"):
            return Document.read(document.path.parent / Path(os.path.expanduser(block.file)))
    if block.name and not block.variables:
        with at_key("name"):
            return _read_builtin(builtin_file(block.name))
    return None


def _base(document: Document, kind: Kind, source: Document) -> SystemSpec:
    """Check the system in `source`, and copy the places of its keys to `document` so that errors point to that file."""
    source_kind = block_of(source)
    if source_kind not in (None, kind):
        raise InputError(f"{source.path.stem} is a {source_kind}, so it goes under `{source_kind}:`")
    if source.path not in builtin_systems().values():
        for key, place in source.places.items():
            document.places.setdefault(key if source_kind else (kind, *key), place)
    base = validate(SystemSpec, source.data[kind] if source_kind else source.data)
    if not base.variables:
        raise InputError(f"{source.path} must write the system out, with `variables` and `equations`", ("file",))
    return base


def _overlay(base: dict[str, Any], changes: dict[str, Any], continued: str) -> dict[str, Any]:
    """Apply a spec's changes to a system. The sections in `_MERGED` change by entry, and other keys are replaced."""
    fields = base | changes
    for section in _MERGED:
        with at_key(section):
            changed = {_defined_name(head) for head in changes[section]}
            changed |= {_defined_name(name) for name in changes.get("free", ()) if section == "parameters"}
        fields[section] = {k: v for k, v in base[section].items() if _defined_name(k) not in changed} | changes[section]

    used = {continued, *_names_in([fields.get(key) for key in _FORMULAS])}
    known = {_defined_name(name) for name in (*base["parameters"], *fields["conserved"])}
    known |= {ENERGY} if "hamiltonian" in fields and len(fields["variables"]) == 4 else set()
    for name in changes["parameters"]:
        if _defined_name(name) not in used | known:
            raise InputError(f"the system has no such parameter{suggestion(name, known)}", ("parameters", name))
    return fields


def _names_in(entry: Any) -> set[str]:
    """Return the names in all the formulas under an entry. An invalid formula is reported later, with its place."""
    if isinstance(entry, dict | list):
        return set[str]().union(*map(_names_in, entry.values() if isinstance(entry, dict) else entry))
    return names_in(str(entry or ""))


def _defined_name(head: str) -> str:
    """Return the canonical name that a left side defines, without the arguments of a function."""
    return canonical_name(head.partition("(")[0])
