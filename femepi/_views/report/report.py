"""One offline page about a result, for someone who will never run the code."""

from pathlib import Path

from femepi._files.writing import replacing
from femepi._simulation.records.record import Record
from femepi._views.pictures.curves import charts
from femepi._views.pictures.style import clipped
from femepi._views.quantities import CASE_TITLES, moment, watched
from femepi._views.report import findings, frames, plots
from femepi._views.report.regions import regional_charts
from femepi._views.report.template import check_page, common, pictures, template

MOST_BYTES = 9e6
_MAP_BYTES = 6e6


def write_report(result: Record, path: Path) -> None:
    check_page(path)
    study = result.study
    content: dict[str, object] = {
        **common(study, "Results of a study"),
        "cases": {key: CASE_TITLES[key] for key in result.cases},
        "optimised": result.case.optimisation is not None,
        "watched": watched(result).name,
        "span": [moment(study, time) for time in (0, result.case.end)],
        "cards": findings.cards(result),
        "charts": pictures(charts(result)),
        "outcome": findings.outcome(result),
        "constraints": findings.constraints(result),
        "comparison": findings.alternatives(result.comparison),
        "budgets": findings.alternatives(result.budget_curve),
        "alternatives": {
            key: pictures(shown) for key, shown in plots.alternative_charts(result).items()
        },
        "groups": findings.groups(result),
        "group_bars": pictures(plots.group_bars(result)),
        "regions": findings.regions(result),
        "region_bars": pictures(plots.region_charts(result)),
        "region_curves": [(clipped(n, 100), s) for n, s in regional_charts(result).items()],
        "convergence": pictures(plots.convergence_charts(result)),
        "method": findings.method(result),
    }
    page = template("report.html")
    maps = None
    if study.domain is not None:
        content["outlines"] = outlines = frames.outlines(study.domain)
        taken = len(page.render(content, maps=None).encode())
        taken += sum(len(o.path) + 6 * len(o.name) + 60 for o in outlines) * 2
        maps = frames.maps(result, max(min(_MAP_BYTES, MOST_BYTES - taken), 1e5))
    with replacing(path) as draft:
        draft.write_text(page.render(content, maps=maps), encoding="utf-8", newline="\n")
