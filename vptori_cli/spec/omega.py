"""The `omega:` block: a rotation vector that is not resonant."""

from __future__ import annotations

import logging
import re
from functools import lru_cache

from vptori_cli.core.errors import InputError, at_key
from vptori_cli.rotation.farey import FareyPath, nearest_path
from vptori_cli.rotation.fraction import continued_fraction
from vptori_cli.rotation.resonance import lowest_resonance
from vptori_cli.spec.models import OmegaSpec
from vptori_cli.spec.numbers import number
from vptori_cli.systems.definition import Definition
from vptori_cli.systems.reduction import CODIMENSION

log = logging.getLogger(__name__)

# A number with more decimals than this is as irrational as a double can be.
_FEW_DECIMALS = 12
# Every short decimal lies on some resonance. It is refused only for one this low, which would end the run at once.
_LOW_ORDER = 12
# A map's frequency beyond this would have too few digits left after the point.
_LARGEST = 1e6


def resolve_omega(block: OmegaSpec, definition: Definition) -> tuple[tuple[float, ...], FareyPath | None]:
    """ω, and its Farey path if it was given by one. A forced flow's is checked as its stroboscopic map's."""
    d, flow = definition.stated_dimension, definition.is_steady
    given = list(block.model_dump(exclude_none=True, exclude={"shearless"}))
    if len(given) != 1:
        raise InputError("give exactly one of farey, value and continued_fraction", ("omega",))
    path, decimals = None, None
    with at_key("omega", given[0]):
        if block.farey is not None:
            path = FareyPath.parse(block.farey)
            omega = path.omega()
        elif block.continued_fraction is not None:
            omega = (continued_fraction(block.continued_fraction),)
        else:
            omega = tuple(number(text) for text in block.value or ())
            typed = [re.fullmatch(rf"[-+\u2212]?[0-9]*\.([0-9]{{1,{_FEW_DECIMALS}}})", t) for t in block.value or ()]
            decimals = min((len(match[1]) for match in typed if match and int(match[1])), default=None)
            # Only the ratios of a flow's frequencies matter, and it takes two plain numbers to make one rational.
            whole = sum(bool(re.fullmatch(r"[-+\u2212]?[0-9]+(/[0-9]+)?", text)) for text in block.value or ())
            decimals = None if flow and whole + sum(map(bool, typed)) < 2 else decimals
        if len(omega) != d:
            if d < definition.dimension:
                raise InputError(f"give {d} frequency(s), in turns for each forcing period; leave out the forcing's")
            hint = f"; {CODIMENSION}" if 1 < len(omega) == len(definition.angles) < d else ""
            raise InputError(f"this gives {len(omega)} frequencies, but the system's tori have dimension {d}{hint}")
        # A steady flow's frequencies are in the user's unit of time, which may be anything.
        if max(map(abs, omega)) > _LARGEST and not flow:
            raise InputError(f"a frequency may be at most {_LARGEST:g}")
        # A tail of r gives a basis of a cubic field, which no integer relation can hold for.
        if not (path and path.tail == "r"):
            _check_resonance(omega, flow, decimals)
    return definition.to_full_omega(omega), path


@lru_cache(maxsize=4096)
def _check_resonance(omega: tuple[float, ...], flow: bool, decimals: int | None) -> None:
    resonance, advice = lowest_resonance(omega, flow), "give it as a formula"
    if decimals and len(omega) == 2 and (near := nearest_path(omega, 0.5 * 10.0**-decimals)):
        advice = f"the nearest Farey path is {near}, with ω = ({', '.join(f'{v:.10f}' for v in near.omega())})"
    if resonance and (decimals is None or resonance.order <= _LOW_ORDER):
        raise InputError(f"ω is resonant, {resonance}, so no torus with it survives{'; ' + advice if decimals else ''}")
    if decimals:
        relation = f" ({resonance})" if resonance else ""
        message = "ω typed to %d decimals is rational%s, so its torus will seem to break early; %s"
        log.warning(message, decimals, relation, advice)
