"""Elhia, Chokri and Alkama (2021): saturated vaccination, and the best time to end it."""

import numpy as np

from femepi._experiments.papers.findings import Findings, Row, Table
from femepi._experiments.papers.running import controlled, runs_of
from femepi._public.study import Result
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.optimisation import EndSearch
from femepi._views.pictures.experiments.papers import Panel, curves, totals

_SATURATED = "b = 2.5e-6"
_REVERSED = "b = 2.5e-6 and -2Bt"
_UNCONTROLLED = {"E": "5.7e4", "I": "2.84e5", "D": "4,864"}
_CONTROLLED = {
    "Peak of E": "2,928",
    "Day of the peak of E": "14",
    "Peak of I": "19,750",
    "Day of the peak of I": "48",
    "I at t = 156": "4,345",
    "D at t = 156": "926",
}


def findings() -> Findings:
    with runs_of("seuird_free_time", 5) as run:
        fixed, variant = {"time.end": 156, "time.step": 0.05}, {"parameters.b": 2.5e-6}
        printed, saturated = run(fixed), run(fixed | variant)
        searches = {"as printed": _search(run({})), _SATURATED: _search(run(variant))}
        # A cost of -B t² has the end-time condition with the sign of 2Bt reversed.
        searches[_REVERSED] = _search(run(variant | {"objective.duration": "-B*t**2"}))
    rows = [
        Row(f"{name} at t = 156, no control", paper, printed.baseline.final[name])
        for name, paper in _UNCONTROLLED.items()
    ]
    ours, varied = (_measures(controlled(result)) for result in (printed, saturated))
    rows += [
        Row(f"{label}, optimal", paper, ours[label], (_SATURATED, varied[label]))
        for label, paper in _CONTROLLED.items()
    ]
    rows += [
        Row("J, optimal to t = 156", None, printed.objective, (_SATURATED, saturated.objective)),
        Row(
            "End time",
            "44",
            searches["as printed"].end,
            (_REVERSED, searches[_REVERSED].stationary[0][0]),
        ),
    ]
    cases = {"no control": printed.baseline, "optimal": controlled(printed)}
    cases[_SATURATED] = controlled(saturated)
    plans = {label: case for label, case in cases.items() if case.plan}
    rates = {
        label: (c.plan["u"].times[:-1], c.plan["u"].values[:, 0]) for label, c in plans.items()
    }
    close = [*totals(plans, ["E", "I", "D"]), Panel("u", rates, y="vaccination effort")]
    return Findings(
        title="Saturated vaccination with a free end time",
        source="Elhia, Chokri and Alkama, Commun. Math. Biol. Neurosci. 2021:35.",
        rows=rows,
        notes=[
            "The paper prints b = 1e-6, and its day 157 is t = 156. Its condition for the end "
            "time, S+E+U-R+Au²/2+2Bt = 0, holds at a maximum of J as well as at a minimum. The "
            "variant of the end time is the first root, with the sign of 2Bt reversed."
        ],
        tables={"ends": _ends(searches)},
        figures={
            "totals": curves("SEUIRD: totals", totals(cases, list(printed.baseline.final))),
            "control": curves("SEUIRD: the controlled cases", close, columns=2),
            "end-time": curves(
                "SEUIRD: the least J against the end time",
                [_against_end(label, search) for label, search in searches.items()],
            ),
        },
    )


def _search(result: Result) -> EndSearch:
    optimisation = controlled(result).optimisation
    assert optimisation is not None and optimisation.end_search is not None
    return optimisation.end_search


def _measures(case: Simulation) -> dict[str, float]:
    found = {f"{name} at t = 156": value for name, value in case.final.items()}
    for name in ("E", "I"):
        series = case.totals(name)
        found |= {f"Peak of {name}": series.max(), f"Day of the peak of {name}": series.idxmax()}
    return found


def _points(search: EndSearch) -> list[tuple[float, float, str]]:
    """The stationary points and both bounds, in order."""
    (low, first, _), *_, (high, last, _) = search.curve
    return [(low, first, "lower bound"), *search.stationary, (high, last, "upper bound")]


def _ends(searches: dict[str, EndSearch]) -> Table:
    rows = [
        (label, kind + ", best" * (end == search.end), end, value)
        for label, search in searches.items()
        for end, value, kind in _points(search)
    ]
    return Table("J at its stationary points and bounds:", ("Case", "Point", "End", "J"), rows)


def _against_end(label: str, search: EndSearch) -> Panel:
    from scipy.interpolate import CubicHermiteSpline

    tried = np.transpose(search.curve)
    ends = np.linspace(tried[0, 0], tried[0, -1], 300)
    return Panel(
        f"{label}: best at {search.end:.5g} ({search.kind})",
        {"least J": (ends, CubicHermiteSpline(*tried)(ends))},
        x="end, in days",
        y="J",
        marks={f"{kind}, {end:.4g}": (end, value) for end, value, kind in search.stationary},
    )
