"""The continuation loop: make the attempts that the policy plans, until it has no more."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Sequence

from vptori_cli.errors import InputError
from vptori_cli.fourier.workspace import Workspace
from vptori_cli.solver.attempt import attempt
from vptori_cli.solver.policy import Policy
from vptori_cli.solver.records import Ending, Plan, Solved
from vptori_cli.solver.schedule import Schedule
from vptori_cli.systems.system import System

# A run with no `stop` ends this far from its start, or with this many tori, since the torus may never break.
_FARTHEST = 1e6
_MOST_TORI = 5000


def continuation(
    system: System,
    policy: Policy,
    schedule: Schedule,
    history: Sequence[Solved],
    on_attempt: Callable[[Plan], None] = lambda plan: None,
    workspace: Workspace | None = None,
) -> Generator[Solved, None, Ending]:
    """Yield each verified torus after those of `history`, and return why there are no more."""
    history, workspace = list(history), workspace or Workspace()
    for _ in range(_MOST_TORI) if schedule.stop is None else itertools.count():
        history = history[-policy.order - 1 :]
        covered = schedule.distance(history[-1].torus.eps)
        if schedule.stop is not None and covered >= schedule.distance(schedule.stop):
            return Ending("complete", "reached epsilon.stop")
        if schedule.stop is None and covered > _FARTHEST:
            break
        plan = policy.plan(history, schedule)
        while isinstance(plan, Plan):
            on_attempt(plan)
            try:
                system.definition.parameter_values(plan.eps)
            except InputError as error:
                return Ending("undefined", f"at {plan.eps:.6g}, {error}", "set epsilon.stop before that")
            result = attempt(system, plan, [solved.torus for solved in history], workspace)
            if isinstance(result, Solved):
                break
            plan = policy.retry(history, schedule, plan, result)
        else:
            return plan
        history.append(result)
        if schedule.is_kept(plan.eps):
            yield result
    return Ending("unbroken", "the torus shows no sign of breaking", "set epsilon.stop")
