"""Outcomes side by side: a plan with its alternatives, and the optimum against the budget."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from femepi._base.arrays import Floats
from femepi._results.digits import Digits, amount
from femepi._results.headlines import aligned
from femepi._results.simulation import Simulation

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_TIMES = 500


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """The headline figures of one case. Those about infection are None for a model without it.

    Attributes:
        peak: The most people infected at once.
        constraints: The value that each of the study's constraints attains.
        infected: The people infected at `times`.
        error: The relative error that sets how many digits are printed.
    """

    name: str
    objective: float
    infections: float | None
    peak: float | None
    doses: dict[str, float]
    constraints: tuple[float, ...]
    times: Floats
    infected: Floats | None
    error: float = Digits().error

    @classmethod
    def _of(cls, name: str, case: Simulation, constraints: int) -> "Outcome":
        kept = np.unique(np.linspace(0, len(case.times) - 1, _MOST_TIMES).astype(int))
        return cls(
            name=name,
            objective=case.objective,
            infections=case.infections,
            peak=case.peak[1] if case.peak else None,
            doses=case.doses,
            constraints=case.constraints[:constraints],
            times=case.times[kept],
            infected=case._by_zone("infected").sum(axis=1)[kept] if case.peak else None,
            error=Digits.of([case]).error,
        )

    def _figures(self, baseline: "Outcome") -> dict[str, Any]:
        figures: dict[str, Any] = {"objective": self.objective}
        if self.infections is not None and baseline.infections is not None:
            averted = baseline.infections - self.infections
            figures |= {"infections": self.infections, "averted": averted, "peak": self.peak}
        return figures | {f"doses {name}": doses for name, doses in self.doses.items()}


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """No action, the proportional rules and the plan, in that order. See `Study.compare`."""

    outcomes: tuple[Outcome, ...]
    constraints: tuple[str, ...]  # what each of the study's constraints bounds

    def table(self) -> "pd.DataFrame":
        """A row for each case: J, infections, those averted, the peak, doses and constraints."""
        return _frame(self._rows())

    def plot(self) -> "Figure":
        """The people infected against time, and what each case gains."""
        from femepi._results.comparison_figures import comparison_figure

        return comparison_figure(self)

    def __str__(self) -> str:
        rows = written(self)
        keys = [key for key in rows[0] if key != "case"]
        lines = [[key, *(row[key] for row in rows)] for key in keys]
        return "\n".join(aligned([["", *(row["case"] for row in rows)], *lines]))

    def _rows(self) -> list[dict[str, Any]]:
        repeated = len(set(self.constraints)) < len(self.constraints)
        labels = [f"{c} ({k})" if repeated else c for k, c in enumerate(self.constraints, 1)]
        return [
            {
                "case": outcome.name,
                **outcome._figures(self.outcomes[0]),
                **dict(zip(labels, outcome.constraints, strict=True)),
            }
            for outcome in self.outcomes
        ]


@dataclass(frozen=True, kw_only=True, eq=False)
class BudgetCurve:
    """The optimum for each of `budgets`, with its shadow price. See `Study.budget_curve`."""

    constraint: str
    budgets: tuple[float, ...]
    prices: tuple[float, ...]
    outcomes: tuple[Outcome, ...]
    baseline: Outcome

    def table(self) -> "pd.DataFrame":
        """A row for each budget: J, infections, those averted, the peak, doses and the price."""
        return _frame(self._rows())

    def plot(self) -> "Figure":
        """What each budget gains, and its shadow price."""
        from femepi._results.comparison_figures import budget_figure

        return budget_figure(self)

    def __str__(self) -> str:
        rows = written(self)
        return "\n".join(aligned([[*rows[0]], *([*row.values()] for row in rows)]))

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {"budget": budget, **outcome._figures(self.baseline), "shadow price": price}
            for budget, price, outcome in zip(self.budgets, self.prices, self.outcomes, strict=True)
        ]


def written(table: Comparison | BudgetCurve) -> list[dict[str, str]]:
    """The rows as text. A budget is given, and so has no error."""
    digits = Digits(max((outcome.error for outcome in table.outcomes), default=1))
    writers: dict[str, Callable[[Any], str]] = {"case": str, "budget": amount}
    return [{k: writers.get(k, digits)(v) for k, v in row.items()} for row in table._rows()]


def _frame(rows: Sequence[Mapping[str, Any]]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows).set_index(next(iter(rows[0])))
