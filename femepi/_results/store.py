"""Saving a result with the files that go with it, and loading it whole."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from femepi._base.archive import package_versions, read_archive, write_archive
from femepi._base.errors import InputError, located
from femepi._base.publishing import published, publishing
from femepi._base.writing import write_json
from femepi._control.end_time import EndSearch
from femepi._control.layout import Schedule
from femepi._control.optimum import Attained
from femepi._geometry.domain import Domain
from femepi._results.overview import overview
from femepi._results.paraview import write_series
from femepi._results.result import Result
from femepi._results.simulation import Optimisation, Simulation
from femepi._results.summary import FORMAT, summary
from femepi._results.totals import write_totals
from femepi._study.resolved import from_resolved, to_resolved


def save_result(result: Result, folder: Path) -> None:
    with publishing(folder, "result") as draft:
        content = {
            "versions": package_versions(),
            "study": to_resolved(result.study),
            "cases": {name: _case_content(case) for name, case in result._cases.items()},
        }
        write_archive(draft.data / "result.json", content, FORMAT)
        for name, case in result._cases.items():
            write_totals(draft.top / f"{name}.csv", case, result.study.start)
        if result.study.domain is not None:
            write_series(result, draft)
        overview(result).savefig(draft.top / "overview.png")
        write_json(draft.top / "summary.json", summary(result))


def load_result(folder: Path) -> Result:
    if folder.name == "summary.json":
        folder = folder.parent
    if (data := published(folder, "result")) is None:
        raise InputError(f"{folder} holds no saved result. Give the --out folder of a run.")
    content = read_archive(data / "result.json", FORMAT)
    with located(data / "result.json"):
        try:
            study = from_resolved(content["study"], folder)
            cases = {name: _case(case, study.domain) for name, case in content["cases"].items()}
            return Result(study, **cases)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"it is damaged ({error!r}). Restore it, or run again.") from None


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
