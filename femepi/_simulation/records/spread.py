"""How plans fare over a study's scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femepi._base.arrays import Floats
from femepi._simulation.risk import Risk

NO_ACTION, PLAN, CENTRAL_PLAN = "no action", "plan", "central plan"


@dataclass(frozen=True, kw_only=True)
class Fared:
    """One plan in one scenario. `breaks` has the constraints that it breaks there, in words."""

    objective: float
    infections: float | None
    doses: dict[str, float]
    breaks: tuple[str, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """Its `settings`, and what `"no action"`, the `"plan"` and the `"central plan"` come to."""

    name: str
    settings: dict[str, object]
    plans: dict[str, Fared]


@dataclass(frozen=True, kw_only=True, eq=False)
class Spread:
    """A result's plans in its scenarios. The central plan is the best for the study as written.

    Attributes:
        risk: As in the study.
        planned: The scenarios of the study.
        unseen: Others, that neither plan was made for.
        chosen: How those were chosen.
        central: J in the study as written, for each plan.
    """

    risk: str | float
    planned: tuple[Scenario, ...]
    unseen: tuple[Scenario, ...] = ()
    chosen: str = ""
    central: dict[str, float]

    def figures(self, scenarios: Sequence[Scenario]) -> dict[str, dict[str, float]]:
        """For each plan: J's risk, mean, best and worst, and how many scenarios see a breach."""
        found = {}
        for plan in scenarios[0].plans if scenarios else ():
            costs = costs_of(scenarios, plan)
            found[plan] = {
                "risk": Risk.named(self.risk).of(costs),
                "mean": float(costs.mean()),
                "best": float(costs.min()),
                "worst": float(costs.max()),
                "broken": sum(bool(one.plans[plan].breaks) for one in scenarios),
            }
        return found


def costs_of(scenarios: Sequence[Scenario], plan: str) -> Floats:
    return np.array([one.plans[plan].objective for one in scenarios])


def scenario_rows(spread: Spread) -> list[dict[str, object]]:
    """One for each scenario and plan."""
    return [
        {
            "scenario": one.name,
            "set": label,
            "case": plan,
            "objective": fared.objective,
            **({} if fared.infections is None else {"infections": fared.infections}),
            **{f"doses {name}": doses for name, doses in fared.doses.items()},
            "breaks": "; ".join(fared.breaks),
        }
        for label, own in (("planned", spread.planned), ("unseen", spread.unseen))
        for one in own
        for plan, fared in one.plans.items()
    ]
