"""One offline page about a result, for someone who will never run the code."""

import base64
import hashlib
import io
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
from markupsafe import Markup

from femepi._base.errors import InputError
from femepi._base.writing import replacing
from femepi._reporting import findings, report_charts, report_maps
from femepi._reporting.mathml import mathml
from femepi._reporting.report_regions import regional_charts
from femepi._results.drawing.curves import charts
from femepi._results.drawing.sheet import Chart
from femepi._results.drawing.style import clipped, styled
from femepi._results.quantities import CASE_TITLES, moment, watched

if TYPE_CHECKING:
    from femepi._results.result import Result

MOST_BYTES = 9e6
_MAP_BYTES = 6e6
_EQUATION_BYTES = 1e6
_MOST_CHARTS = 12
_MOST_FLOWS = 200
_PAGE = resources.files("femepi._reporting") / "page"
_FOR_EVERYONE = ("State system", "Objective", "Constraints", "Parameters")


def write_report(result: "Result", path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the report is a web page, so {path} must end in .html.")
    study, script = result.study, _text("report.js")
    content: dict[str, object] = {
        "title": clipped(study.title, 300) or "Results of a study",
        "style": Markup(_text("report.css")),
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "cases": {key: CASE_TITLES[key] for key in result._cases},
        "optimised": result._case.optimisation is not None,
        "watched": watched(result).name,
        "span": [moment(study, time) for time in (0, result._case.end)],
        "cards": findings.cards(result),
        "charts": _pictures(charts(result)),
        "outcome": findings.outcome(result),
        "constraints": findings.constraints(result),
        "comparison": findings.alternatives(result.comparison),
        "budgets": findings.alternatives(result.budget_curve),
        "alternatives": {
            key: _pictures(shown) for key, shown in report_charts.alternative_charts(result).items()
        },
        "regions": findings.regions(result),
        "region_bars": _pictures(report_charts.region_charts(result)),
        "region_curves": [(clipped(n, 100), s) for n, s in regional_charts(result).items()],
        "flows": [clipped(flow, 300) for flow in study.model.flows[:_MOST_FLOWS]],
        "more_flows": max(len(study.model.flows) - _MOST_FLOWS, 0),
        "equations": _equations(result),
        "convergence": _pictures(report_charts.convergence_charts(result)),
        "method": findings.method(result),
        "morocco": _on_morocco(result),
    }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    page = environment.from_string(_text("report.html"))
    maps = None
    if study.domain is not None:
        content["outlines"] = outlines = report_maps.outlines(study.domain)
        taken = len(page.render(content, maps=None).encode())
        taken += sum(len(o.path) + 6 * len(o.name) + 60 for o in outlines) * 2
        maps = report_maps.maps(result, max(min(_MAP_BYTES, MOST_BYTES - taken), 1e5))
    with replacing(path) as draft:
        draft.write_text(page.render(content, maps=maps), encoding="utf-8", newline="\n")


def _text(name: str) -> str:
    return (_PAGE / name).read_text(encoding="utf-8")


def _pictures(shown: list[Chart]) -> list[tuple[str, str]]:
    """Each chart's title, and its SVG as an address, in which a browser runs no script."""
    found = []
    for chart in shown if len(shown) <= _MOST_CHARTS else [*shown[: _MOST_CHARTS - 1], shown[-1]]:
        with styled():
            chart.alone().figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
        address = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
        found.append((chart.title, address))
    return found


def _equations(result: "Result") -> list[dict[str, object]]:
    sections, room = [], _EQUATION_BYTES
    for section in result.study.equations().sections:
        lines = []
        for equation in section.equations:
            # MathML takes some twenty times the room of LaTeX.
            if 20 * len(equation.latex) > room:
                break
            lines.append(mathml(equation.latex))
            room -= len(lines[-1])
        sections.append(
            {
                "title": section.title,
                "open": section.title in _FOR_EVERYONE,
                "lines": lines,
                "left_out": len(section.equations) - len(lines),
                "remarks": [clipped(remark, 1000) for remark in section.remarks[:50]],
            }
        )
    return sections


def _on_morocco(result: "Result") -> bool:
    """Whether the page shows the bundled data, whose licences ask for credit."""
    from femepi._geometry.morocco import _towns

    domain = result.study.domain
    return domain is not None and bool(domain._towns) and tuple(domain._towns) == tuple(_towns())
