"""One offline page about a result, for someone who will never run the code."""

from pathlib import Path

from femepi._files.writing import replacing
from femepi._simulation.records.record import Record
from femepi._views.pictures.curves import charts
from femepi._views.pictures.doses import calendar_charts, timing_chart
from femepi._views.pictures.scenarios import scenario_charts
from femepi._views.pictures.style import clipped
from femepi._views.quantities import CASE_TITLES, moment, watched
from femepi._views.report import findings, frames, plots
from femepi._views.report.brief import brief
from femepi._views.report.regions import regional_charts
from femepi._views.report.template import check_page, common, pictures, template
from femepi._views.savings import risk_words
from femepi._views.shares import dose_shares

MOST_BYTES = 9e6
_MAP_BYTES = 6e6
_MOST_NOTES = 100


def write_report(result: Record, path: Path) -> None:
    check_page(path)
    study, shares = result.study, dose_shares(result)
    noun = study.objective.name and clipped(study.objective.name, 100)
    content: dict[str, object] = {
        **common(study, "Results of a study"),
        "cases": {key: CASE_TITLES[key] for key in result.cases},
        "optimised": result.case.optimisation is not None,
        "watched": watched(result).name,
        "span": [moment(study, time) for time in (0, result.case.end)],
        "cards": findings.cards(result),
        "noun": noun,
        "brief": brief(result, shares),
        "notes": [clipped(note, 2000) for note in (study.notes or ())[:_MOST_NOTES]],
        "doses": [
            (
                pictures([timing_chart(study, own), *calendar_charts(study, own)]),
                findings.coverage(result, own),
            )
            for own in shares
        ],
        "risk": risk_words(result),
        "scenario_charts": pictures(scenario_charts(result)),
        "scenarios": findings.scenarios(result),
        "scenario_values": findings.scenario_values(result),
        "charts": pictures(charts(result)),
        "outcome": findings.outcome(result),
        "constraints": findings.constraints(result),
        "comparison": findings.alternatives(result.comparison, noun),
        "budgets": findings.alternatives(result.budget_curve, noun),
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
