"""The block `omega`: reading a rotation vector, and checking that it is not resonant.

A resonant ω is refused. There is one exception: every short decimal is rational, and so is resonant at some order.
An ω that is typed with at most 12 decimals is refused only for a resonance of order 12 or less, and otherwise gets a
warning.
"""

from __future__ import annotations

import logging
import re
from functools import lru_cache

from vptori_cli.core.errors import InputError, at_key
from vptori_cli.core.rotation.farey import FareyPath, nearest_path
from vptori_cli.core.rotation.fraction import continued_fraction
from vptori_cli.core.rotation.resonance import lowest_resonance
from vptori_cli.runs.spec.models import OmegaSpec
from vptori_cli.runs.spec.numbers import number
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.reduction import CODIMENSION

log = logging.getLogger(__name__)

# A number with more decimals than this is treated as irrational.
_FEW_DECIMALS = 12
# A short decimal is refused only for a resonance up to this order, which would end the run at once.
_LOW_ORDER = 12
# A larger frequency of a map would have too few significant digits in its fractional part.
_MAX_FREQUENCY = 1e6


def resolve_omega(block: OmegaSpec, definition: Definition) -> tuple[tuple[float, ...], FareyPath | None]:
    """Evaluate and check the rotation vector. The ω of a forced flow is checked as the ω of its stroboscopic map.

    Parameters
    ----------
    block : OmegaSpec
        The block `omega`.
    definition : Definition
        The system.

    Returns
    -------
    omega : tuple of float
        The d components of ω, including the frequency 1 of a forcing.
    path : FareyPath or None
        The Farey path, if ω was given by a path.
    """
    d = definition.stated_dimension
    is_steady = definition.is_steady
    given = list(block.model_dump(exclude_none=True, exclude={"shearless"}))
    if len(given) != 1:
        raise InputError("give exactly one of farey, value and continued_fraction", ("omega",))
    path = None
    decimals = None
    with at_key("omega", given[0]):
        if block.farey is not None:
            path = FareyPath.parse(block.farey)
            omega = path.omega()
        elif block.continued_fraction is not None:
            omega = (continued_fraction(block.continued_fraction),)
        else:
            omega = tuple(number(text) for text in block.value or ())
            decimals = _typed_decimals(block.value or [], is_steady)
        if len(omega) != d:
            if d < definition.dimension:
                raise InputError(f"give {d} frequency(s), in turns for each forcing period; leave out the forcing's")
            hint = f"; {CODIMENSION}" if 1 < len(omega) == len(definition.angles) < d else ""
            raise InputError(f"this gives {len(omega)} frequencies, but the system's tori have dimension {d}{hint}")
        # A steady flow's frequencies are in the user's unit of time, which may be anything.
        if max(map(abs, omega)) > _MAX_FREQUENCY and not is_steady:
            raise InputError(f"a frequency may be at most {_MAX_FREQUENCY:g}")
        # For a Farey path with a tail of r, (ω, 1) is a basis of a cubic field, and so cannot be resonant.
        if not (path and path.tail == "r"):
            _check_resonance(omega, is_steady, decimals)
    return definition.to_full_omega(omega), path


def _typed_decimals(texts: list[str], is_steady: bool) -> int | None:
    """Return the number of decimals of the shortest component, if short decimals make ω resonant, or else None."""
    matches = [re.fullmatch(rf"[-+\u2212]?[0-9]*\.([0-9]{{1,{_FEW_DECIMALS}}})", text) for text in texts]
    fraction_count = sum(bool(re.fullmatch(r"[-+\u2212]?[0-9]+(/[0-9]+)?", text)) for text in texts)
    # Only the ratios of a flow's frequencies matter, and a rational ratio needs two rational components.
    if is_steady and fraction_count + sum(map(bool, matches)) < 2:
        return None
    return min((len(match[1]) for match in matches if match and int(match[1])), default=None)


@lru_cache(maxsize=4096)
def _check_resonance(omega: tuple[float, ...], is_steady: bool, decimals: int | None) -> None:
    """Refuse a resonant ω, or warn about a short decimal. The cache also prevents repeated warnings in a sweep."""
    resonance = lowest_resonance(omega, is_steady)
    advice = "give it as a formula"
    near = nearest_path(omega, 0.5 * 10.0**-decimals) if decimals and len(omega) == 2 else None
    if near:
        advice = f"the nearest Farey path is {near}, with ω = ({', '.join(f'{v:.10f}' for v in near.omega())})"
    if resonance and (decimals is None or resonance.order <= _LOW_ORDER):
        raise InputError(f"ω is resonant, {resonance}, so no torus with it survives{'; ' + advice if decimals else ''}")
    if decimals:
        relation = f" ({resonance})" if resonance else ""
        message = "ω typed to %d decimals is rational%s, so its torus will seem to break early; %s"
        log.warning(message, decimals, relation, advice)
