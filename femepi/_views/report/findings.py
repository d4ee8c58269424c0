"""A result's numbers as the cards and tables of the report."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from femepi._geometry.meshes.terrain import Terrain
from femepi._model.network import network_of
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.comparison import Alternatives, Budgets, written
from femepi._simulation.records.digits import Digits, amount, peak_time, r0_text
from femepi._simulation.records.record import Record, digits_of
from femepi._simulation.records.spread import NO_ACTION, PLAN
from femepi._views.assurance import spread_tables, where_tightest
from femepi._views.by_group import group_rows
from femepi._views.headlines import allowed, attained, r0_basis
from femepi._views.pictures.doses import MOST_GROUPS
from femepi._views.pictures.style import clipped
from femepi._views.quantities import CASE_TITLES, moment, still_rising, watched
from femepi._views.regional import regional_figures
from femepi._views.savings import heading, risk_words
from femepi._views.shares import Shares

MOST_ROWS = 2000
_MOST_CONTROLS = _MOST_KEYS = 6
_LONGEST_NAME = 100
_GIVEN = Digits(1e-12)  # for initial totals, which are data
_HEADINGS = {"case": "Allocation", "peak": "Most infected at once"}


@dataclass(frozen=True)
class Card:
    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def _head_count(digits: Digits, value: float) -> str:
    """The far tail of a front is not worth its digits."""
    if abs(value) < 0.005:
        return "0"
    return digits(float(f"{value:.3g}") if abs(value) < 10 else value)


def _change(before: float, after: float) -> str:
    if not abs(before) >= 0.005:
        return ""
    percent = round(100 * (after - before) / abs(before), 1) + 0
    return (f"{percent:+,.1f}%" if percent else "0%").replace("-", "−")


def _when(result: Record, case: Simulation) -> str:
    if case.peak is None or still_rising(case):
        return "at the end, and still rising"
    return "at " + moment(result.study, peak_time(case)).replace(" ", "\N{NO-BREAK SPACE}")


def cards(result: Record) -> list[Card]:
    study, before, after = result.study, result.baseline, result.controlled
    digits = digits_of(result)
    people = partial(_head_count, digits)
    found = []
    if noun := study.objective.name:
        note = f"{digits(before.objective)} with no action" if after else ""
        note = ", ".join(filter(None, [note, risk_words(result)]))
        label = clipped(heading(noun), _LONGEST_NAME) + " under the plan" * bool(after)
        found.append(Card(label, digits(result.objective), note))
    if before.peak and before.infections is not None and (peak := result.case.peak):
        note = _when(result, result.case)
        if after is None or (averted := result.infections_averted) is None:
            found.append(Card("New infections", people(before.infections)))
        else:
            share = f"{abs(averted) / before.infections:.1%} of " if before.infections else ""
            label = "Infections averted" if averted >= 0 else "Further infections"
            baseline = f"{share}the baseline's {people(before.infections)}"
            found.append(Card(label, people(abs(averted)), baseline))
            note += f"; baseline {people(before.peak[1])} {_when(result, before)}"
        found.append(Card("Most infected at once", people(peak[1]), note))
    for name, doses in list(after.doses.items())[:_MOST_CONTROLS] if after else ():
        total = sum(before.initial[name] for name in network_of(study.model).people)
        note = f"{100 * doses / total:.3g} per 100 people" if total else ""
        found.append(Card(f"Doses used ({name})", people(doses), note))
    crossed = {name: count for name, count in result.case.crossed.items() if count}
    for name, count in list(crossed.items())[:_MOST_CONTROLS]:
        label = f"{name} {'out' if count > 0 else 'in'} over the border"
        found.append(Card(label, people(abs(count)), "net"))
    if (optimisation := result.case.optimisation) and (search := optimisation.end_search):
        found.append(Card("Best end time", moment(study, search.end), search.kind))
    if not noun and (before.objective or result.objective):
        note = f"baseline {digits(before.objective)}" if after else ""
        found.append(Card("Cost J", digits(result.objective), note))
    if (r0 := result._r0).infected:
        value = "None" if r0.value is None else r0_text(r0.value, on_mesh=study.domain is not None)
        found.append(Card("R0", value, f"{r0_basis(result)}. {r0.note or ''}".strip()))
    return found


def outcome(result: Record) -> Table:
    """Everyone in each compartment at the start and at the end."""
    before, cases = result.baseline, result.cases
    header = ["Compartment", "At the start", *(f"{CASE_TITLES[key]}, at the end" for key in cases)]
    finals, digits = [case.final for case in cases.values()], digits_of(result)
    rows = [
        [name, _head_count(_GIVEN, start), *(_head_count(digits, final[name]) for final in finals)]
        for name, start in before.initial.items()
    ]
    return Table(header, rows)


def constraints(result: Record) -> Table | None:
    if not (found := result.case.optimisation) or not found.constraints:
        return None
    digits = digits_of(result)
    rows = [
        [
            clipped(heading(declared.name, limit.label), 3 * _LONGEST_NAME),
            allowed(limit),
            clipped(attained(limit, digits) + where_tightest(limit), _LONGEST_NAME),
            digits(limit.price) if limit.price else "not binding",
        ]
        for limit, declared in zip(
            found.constraints[:MOST_ROWS], result.study.constraints, strict=False
        )
    ]
    noun = clipped(result.study.objective.name or "the cost J", _LONGEST_NAME)
    note = f"The shadow price is the fall in {noun} if the limit were one unit higher."
    return Table(["Constraint", "Limit", "Attained", "Shadow price"], rows, note)


def alternatives(found: Alternatives | Budgets | None, noun: str | None) -> Table | None:
    if found is None:
        return None
    rows = written(found)[:MOST_ROWS]
    headings = _HEADINGS | {"objective": heading(noun), "averted": "Infections averted"}
    header = [clipped(headings.get(key) or heading(key), _LONGEST_NAME) for key in rows[0]]
    breaks = [f"“{o.name}” breaks {o.breaks[0]}." for o in found.outcomes[1:] if o.breaks]
    return Table(header, [[*row.values()] for row in rows], clipped(" ".join(breaks), 1000))


def coverage(result: Record, shares: Shares) -> Table | None:
    """The doses in each region, in all and for every 100 people of each group."""
    if not shares.regions:
        return None
    digits, given = digits_of(result), shares.doses.sum(axis=(0, 1))
    labels = shares.groups if 1 < len(shares.groups) <= MOST_GROUPS else ()
    rows = []
    for name in [*list(shares.regions)[:MOST_ROWS], None]:
        rates = (shares.per_hundred(k, name) for k in (None, *range(len(labels))))
        doses = given[shares.regions[name]].sum() if name else given.sum()
        cells = ("" if np.isnan(rate) else f"{rate:,.1f}" for rate in rates)
        rows.append([clipped(name or "All", _LONGEST_NAME), _head_count(digits, doses), *cells])
    header = ["Region", heading(shares.noun), "Per 100 people"]
    header += [f"Per 100: {clipped(label, _LONGEST_NAME)}" for label in labels]
    return Table(header, rows, "The file plan.csv has the doses for each region, group and period.")


def scenarios(result: Record) -> dict[str, Table]:
    """By caption, how each plan fares."""
    if result.scenarios is None:
        return {}
    noun = clipped(heading(result.study.objective.name, "J"), _LONGEST_NAME)
    return {
        heading(caption): Table(
            [heading(cell.replace("J,", f"{noun},"), "") for cell in header], rows
        )
        for caption, (header, *rows) in spread_tables(result.scenarios, digits_of(result)).items()
    }


def scenario_values(result: Record) -> Table | None:
    """What each scenario assumes, and what the plan leaves there."""
    spread, digits = result.scenarios, digits_of(result)
    if spread is None or not (every := [*spread.planned, *spread.unseen][:MOST_ROWS]):
        return None
    keys = list(dict.fromkeys(key for one in every for key in one.settings))[:_MOST_KEYS]
    plans = [name for name in (NO_ACTION, PLAN) if name in every[0].plans]
    rows = [
        [
            f"{k}{' (unseen)' * (0 < len(spread.planned) < k)}",
            *(_setting(one.settings.get(key, "")) for key in keys),
            *(digits(one.plans[name].objective) for name in plans),
        ]
        for k, one in enumerate(every, 1)
    ]
    noun = heading(result.study.objective.name, "J")
    header = [*(key.removeprefix("parameters.") for key in keys), *(f"{noun}, {p}" for p in plans)]
    return Table(["Scenario", *(clipped(cell, _LONGEST_NAME) for cell in header)], rows)


def _setting(value: object) -> str:
    return amount(value) if isinstance(value, float) else clipped(str(value), 40)


def ranked_regions(result: Record) -> dict[str, np.ndarray]:
    """The zones of each region, from the worst hit in the baseline down."""
    if (domain := result.study.domain) is None:
        return {}
    before = result.baseline
    burden = (
        before.trace.counts["infections"]
        if before.trace.infected
        else watched(result).by_zone(before)
    )
    by_zone, members = burden.sum(axis=0), domain.sites.membership
    return {
        name: members[name] for name in sorted(members, key=lambda n: -by_zone[members[n]].sum())
    }


def regions(result: Record) -> Table | None:
    if not (ranked := ranked_regions(result)):
        return None
    case, compared = list(result.cases)[-1], result.controlled is not None
    columns = {"people": "People"}
    if result.baseline.trace.infected:
        columns |= {
            f"{k}_infections": f"Infections, {CASE_TITLES[k].lower()}" for k in result.cases
        }
        columns |= {"change": "Change"} if compared else {}
        columns |= {f"{k}_peak": f"Peak, {CASE_TITLES[k].lower()}" for k in result.cases}
    else:
        name = watched(result).name
        columns |= {
            f"{k}_final_{name}": f"{name} at the end, {CASE_TITLES[k].lower()}"
            for k in result.cases
        }
    for name in list(result.case.doses)[:_MOST_CONTROLS] if compared else ():
        columns[f"{case}_doses_{name}"] = f"Doses ({name})"
    rows, digits = [], digits_of(result)
    for name, zones in list(ranked.items())[:MOST_ROWS]:
        figures = regional_figures(result, zones)
        cells = {key: _head_count(digits, value) for key, value in figures.items()}
        cells["people"] = _head_count(_GIVEN, figures["people"])
        if "change" in columns:
            cells["change"] = _change(*(figures[f"{k}_infections"] for k in result.cases))
        rows.append([clipped(name, _LONGEST_NAME), *(cells[key] for key in columns)])
    notes = ["People are counted where they are at the time, which may not be where they began."]
    if len(ranked) > MOST_ROWS:
        notes.append(f"These are the {MOST_ROWS:,} worst hit of {len(ranked):,} regions.")
    if np.sum(list(ranked.values()), axis=0).max() > 1:
        notes.append("Some regions overlap, so the rows do not add up to the whole.")
    return Table(["Region", *columns.values()], rows, " ".join(notes))


def groups(result: Record) -> Table | None:
    if result.baseline.trace.split is None:
        return None
    header, rows, note = group_rows(result, MOST_ROWS)
    moved = "People are counted in the group that they are in at the time."
    rows = [[clipped(label, _LONGEST_NAME), *cells] for label, *cells in rows]
    return Table([clipped(cell, _LONGEST_NAME) for cell in header], rows, f"{moved} {note}".strip())


def space_in_words(domain: Terrain | None) -> str:
    if domain is None:
        return "Well mixed: everyone meets everyone"
    mesh = f"{len(domain.points):,} nodes on {amount(domain.area)} km²"
    return f"Linear finite elements, {mesh}, edges of about {domain.size:.3g} km"


def method(result: Record) -> Table:
    study, case, domain = result.study, result.case, result.study.domain
    rows = [["Space", space_in_words(domain)]]
    rows.append(["Time", f"{len(case.times) - 1:,} steps to {moment(study, case.end)}"])
    errors = [c.time_error for c in result.cases.values() if c.time_error is not None]
    error = f"About {100 * max(errors):.1g}%" if errors else "Not estimated: the step was given"
    rows.append(["Error from the time step", error])
    if domain is not None:
        rows.append(["Error from the mesh", "Not estimated here; femepi converge measures it"])
    if (found := case.optimisation) is not None:
        rows.append(
            ["Optimiser", f"{found.optimizer}, converged in {found.evaluations:,} gradients"]
        )
        rows.append(["Residual of the optimality condition", f"{found.residual:.2g}"])
        if found.remaining is not None:
            rows.append(["How much J could still fall, to first order", f"{found.remaining:.1g}"])
    rows.append(["Software", ", ".join(f"{n} {v}" for n, v in result.versions.items())])
    return Table([], rows)
