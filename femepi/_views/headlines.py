"""What a planner asks of a result, as a few lines of text."""

from femepi._simulation.cautions import listed
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.digits import Digits, amount, peak_time, r0_text
from femepi._simulation.records.optimisation import Attained, Optimisation
from femepi._simulation.records.record import Record, digits_of
from femepi._views.assurance import risk_text, sentences, spread_tables, where_tightest
from femepi._views.by_group import group_rows

_MOST_GROUPS = 20


def headlines(result: Record) -> str:
    study, cases = result.study, result.cases
    domain = study.domain
    place = f"{len(domain.points):,} nodes on {amount(domain.area)} km²" if domain else "Well mixed"
    case = result.case
    timing = f"{len(case.times) - 1:,} steps to t = {case.end:.6g}"
    if errors := [c.time_error for c in cases.values() if c.time_error is not None]:
        timing += f", time error about {100 * max(errors):.1g}%"
    digits = digits_of(result)
    columns = [_figures(case, digits) for case in cases.values()]
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = [["", *cases], *([label, *(c.get(label, "") for c in columns)] for label in labels)]
    lines = [study.title, f"{place}; {timing}", "", *aligned(rows), ""]
    if case.trace.split is not None:
        header, figures, note = group_rows(result, _MOST_GROUPS)
        lines += [*aligned([header, *figures]), *filter(None, [note]), ""]
    averted, before = result.infections_averted, result.baseline.infections
    if result.controlled is not None and averted is not None and before:
        lines.append(f"Infections averted: {digits(averted)} ({averted / before:.1%})")
    lines += _reproduction(result)
    if case.optimisation is not None:
        *limits, ending = _optimisation(case.optimisation, digits)
        lines += [*limits, *sentences(result, digits), ending]
    if result.scenarios is not None:
        lines += ["", risk_text(result.scenarios)]
        for caption, table in spread_tables(result.scenarios, digits).items():
            lines += ["", caption, *aligned(table)]
    return "\n".join(lines).strip()


def aligned(rows: list[list[str]]) -> list[str]:
    """A table with its first column to the left and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "   ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for label, *cells in rows
    ]


def r0_basis(result: Record) -> str:
    """What R0 took as infected, and whom the counts did if they are not the same."""
    infected, counted = result._r0.infected, result.baseline.trace.infected
    basis = f"with {listed(infected)} as infected"
    if counted and set(counted) != set(infected):
        basis += f" (the peak counts {listed(counted)})"
    return basis


def _reproduction(result: Record) -> list[str]:
    r0 = result._r0
    if not r0.infected:
        return []
    if r0.value is None:
        return [f"No R0, {r0_basis(result)}. {r0.note}"]
    value = r0_text(r0.value, on_mesh=result.study.domain is not None)
    return [f"R0: {value}, {r0_basis(result)}. {r0.note or ''}".strip()]


def _figures(case: Simulation, digits: Digits) -> dict[str, str]:
    figures = {}
    if case.peak is not None and case.infections is not None:
        time, size = case.peak
        figures["New infections"] = digits(case.infections)
        rising = ", rising" if time == case.end else ""
        figures["Peak infected"] = f"{digits(size)} at t = {amount(peak_time(case))}{rising}"
    figures |= {f"Doses used ({name})": digits(doses) for name, doses in case.doses.items()}
    figures |= {f"{name} at the end": digits.final(case, name) for name in case.final}
    figures |= {f"{n} out over the border": digits(v) for n, v in case.crossed.items() if v}
    return figures | {"Objective J": digits(case.objective)}


def _optimisation(found: Optimisation, digits: Digits) -> list[str]:
    lines = [
        f"{limit.label}: {attained(limit, digits)} of {allowed(limit)}{where_tightest(limit)}; "
        + _worth(digits.rounded(limit.price))
        for limit in found.constraints
    ]
    if (ends := found.end_search) is not None:
        article = "an" if ends.kind == "interior minimum" else "the"
        lines.append(f"Best end time: {digits(ends.end)}, {article} {ends.kind}")
        lines += [
            f"J has a local {kind} at t = {digits(end)}, of {digits(value)}"
            for end, value, kind in ends.stationary
            if end != ends.end
        ]
    ending = (
        f"The optimiser converged in {found.evaluations} gradient{'s' * (found.evaluations != 1)}"
    )
    coarse = found.coarse_evaluations
    ending += f", {coarse} of them on a coarser grid." if coarse else "."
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


def attained(limit: Attained, digits: Digits) -> str:
    """A constraint's value, as its bound where the digits cannot tell the two apart."""
    bounds = (bound for bound in (limit.min, limit.max) if bound is not None)
    value = digits.rounded(limit.value)
    return amount(next((bound for bound in bounds if digits.rounded(bound) == value), value))


def _worth(price: float) -> str:
    if not price:
        return "not binding"
    return f"one {'more' if price > 0 else 'less'} lowers J by {abs(price):.4g}"
