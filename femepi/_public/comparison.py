"""A plan beside its alternatives, and the optimum against the budget."""

from typing import TYPE_CHECKING

from femepi._simulation.records.comparison import (
    Alternatives,
    Budgets,
    Row,
    breaches,
    budget_rows,
    comparison_rows,
    written,
)
from femepi._views.headlines import aligned

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Comparison(Alternatives):
    """No action, the proportional rules and the plan, in that order. See `Study.compare`."""

    def table(self) -> "pd.DataFrame":
        """A row for each case: J, infections, those averted, the peak, doses and constraints."""
        return _frame(comparison_rows(self))

    def plot(self) -> "Figure":
        """The people infected against time, and what each case gains."""
        from femepi._views.pictures.comparisons import comparison_charts
        from femepi._views.pictures.sheet import side_by_side

        return side_by_side(comparison_charts(self.outcomes, self.objective))

    def __str__(self) -> str:
        rows = written(self)
        keys = [key for key in rows[0] if key != "case"]
        lines = [[key, *(row[key] for row in rows)] for key in keys]
        table = aligned([["", *(row["case"] for row in rows)], *lines])
        return "\n".join([*table, *breaches(self)])


class BudgetCurve(Budgets):
    """The optimum for each of `budgets`, with its shadow price. See `Study.budget_curve`."""

    def table(self) -> "pd.DataFrame":
        """A row for each budget: J, infections, those averted, the peak, doses and the price."""
        return _frame(budget_rows(self))

    def plot(self) -> "Figure":
        """What each budget gains, and its shadow price."""
        from femepi._views.pictures.comparisons import budget_charts
        from femepi._views.pictures.sheet import side_by_side

        return side_by_side(budget_charts(**vars(self)))

    def __str__(self) -> str:
        rows = written(self)
        return "\n".join(aligned([[*rows[0]], *([*row.values()] for row in rows)]))


def _frame(rows: list[Row]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows).set_index(next(iter(rows[0])))
