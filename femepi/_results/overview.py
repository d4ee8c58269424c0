"""The picture that comes with every run: maps and curves of the baseline beside the plan."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import rc_context
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from femepi._results.result import Result


def overview(result: "Result") -> Figure:
    domain, cases = result.study.domain, result._cases
    watched = result.baseline._infected or tuple(result.baseline._levels)[-1:]
    label = " + ".join(watched)
    with rc_context({"text.parse_math": False}):
        figure = Figure(figsize=(12, 8 if domain else 4), dpi=100, layout="constrained")
        figure.suptitle(result.study.title)
        rows = figure.subfigures(2 if domain else 1, squeeze=False)[:, 0]
        infected, compartments = rows[-1].subplots(1, 2)
        for (name, case), style in zip(cases.items(), ("--", "-")[-len(cases) :], strict=True):
            total = sum(case._by_zone(key).sum(axis=1) for key in watched)
            infected.plot(case.times, total, style, label=name)
            for k, (key, level) in enumerate(case._levels.items()):
                named = key if case is result._case else None
                compartments.plot(case.times, level.sum(axis=1), style, c=f"C{k}", label=named)
        for axes, title in ((infected, label), (compartments, "compartments")):
            axes.set(title=title, xlabel="time", ylabel="people")
            axes.legend()
        if domain is not None:
            _maps(rows[0], result, watched)
    return figure


def _maps(row: Any, result: "Result", watched: tuple[str, ...]) -> None:
    domain, cases = result.study.domain, result._cases
    assert domain is not None
    time = result.baseline.peak[0] if result.baseline.peak else result.baseline.end
    fields = [np.sum([case.field(key, time=time) for key in watched], 0) for case in cases.values()]
    norm = PowerNorm(0.4, 0, float(np.max(fields)) or 1)
    panels = row.subplots(1, len(cases), squeeze=False)[0]
    for axes, name, field in zip(panels, cases, fields, strict=True):
        drawn = axes.tripcolor(*domain.points.T, domain.cells, field, norm=norm, shading="gouraud")
        axes.set(title=f"{name}, t = {time:.4g}", aspect="equal", xlabel="km", ylabel="km")
    row.colorbar(drawn, ax=panels, label=f"{' + '.join(watched)} per km²")
