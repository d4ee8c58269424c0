"""Karim, Ben Rhila, Boutayeb and Rachik (2022): vaccination in one region, treatment in another."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from femepi._base.errors import collected_warnings
from femepi._experiments.papers.findings import Cell, Findings, Row, Table
from femepi._experiments.papers.running import Runs, controlled, extrapolated, runs_of
from femepi._public.study import Result
from femepi._simulation.records.case import Simulation
from femepi._views.pictures.experiments.papers import Panel, curves, maps

# Where treatment acts. Vaccination stays in omega1, the box from (20, 0) to (30, 15).
LAYOUTS = {"same": [20, 0, 30, 15], "overlapping": [15, 10, 25, 20], "disjoint": [10, 15, 20, 25]}
_VARIES = ("time", "space-time")
_STEP = 0.04  # 250 steps to day 10
_REGIONS = ("omega1", "omega2")
_STEP_COUNT = "t as a step count (day 10)"

Compared = dict[tuple[str, str, str], Result]  # by layout, how controls vary, and which act


def findings(size: float = 0.5, finest: float = 0.125) -> Findings:
    """The comparison runs at `size`. Values without an optimiser come from finer meshes."""
    # Coarse meshes are used on purpose here, and the notes say what that costs.
    with runs_of("regional_sir", 23) as run, collected_warnings():
        compared = dict(_comparison(run, size))
        long = run({"domain.size": 1, "time.end": 250, "time.step": _STEP}, baseline=True)
        full = {"controls.u.fixed": 1, "controls.v.fixed": 1, "output.frames": 2}
        limits = {
            end: [
                run(full | {"domain.size": h, "time.end": end, "time.step": step})
                for h in (2 * finest, finest)
            ]
            for end, step in ((2, _STEP / 4), (10, _STEP))
        }

    def limit(case: str, name: str, day: int) -> float:
        pair = [result.cases[case] for result in limits[day]]
        return extrapolated(*(c.objective if name == "J" else c.final[name] for c in pair))

    assert long.study.domain is not None
    area = long.study.domain.area
    rows = [
        Row(
            f"{name} per km² at t = 250, no control",
            paper,
            long.baseline.final[name] / area,
            (_STEP_COUNT, limit("baseline", name, 10) / area),
        )
        for name, paper in (("I", "30"), ("R", "5"))
    ]
    for case, label in (("baseline", "no control"), ("controlled", "u = v = 1")):
        rows.append(Row(f"J, {label}", None, limit(case, "J", 10)))
        rows += [
            Row(f"{name} at day {day}, {label}", None, limit(case, name, day))
            for name, day in (("I", 2), ("I", 10), ("R", 10))
        ]
    excess = (
        compared["disjoint", "time", "both"].baseline.objective / limit("baseline", "J", 10) - 1
    )
    return Findings(
        title="Regional vaccination and treatment",
        source="Karim, Ben Rhila, Boutayeb and Rachik, Commun. Math. Biol. Neurosci. 2022:115, "
        "doi:10.28919/cmbn/7734.",
        rows=rows,
        notes=[
            "The paper gives neither the weight rho nor the horizon; 1,000 and 10 days are used "
            "here. The front is only 0.24 km wide, so the values up to day 10 are extrapolated "
            f"from meshes of {2 * finest:g} and {finest:g} km. The comparison below is at "
            f"{size:g} km, where J with no control is {excess:.1%} above that limit."
        ],
        tables={"comparison": _table(compared)},
        figures=dict(_figures(compared)),
    )


def _comparison(run: Runs, size: float) -> Iterator[tuple[tuple[str, str, str], Result]]:
    for varies in _VARIES:
        vaccination = None
        for layout, box in LAYOUTS.items():
            settings: dict[str, object] = {"domain.size": size, "time.step": _STEP}
            settings |= {"regions.omega2.box": box, "output.frames": 11}
            settings |= {f"controls.{name}.varies": varies for name in "uv"}
            # The plan for u alone is the same in each layout, but the totals in omega2 are not.
            only_u = settings | {"controls.v.max": 0}
            vaccination = run(only_u, start=vaccination)
            yield (layout, varies, "vaccination"), vaccination
            yield (layout, varies, "treatment"), run(settings | {"controls.u.max": 0})
            yield (layout, varies, "both"), run(settings)


def _cases(compared: Compared, layout: str, varies: str) -> dict[str, Simulation]:
    plans = {key[2]: result for key, result in compared.items() if key[:2] == (layout, varies)}
    return {"none": plans["both"].baseline} | {k: controlled(v) for k, v in plans.items()}


def _split(case: Simulation, name: str) -> dict[str, pd.Series]:
    """A compartment against time, inside and outside each region."""
    whole, regional = case.totals(name), case.totals(name, by="region")
    return {
        f"{name} {side} {region}": regional[region] if side == "in" else whole - regional[region]
        for region in _REGIONS
        for side in ("in", "outside")
    }


def _table(compared: Compared) -> Table:
    rows: list[tuple[Cell, ...]] = []
    for layout in LAYOUTS:
        for varies in _VARIES:
            for acting, case in _cases(compared, layout, varies).items():
                if acting != "none" or varies == _VARIES[0]:
                    parts = _split(case, "I") | _split(case, "R")
                    labels = layout, acting, "" if acting == "none" else varies
                    ends: list[int] = [round(v.iloc[-1]) for v in parts.values()]
                    rows.append((*labels, case.objective, *ends))
    short = [title.replace("outside", "out").replace("omega", "") for title in parts]
    return Table(
        "Optimal plans, with the totals at day 10 in and out of regions 1 and 2. Vaccination acts "
        "in omega1 and treatment in omega2:",
        ("Regions", "Controls", "Vary in", "J", *short),
        rows,
    )


def _figures(compared: Compared) -> Iterator[tuple[str, Figure]]:
    for layout in LAYOUTS:
        panels = []
        for varies in _VARIES:
            cases = _cases(compared, layout, varies)
            parts = {acting: _split(case, "I") for acting, case in cases.items()}
            panels += [
                Panel(
                    f"{title}, controls vary in {varies}",
                    {k: (cases[k].times, v[title]) for k, v in parts.items()},
                )
                for title in parts["none"]
            ]
        yield f"{layout}-totals", curves(f"Regional SIR: {layout} regions", panels, columns=4)
        domain = compared[layout, "space-time", "both"].study.domain
        assert domain is not None
        fields = [(acting, case, "I") for acting, case in cases.items()]
        fields += [("both", cases["both"], name) for name in ("R", "u", "v")]
        title = f"Regional SIR: {layout} regions, controls in space and time"
        yield f"{layout}-maps", maps(title, domain, fields, (1, 2, 4, 7, 9))
    panels = []
    for layout in LAYOUTS:
        plan = compared[layout, "time", "both"].plan
        lines = {
            label: (np.repeat(plan[name].times, 2)[1:-1], np.repeat(plan[name].values[:, 0], 2))
            for name, label in (("u", "vaccination u"), ("v", "treatment v"))
        }
        panels.append(Panel(f"{layout} regions", lines, y="rate a day"))
    yield "controls", curves("Regional SIR: both controls as functions of time alone", panels)
