"""A result on disk, from which it is loaded whole."""

from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path

from femepi._base.checks import Unchecked
from femepi._files.archive import Written, opened, write_archive
from femepi._files.publishing import Draft
from femepi._geometry.meshes.terrain import Terrain
from femepi._simulation.controls import Schedule
from femepi._simulation.declarations import Scenarios
from femepi._simulation.records.case import Simulation, Split, Trace
from femepi._simulation.records.comparison import Alternatives, Budgets
from femepi._simulation.records.optimisation import (
    Attained,
    EndSearch,
    Fairness,
    Optimisation,
    Start,
)
from femepi._simulation.records.outcome import Outcome
from femepi._simulation.records.record import Record
from femepi._simulation.records.spread import Fared, Scenario, Spread
from femepi._simulation.setup import Setup
from femepi._storage.resolved import from_resolved, to_resolved

FORMAT = 2  # of the saved result


def store_result(result: Record, draft: Draft, frames: Sequence[Written] = ()) -> None:
    """Fields that are in `frames` are not written a second time."""
    content = {
        "versions": result.versions,
        "study": to_resolved(_listed(result)),
        "scenarios": result.scenarios and asdict(result.scenarios),
        "cases": {name: _case_content(case) for name, case in result.cases.items()},
        "comparison": result.comparison and asdict(result.comparison),
        "budget_curve": result.budget_curve and asdict(result.budget_curve),
    }
    write_archive(draft.data / "result.json", content, FORMAT, frames)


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
            scenarios=_spread(content["scenarios"]) if content.get("scenarios") else None,
            _versions=content["versions"],
        )


def _listed(result: Record) -> Setup:
    """The study with its scenarios written out, so that it needs no table or fit."""
    if (spread := result.scenarios) is None:
        return result.study
    vary, unseen = (
        {key: [one.settings[key] for one in own] for key in own[0].settings} if own else None
        for own in (spread.planned, spread.unseen)
    )
    if vary is None:
        vary, unseen = unseen, None
    return result.study.replace(scenarios=Scenarios(vary=vary, unseen=unseen, risk=spread.risk))


def _spread(content: dict[str, Unchecked]) -> Spread:
    def scenario(table: dict[str, Unchecked]) -> Scenario:
        plans = {name: Fared(**tupled(own)) for name, own in table["plans"].items()}
        return Scenario(name=table["name"], settings=table["settings"], plans=plans)

    content = content | {key: tuple(map(scenario, content[key])) for key in ("planned", "unseen")}
    return Spread(**content)


def _with_outcomes(content: dict[str, Unchecked]) -> dict[str, Unchecked]:
    content = tupled(content)
    content["outcomes"] = tuple(Outcome(**table) for table in content["outcomes"])
    if "baseline" in content:
        content["baseline"] = Outcome(**content["baseline"])
    return content


def _case_content(case: Simulation) -> dict[str, object]:
    content = {item.name: getattr(case, item.name) for item in fields(case)} | vars(case.trace)
    del content["trace"], content["domain"]
    content["split"] = case.trace.split and vars(case.trace.split)
    content["plan"] = {name: vars(schedule) for name, schedule in case.plan.items()}
    content["limits"] = [asdict(limit) for limit in case.limits]
    content["optimisation"] = case.optimisation and asdict(case.optimisation)
    return content


def _case(content: dict[str, Unchecked], domain: Terrain | None) -> Simulation:
    content = {
        **content,
        "domain": domain,
        "infected": tuple(content["infected"]),
        "split": content.get("split") and Split(**tupled(content["split"])),
        "constraints": tuple(content.get("constraints", ())),
        "limits": tuple(map(_attained, content.get("limits", ()))),
        "plan": {name: Schedule(**tupled(table)) for name, table in content["plan"].items()},
        "optimisation": content["optimisation"] and _optimisation(content["optimisation"]),
    }
    trace = {item.name: content.pop(item.name) for item in fields(Trace) if item.name in content}
    return Simulation(**content, trace=Trace(**trace))


def _optimisation(content: dict[str, Unchecked]) -> Optimisation:
    ends = content["end_search"]
    constraints = tuple(map(_attained, content["constraints"]))
    parts = {"constraints": constraints, "end_search": ends and EndSearch(**tupled(ends))}
    parts["starts"] = tuple(Start(**table) for table in content.get("starts", ()))
    parts["fairness"] = content.get("fairness") and Fairness(**tupled(content["fairness"]))
    return Optimisation(**tupled(content) | parts)


def _attained(content: dict[str, Unchecked]) -> Attained:
    return replace(Attained(**content), parts=tuple(map(_attained, content.get("parts", ()))))


def tupled(value: Unchecked) -> Unchecked:
    """JSON's lists as the tuples that they were."""
    if isinstance(value, dict):
        return {key: tupled(item) for key, item in value.items()}
    return tuple(map(tupled, value)) if isinstance(value, list) else value
