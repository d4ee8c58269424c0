"""Saving a result with the files that go with it, and loading it whole."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from femepi._base.archive import opened, write_archive
from femepi._base.publishing import publishing
from femepi._base.writing import write_csv, write_json, write_records
from femepi._control.end_time import EndSearch
from femepi._control.layout import Schedule
from femepi._control.optimum import Attained
from femepi._geometry.domain import Domain
from femepi._results.comparison import BudgetCurve, Comparison
from femepi._results.outcome import Outcome
from femepi._results.paraview import write_series
from femepi._results.result import Result
from femepi._results.simulation import Optimisation, Simulation
from femepi._results.summary import FORMAT, summary
from femepi._results.totals import write_totals
from femepi._study.plan_table import plan_rows
from femepi._study.resolved import from_resolved, to_resolved


def save_result(result: Result, folder: Path) -> None:
    from femepi._results.overview import save_overview

    with publishing(folder, "result") as draft:
        content = {
            "versions": result.versions,
            "study": to_resolved(result.study),
            "cases": {name: _case_content(case) for name, case in result._cases.items()},
            "comparison": result.comparison and asdict(result.comparison),
            "budget_curve": result.budget_curve and asdict(result.budget_curve),
        }
        write_archive(draft.data / "result.json", content, FORMAT)
        for name, case in result._cases.items():
            write_totals(draft.top / f"{name}.csv", case, result.study.start)
        if result.study.domain is not None:
            write_series(result, draft)
        save_overview(result, draft.top / "overview.png")
        _write_plan(result, draft.top)
        write_json(draft.top / "summary.json", summary(result))


def load_result(folder: Path) -> Result:
    with opened(folder, "result", FORMAT, made_by="a run", verb="run") as (content, folder):
        study = from_resolved(content["study"], folder)
        cases = {name: _case(case, study.domain) for name, case in content["cases"].items()}
        comparison, curve = (content.get(key) for key in ("comparison", "budget_curve"))
        return Result(
            study,
            cases["baseline"],
            cases.get("controlled"),
            comparison=comparison and Comparison(**_with_outcomes(comparison)),
            budget_curve=curve and BudgetCurve(**_with_outcomes(curve)),
            _versions=content["versions"],
        )


def _write_plan(result: Result, folder: Path) -> None:
    from femepi._results.drawing.style import save_figure

    if result.controlled is not None:
        header, rows = plan_rows(result.study._problem, result.controlled)
        if rows:
            write_csv(folder / "plan.csv", header, rows)
    for name, part in (("comparison", result.comparison), ("budgets", result.budget_curve)):
        if part is not None:
            write_records(folder / f"{name}.csv", part._rows())
            save_figure(part.plot(), folder / f"{name}.png")


def _with_outcomes(content: dict[str, Any]) -> dict[str, Any]:
    content = _tupled(content)
    content["outcomes"] = tuple(Outcome(**table) for table in content["outcomes"])
    if "baseline" in content:
        content["baseline"] = Outcome(**content["baseline"])
    return content


def _case_content(case: Simulation) -> dict[str, Any]:
    content = {item.name: getattr(case, item.name) for item in fields(case)}
    del content["_domain"]
    content["plan"] = {name: vars(schedule) for name, schedule in case.plan.items()}
    content["optimisation"] = case.optimisation and asdict(case.optimisation)
    return {key.lstrip("_"): value for key, value in content.items()}


def _case(content: dict[str, Any], domain: Domain | None) -> Simulation:
    content = {
        **content,
        "domain": domain,
        "infected": tuple(content["infected"]),
        "constraints": tuple(content.get("constraints", ())),
        "plan": {name: Schedule(**_tupled(table)) for name, table in content["plan"].items()},
        "optimisation": content["optimisation"] and _optimisation(content["optimisation"]),
    }
    names = {item.name.lstrip("_"): item.name for item in fields(Simulation)}
    return Simulation(**{names[key]: value for key, value in content.items()})


def _optimisation(content: dict[str, Any]) -> Optimisation:
    ends = content["end_search"]
    constraints = tuple(Attained(**_tupled(table)) for table in content["constraints"])
    parts = {"constraints": constraints, "end_search": ends and EndSearch(**_tupled(ends))}
    return Optimisation(**_tupled(content) | parts)


def _tupled(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tupled(item) for key, item in value.items()}
    return tuple(map(_tupled, value)) if isinstance(value, list) else value
