"""Plans that users hand in."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._control.layout import Schedule
from femepi._results.result import Result
from femepi._results.simulation import Simulation

if TYPE_CHECKING:
    from femepi._study.study import Study


def schedules_of(study: "Study", plan: Any) -> dict[str, Schedule]:
    if plan is None:
        return {}
    if isinstance(plan, Result | Simulation):
        return dict(plan.plan)
    if isinstance(plan, Mapping) and all(isinstance(v, Schedule) for v in plan.values()):
        return dict(plan)
    raise InputError(f"a plan must be a result or a Schedule for each control, not {shown(plan)}.")
