"""Outcomes side by side: a plan with its alternatives, and the optimum against the budget."""

from dataclasses import dataclass

from femepi._simulation.records.digits import Digits, amount
from femepi._simulation.records.outcome import Outcome

Row = dict[str, str | float]
_MOST_GROUPS = 6  # that get a column each


@dataclass(frozen=True, kw_only=True, eq=False)
class Alternatives:
    """What `Comparison` shows."""

    outcomes: tuple[Outcome, ...]
    constraints: tuple[str, ...]  # what each of the study's constraints bounds
    objective: str | None = None  # the name of what J counts


@dataclass(frozen=True, kw_only=True, eq=False)
class Budgets:
    """What `BudgetCurve` shows."""

    constraint: str
    budgets: tuple[float, ...]
    prices: tuple[float, ...]
    outcomes: tuple[Outcome, ...]
    baseline: Outcome


def comparison_rows(found: Alternatives) -> list[Row]:
    repeated = len(set(found.constraints)) < len(found.constraints)
    labels = [f"{c} ({k})" if repeated else c for k, c in enumerate(found.constraints, 1)]
    return [
        {
            "case": outcome.name,
            **_figures(outcome, found.outcomes[0]),
            **dict(zip(labels, outcome.constraints, strict=True)),
        }
        for outcome in found.outcomes
    ]


def breaches(found: Alternatives) -> list[str]:
    """Which of the rules and the plan break which constraints, in sentences."""
    return [f'"{one.name}" breaks {text}.' for one in found.outcomes[1:] for text in one.breaks]


def budget_rows(found: Budgets) -> list[Row]:
    return [
        {"budget": budget, **_figures(outcome, found.baseline), "shadow price": price}
        for budget, price, outcome in zip(found.budgets, found.prices, found.outcomes, strict=True)
    ]


def _figures(outcome: Outcome, baseline: Outcome) -> Row:
    figures: Row = {"objective": outcome.objective}
    if outcome.infections is not None and baseline.infections is not None:
        averted = baseline.infections - outcome.infections
        figures |= {
            "infections": outcome.infections,
            "averted": averted,
            "peak": outcome.peak or 0.0,
        }
    figures |= {f"doses {name}": doses for name, doses in outcome.doses.items()}
    by_group = outcome.group_doses if 1 < len(outcome.group_doses) <= _MOST_GROUPS else {}
    return figures | {f"doses to {label}": doses for label, doses in by_group.items()}


def written(table: Alternatives | Budgets) -> list[dict[str, str]]:
    """The rows as text. A budget is given, and so has no error."""
    digits = Digits(max((outcome.error for outcome in table.outcomes), default=1))

    def text(key: str, value: str | float) -> str:
        return value if isinstance(value, str) else (amount if key == "budget" else digits)(value)

    rows = budget_rows(table) if isinstance(table, Budgets) else comparison_rows(table)
    return [{key: text(key, value) for key, value in row.items()} for row in rows]
