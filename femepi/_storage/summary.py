"""The content of `summary.json`."""

from collections.abc import Sequence
from dataclasses import asdict

from femepi._geometry.meshes.terrain import Terrain
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.optimisation import Attained, Optimisation
from femepi._simulation.records.record import Record
from femepi._simulation.records.spread import Scenario, Spread

FORMAT = 1  # of the summary's layout


def summary(result: Record) -> dict[str, object]:
    study = result.study
    content = {"format": FORMAT, "title": study.title, **describe_domain(study.domain)}
    if (r0 := result._r0).value is not None:
        content["r0"] = r0.value
    if r0.infected and r0.note:
        content["r0_note"] = r0.note
    content["baseline"] = _case(result.baseline)
    if result.controlled is not None:
        averted = result.infections_averted
        own = _case(result.controlled, None if averted is None else result.baseline)
        content["controlled"] = own | ({} if averted is None else {"infections_averted": averted})
    return content | ({"scenarios": _spread(result.scenarios)} if result.scenarios else {})


def _spread(spread: Spread) -> dict[str, object]:
    def listed(scenarios: Sequence[Scenario]) -> dict[str, object]:
        each = [
            {"name": one.name, "plans": {k: asdict(own) for k, own in one.plans.items()}}
            for one in scenarios
        ]
        return {"count": len(scenarios), "plans": spread.figures(scenarios), "each": each}

    content: dict[str, object] = {"risk": spread.risk, "central": spread.central}
    if spread.planned:
        content["planned"] = listed(spread.planned)
    if spread.unseen:
        content["unseen"] = listed(spread.unseen) | {"chosen": spread.chosen}
    return content


def describe_domain(domain: Terrain | None) -> dict[str, object]:
    """A well-mixed study is one node of unit area, so that its densities are head counts."""
    if domain is None:
        return {"nodes": 1, "area": 1.0, "regions": {}}
    return {"nodes": len(domain.points), "area": domain.area, "regions": domain.region_areas}


def _case(case: Simulation, baseline: Simulation | None = None) -> dict[str, object]:
    """With a `baseline`, each group says how many infections it is spared."""
    content = _figures(case) | {key: getattr(case, key) for key in ("end", "minimum", "time_error")}
    content |= {"steps": len(case.times) - 1, "fallback_steps": case.fallback_steps}
    content["crossed"] = dict.fromkeys(case.final, 0.0) | case.crossed
    if groups := case.groups:
        content["groups"] = each = {label: _figures(part) for label, part in groups.items()}
        for label, before in baseline.groups.items() if baseline else ():
            spared = (before.infections or 0.0) - (groups[label].infections or 0.0)
            each[label]["infections_averted"] = spared
    return content | (_optimisation(case.optimisation) if case.optimisation else {})


def _figures(case: Simulation) -> dict[str, object]:
    """Those that each group has too."""
    content = {key: getattr(case, key) for key in ("objective", "initial", "final")}
    if case.peak is not None:
        time, size = case.peak
        content |= {"infections": case.infections, "peak": {"time": time, "infected": size}}
    content["doses"] = case.doses
    return content


def _optimisation(found: Optimisation) -> dict[str, object]:
    content = {
        "converged": True,
        "optimizer": found.optimizer,
        "evaluations": found.evaluations,
        "residual": found.residual,
        "remaining": found.remaining,
        "constraints": [constraint.value for constraint in found.constraints],
        "shadow_prices": [constraint.price for constraint in found.constraints],
    }
    if found.constraints:
        content["limits"] = [_limit(limit) for limit in found.constraints]
    if found.fairness:
        content["fairness"] = asdict(found.fairness)
    if found.starts:
        content["starts"] = [asdict(start) for start in found.starts]
    return content | ({"end_search": asdict(found.end_search)} if found.end_search else {})


def _limit(limit: Attained) -> dict[str, object]:
    keys = ("label", "meaning", "value", "min", "max", "price", "time", "place", "scenario")
    content = {key: value for key in keys if (value := getattr(limit, key)) not in (None, "")}
    if limit.parts:
        content["binds_in"] = list(limit.binding)
        content["each"] = {p.label: {"value": p.value, "price": p.price} for p in limit.parts}
    return content | {"binds": bool(limit.price or limit.binding)}
