"""What a planner asks of a result, as a few lines of text."""

from typing import TYPE_CHECKING

from femepi._control.optimum import Attained
from femepi._results.simulation import Optimisation, Simulation

if TYPE_CHECKING:
    from femepi._results.result import Result


def amount(value: float) -> str:
    """Whole numbers with separators, or significant digits for the small and the huge."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e13 else f"{value:.4g}"


def headlines(result: "Result") -> str:
    study, cases = result.study, result._cases
    domain = study.domain
    place = f"{len(domain.points):,} nodes on {amount(domain.area)} km²" if domain else "Well mixed"
    case = result._case
    timing = f"{len(case.times) - 1:,} steps to t = {case.end:.6g}"
    if errors := [c.time_error for c in cases.values() if c.time_error is not None]:
        timing += f", time error about {100 * max(errors):.1g}%"
    columns = [_figures(case) for case in cases.values()]
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = [["", *cases], *([label, *(c.get(label, "") for c in columns)] for label in labels)]
    lines = [study.title, f"{place}; {timing}", "", *aligned(rows), ""]
    averted, before = result.infections_averted, result.baseline.infections
    if result.controlled is not None and averted is not None and before:
        lines.append(f"Infections averted: {amount(averted)} ({averted / before:.1%})")
    if case.optimisation is not None:
        lines += _optimisation(case.optimisation)
    return "\n".join(lines).strip()


def aligned(rows: list[list[str]]) -> list[str]:
    """A table with its first column to the left and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "   ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for label, *cells in rows
    ]


def _figures(case: Simulation) -> dict[str, str]:
    figures = {}
    if case.peak is not None and case.infections is not None:
        time, size = case.peak
        figures["New infections"] = amount(case.infections)
        rising = ", rising" if time == case.end else ""
        figures["Peak infected"] = f"{amount(size)} at t = {time:.4g}{rising}"
    figures |= {f"Doses used ({name})": amount(doses) for name, doses in case.doses.items()}
    figures |= {f"{name} at the end": amount(total) for name, total in case.final.items()}
    return figures | {"Objective J": amount(case.objective)}


def _optimisation(found: Optimisation) -> list[str]:
    lines = [
        f"{limit.label}: {amount(limit.value)} of {allowed(limit)}; {_worth(limit.price)}"
        for limit in found.constraints
    ]
    if (ends := found.end_search) is not None:
        article = "an" if ends.kind == "interior minimum" else "the"
        lines.append(f"Best end time: {ends.end:.6g}, {article} {ends.kind}")
        lines += [
            f"J has a local {kind} at t = {end:.6g}, of {amount(value)}"
            for end, value, kind in ends.stationary
            if end != ends.end
        ]
    ending = (
        f"The optimiser converged in {found.evaluations} gradient{'s' * (found.evaluations != 1)}."
    )
    if found.remaining is not None:
        ending += (
            f" To first order, J could still fall by {amount(float(f'{found.remaining:.1g}'))}."
        )
    return [*lines, ending]


def allowed(limit: Attained) -> str:
    """A constraint's bounds in words."""
    if limit.min is not None and limit.min == limit.max:
        return f"exactly {amount(limit.min)}"
    bounds = (("at least", limit.min), ("at most", limit.max))
    return " and ".join(f"{words} {amount(bound)}" for words, bound in bounds if bound is not None)


def _worth(price: float) -> str:
    if not price:
        return "not binding"
    return f"one {'more' if price > 0 else 'less'} lowers J by {abs(price):.4g}"
