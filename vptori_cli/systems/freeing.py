"""Fixed parameters that can stand in for the free parameters that a system lacks.

The parameterization method needs d − 1 free parameters to solve for a torus at a fixed ω. A torus through a given point
holds no ω fixed: ω is adjusted until the free parameters have their given values again. So any parameters that move ω
will serve, and the torus does not depend on the choice.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

from vptori_cli.systems.define import define
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.reduction import missing_free_count

# The most choices that are offered.
_MAX_CHOICES = 3


def free_parameter_choices(definition: Definition, values: Mapping[str, float]) -> Iterator[Definition]:
    """Yield the system itself if it has enough free parameters, and otherwise up to 3 ways to free some others.

    Parameters
    ----------
    definition
        The system.
    values
        The value of each parameter.

    Yields
    ------
    Definition
        A system with enough free parameters, which start at their values.
    """
    missing = missing_free_count(definition)
    if missing <= 0:
        yield definition
        return
    used_by_constants = {name for line in definition.parameters + definition.geometry_lines for name in line.uses}
    names = [line.name for line in definition.parameters if definition.depends_on(line.name)]
    names = [name for name in names if name not in {*used_by_constants, *definition.levels}]
    for chosen in itertools.islice(itertools.combinations(names, missing), _MAX_CHOICES):
        keys = definition.written()
        keys["free"] += chosen
        keys["parameters"] |= {name: values[name] for name in chosen}
        keys["parameters"] |= {} if definition.origin is None else {definition.continued: definition.origin}
        keys["supplied"] = definition.supplied or False
        yield define(**keys)
