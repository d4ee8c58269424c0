"""What a plan's defence rests on, in words: what binds, what fairness costs, and how sure it is."""

from collections.abc import Sequence

from femepi._simulation.cautions import listed
from femepi._simulation.records.digits import Digits
from femepi._simulation.records.optimisation import Attained, Optimisation
from femepi._simulation.records.record import Record
from femepi._simulation.records.spread import Scenario, Spread


def binding(limit: Attained) -> str:
    """A constraint that binds, in a planner's words and by its regions; else nothing."""
    if not limit.meaning or not (limit.price or limit.binding):
        return ""
    if not limit.parts:
        return limit.meaning
    everywhere = len(limit.binding) == len(limit.parts) > 2
    return (
        f"{limit.meaning}, in {f'all {len(limit.parts)}' if everywhere else listed(limit.binding)}"
    )


def where_tightest(limit: Attained) -> str:
    when = "" if limit.time is None else f" by t = {limit.time:g}"
    return when + "".join(f" in {name}" for name in (limit.place, limit.scenario) if name)


def sentences(result: Record, digits: Digits) -> list[str]:
    if (found := result.case.optimisation) is None:
        return []
    lines = [f"Binding: {words}." for words in map(binding, found.constraints) if words]
    if (fair := found.fairness) is not None:
        which = (
            f"constraint{'s' * (len(fair.constraints) > 1)} {listed(map(str, fair.constraints))}"
        )
        gain = result.baseline.objective - fair.objective
        share = f", or {fair.price / gain:.1%} of what that plan gains" if gain > 0 else ""
        lines.append(
            f"Price of fairness: without {which}, J would be {digits(fair.objective)}, lower by "
            f"{digits(fair.price)}{share}."
            if fair.price
            else f"Price of fairness: none, as J would be no lower without {which}."
        )
    if found.starts and result.study.solver.starts:
        lines.append(_starts(result, found, digits))
    return lines


def _starts(result: Record, found: Optimisation, digits: Digits) -> str:
    reached = {s.name: s.objective for s in found.starts if s.objective is not None}
    low, high = min(reached.values()), max(reached.values())
    domain = result.study.domain
    coarse = domain is not None and found.start_nodes != len(domain.points)
    text = f"{len(found.starts)} starts{f' on {found.start_nodes:,} nodes' * coarse} led to J "
    text += f"from {digits(low)} to {digits(high)}"
    if (gain := result.baseline.objective - result.objective) > 0:
        text += f", apart by {(high - low) / gain:.2%} of the plan's gain"
    text += f"; the best was from {min(reached, key=reached.__getitem__)}"
    failed = len(found.starts) - len(reached)
    return text + f", and {failed} led to no optimum" * bool(failed) + "."


def risk_text(spread: Spread) -> str:
    count, risk = len(spread.planned), spread.risk
    if risk == "central":
        return "The plan is for the study as written, and is only tried on the scenarios."
    what = f"the {risk}" if isinstance(risk, str) else f"the mean of the worst {100 * risk:g}%"
    return (
        f"J is {what} of {count} scenario{'s' * (count != 1)}, and a constraint's value is its "
        "tightest in any. All other figures are those of the study as written."
    )


def spread_tables(spread: Spread, digits: Digits) -> dict[str, list[list[str]]]:
    """By caption, a table with a row for each plan, under a header."""

    def table(scenarios: Sequence[Scenario]) -> list[list[str]]:
        keys = ["mean", "best", "worst", *["risk"] * (not isinstance(spread.risk, str))]
        return [["", *(f"J, {key}" for key in keys), "breaks a constraint"]] + [
            [plan, *(digits(own[key]) for key in keys), f"in {own['broken']}"]
            for plan, own in spread.figures(scenarios).items()
        ]

    tables = {}
    if spread.planned:
        tables[f"In the study's {len(spread.planned)} scenarios"] = table(spread.planned)
    if spread.unseen:
        caption = f"In {len(spread.unseen)} scenarios that no plan was made for: {spread.chosen}"
        tables[caption] = table(spread.unseen)
    return tables
