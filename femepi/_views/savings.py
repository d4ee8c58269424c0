"""What J counts, and the rule that comes nearest to a plan."""

from femepi._simulation.records.outcome import Outcome
from femepi._simulation.records.record import Record


def counted(figure: str, noun: str | None) -> str:
    """A figure of J, as in "120 deaths" or "a cost of 120"."""
    return f"{figure} {noun}" if noun else f"a cost of {figure}"


def heading(noun: str | None, unnamed: str = "Cost J") -> str:
    return noun[0].upper() + noun[1:] if noun else unnamed


def best_rule(result: Record) -> Outcome | None:
    """One that keeps the limits goes before any that breaks them."""
    rules = result.comparison.outcomes[1:-1] if result.comparison else ()
    if not any(rule.objective for rule in rules):
        return None
    return min(rules, key=lambda rule: (bool(rule.breaks), rule.objective))


def risk_words(result: Record) -> str:
    """What a case's objective is over the scenarios; nothing if it is that of one run."""
    if (spread := result.scenarios) is None or not spread.planned:
        return ""
    scenarios = f"{len(spread.planned)} scenarios"
    if isinstance(spread.risk, str):
        return (
            f"on average over {scenarios}" if spread.risk == "mean" else f"at worst in {scenarios}"
        )
    return f"on average over the worst {100 * spread.risk:g}% of {scenarios}"
