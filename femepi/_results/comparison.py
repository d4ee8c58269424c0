"""Outcomes side by side: a plan with its alternatives, and the optimum against the budget."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from femepi._results.digits import Digits, amount
from femepi._results.headlines import aligned
from femepi._results.outcome import Outcome

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Row = dict[str, str | float]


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
        from femepi._results.comparison_figures import comparison_charts, side_by_side

        return side_by_side(comparison_charts(self.outcomes))

    def __str__(self) -> str:
        rows = written(self)
        keys = [key for key in rows[0] if key != "case"]
        lines = [[key, *(row[key] for row in rows)] for key in keys]
        return "\n".join(aligned([["", *(row["case"] for row in rows)], *lines]))

    def _rows(self) -> list[Row]:
        repeated = len(set(self.constraints)) < len(self.constraints)
        labels = [f"{c} ({k})" if repeated else c for k, c in enumerate(self.constraints, 1)]
        return [
            {
                "case": outcome.name,
                **_figures(outcome, self.outcomes[0]),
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
        from femepi._results.comparison_figures import budget_charts, side_by_side

        return side_by_side(budget_charts(**vars(self)))

    def __str__(self) -> str:
        rows = written(self)
        return "\n".join(aligned([[*rows[0]], *([*row.values()] for row in rows)]))

    def _rows(self) -> list[Row]:
        return [
            {"budget": budget, **_figures(outcome, self.baseline), "shadow price": price}
            for budget, price, outcome in zip(self.budgets, self.prices, self.outcomes, strict=True)
        ]


def written(table: Comparison | BudgetCurve) -> list[dict[str, str]]:
    """The rows as text. A budget is given, and so has no error."""
    digits = Digits(max((outcome.error for outcome in table.outcomes), default=1))

    def text(key: str, value: str | float) -> str:
        return value if isinstance(value, str) else (amount if key == "budget" else digits)(value)

    return [{key: text(key, value) for key, value in row.items()} for row in table._rows()]


def _figures(outcome: Outcome, baseline: Outcome) -> Row:
    figures: Row = {"objective": outcome.objective}
    if outcome.infections is not None and baseline.infections is not None:
        averted = baseline.infections - outcome.infections
        figures |= {
            "infections": outcome.infections,
            "averted": averted,
            "peak": outcome.peak or 0.0,
        }
    return figures | {f"doses {name}": doses for name, doses in outcome.doses.items()}


def _frame(rows: list[Row]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows).set_index(next(iter(rows[0])))
