"""The names under which the fields of each record are stored in a run file.

Each table maps the name of an HDF5 attribute to the name of a field. The names of the attributes are part of the
released file format (docs/file-format.md) and must never change. A field may be renamed freely, provided that the
right-hand side of its line is changed to match.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

Table = Mapping[str, str]

TERMINATION: Table = {"status": "status", "reason": "reason", "advice": "advice"}
CHAIN: Table = {"period": "period", "shift": "shift"}
BRACKET: Table = {
    "exists": "exists",
    "lost": "lost",
    "length": "length",
    "width": "width",
    "finished": "finished",
    "reason": "reason",
    "evidence": "evidence",
    "confirmed": "confirmed",
    "method": "method",
    "estimate": "estimate",
}

# The tables below give the attributes of the group of one torus.
ENTRY: Table = {"eps": "eps", "mean": "mean", "mode_count": "mode_count", "seconds": "seconds"}
CONVERGENCE: Table = {
    "residual": "residual",
    "newton_errors": "errors",
    "newton_neglected": "solvability_defects",
    "rejected": "rejected",
    "limited": "limited",
    "coarseness": "coarseness",
    "grid_is_full": "grid_is_full",
    "tolerance": "tolerance",
}
GRID: Table = {"grid_basis": "basis", "grid_shape": "shape", "grid_limits": "limits"}
SPECTRAL_EXTENT: Table = {"spectrum_basis": "basis", "spectrum_needed": "needed", "spectrum_bulk": "decay_indicator"}
UNITS: Table = {
    "unit_variables": "variables",
    "unit_free": "free",
    "unit_time": "time",
    "unit_density": "density",
    "unit_levels": "levels",
}
MEASURES: Table = {
    "max_stretch": "max_stretch",
    "theta_max": "theta_max",
    "stretch_error": "stretch_error",
    "sobolev": "sobolev",
    "sobolev_error": "sobolev_error",
    "paper_stretch": "paper_stretch",
}
SCALED_MEASURES: Table = {f"working_{attribute}": field for attribute, field in MEASURES.items()}
UNIT_CHANGE: Table = {"rescaled_stretch": "stretch", "rescaled_bulk": "decay_indicator", "rescaled_sobolev": "sobolev"}


def to_attributes(table: Table, record: object | None) -> dict[str, Any]:
    """Convert a record to the HDF5 attributes that store it.

    Parameters
    ----------
    table : mapping
        One of the tables in this module.
    record : object or None
        The record. None gives no attributes.

    Returns
    -------
    dict
        The values by the names of the attributes. A field that is None is omitted, and a bool becomes 0 or 1.
    """
    if record is None:
        return {}
    attributes: dict[str, Any] = {}
    for attribute, field in table.items():
        value = getattr(record, field)
        if isinstance(value, bool):
            attributes[attribute] = int(value)
        elif isinstance(value, str):
            attributes[attribute] = str(value)  # h5py does not accept a member of an enumeration.
        elif value is not None:
            attributes[attribute] = value
    return attributes


def to_fields(table: Table, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Convert HDF5 attributes to the keyword arguments that build a record.

    Parameters
    ----------
    table : mapping
        One of the tables in this module.
    attributes : mapping
        The attributes of a group.

    Returns
    -------
    dict
        The values by the names of the fields. A field whose attribute is absent is omitted.
    """
    return {field: attributes[attribute] for attribute, field in table.items() if attribute in attributes}
