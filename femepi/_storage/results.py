"""A result on disk, from which it is loaded whole."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from femepi._files.archive import opened, write_archive
from femepi._files.publishing import Draft
from femepi._geometry.meshes.terrain import Terrain
from femepi._simulation.controls import Schedule
from femepi._simulation.records.case import Simulation, Split, Trace
from femepi._simulation.records.comparison import Alternatives, Budgets
from femepi._simulation.records.optimisation import Attained, EndSearch, Optimisation
from femepi._simulation.records.outcome import Outcome
from femepi._simulation.records.record import Record
from femepi._storage.resolved import from_resolved, to_resolved
from femepi._storage.summary import FORMAT


def store_result(result: Record, draft: Draft) -> None:
    content = {
        "versions": result.versions,
        "study": to_resolved(result.study),
        "cases": {name: _case_content(case) for name, case in result.cases.items()},
        "comparison": result.comparison and asdict(result.comparison),
        "budget_curve": result.budget_curve and asdict(result.budget_curve),
    }
    write_archive(draft.data / "result.json", content, FORMAT)


def load_result(folder: Path) -> Record:
    with opened(folder, "result", FORMAT, made_by="a run", verb="run") as (content, folder):
        study = from_resolved(content["study"], folder)
        cases = {name: _case(case, study.domain) for name, case in content["cases"].items()}
        comparison, curve = (content.get(key) for key in ("comparison", "budget_curve"))
        return Record(
            study,
            cases["baseline"],
            cases.get("controlled"),
            comparison=comparison and Alternatives(**_with_outcomes(comparison)),
            budget_curve=curve and Budgets(**_with_outcomes(curve)),
            _versions=content["versions"],
        )


def _with_outcomes(content: dict[str, Any]) -> dict[str, Any]:
    content = _tupled(content)
    content["outcomes"] = tuple(Outcome(**table) for table in content["outcomes"])
    if "baseline" in content:
        content["baseline"] = Outcome(**content["baseline"])
    return content


def _case_content(case: Simulation) -> dict[str, Any]:
    content = {item.name: getattr(case, item.name) for item in fields(case)} | vars(case.trace)
    del content["trace"], content["domain"]
    content["split"] = case.trace.split and vars(case.trace.split)
    content["plan"] = {name: vars(schedule) for name, schedule in case.plan.items()}
    content["optimisation"] = case.optimisation and asdict(case.optimisation)
    return content


def _case(content: dict[str, Any], domain: Terrain | None) -> Simulation:
    content = {
        **content,
        "domain": domain,
        "infected": tuple(content["infected"]),
        "split": content.get("split") and Split(**_tupled(content["split"])),
        "constraints": tuple(content.get("constraints", ())),
        "plan": {name: Schedule(**_tupled(table)) for name, table in content["plan"].items()},
        "optimisation": content["optimisation"] and _optimisation(content["optimisation"]),
    }
    trace = {item.name: content.pop(item.name) for item in fields(Trace) if item.name in content}
    return Simulation(**content, trace=Trace(**trace))


def _optimisation(content: dict[str, Any]) -> Optimisation:
    ends = content["end_search"]
    constraints = tuple(Attained(**_tupled(table)) for table in content["constraints"])
    parts = {"constraints": constraints, "end_search": ends and EndSearch(**_tupled(ends))}
    return Optimisation(**_tupled(content) | parts)


def _tupled(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tupled(item) for key, item in value.items()}
    return tuple(map(_tupled, value)) if isinstance(value, list) else value
