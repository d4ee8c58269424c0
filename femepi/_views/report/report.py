"""One offline page about a result, for someone who will never run the code."""

import base64
import hashlib
import io
from importlib import resources
from pathlib import Path

import jinja2
from markupsafe import Markup

from femepi._base.errors import InputError
from femepi._files.writing import replacing
from femepi._simulation.problem import problem_of
from femepi._simulation.records.record import Record
from femepi._views.equations.equations import equations_of
from femepi._views.pictures.curves import charts
from femepi._views.pictures.sheet import Chart
from femepi._views.pictures.style import clipped, styled
from femepi._views.quantities import CASE_TITLES, moment, watched
from femepi._views.report import findings, frames, plots
from femepi._views.report.mathml import mathml
from femepi._views.report.regions import regional_charts

MOST_BYTES = 9e6
_MAP_BYTES = 6e6
_EQUATION_BYTES = 1e6
_MOST_CHARTS = 12
_MOST_FLOWS = 200
_PAGE = resources.files("femepi._views.report") / "page"
_FOR_EVERYONE = ("State system", "Objective", "Constraints", "Parameters")


def write_report(result: Record, path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the report is a web page, so {path} must end in .html.")
    study, script = result.study, _text("report.js")
    content: dict[str, object] = {
        "title": clipped(study.title, 300) or "Results of a study",
        "style": Markup(_text("report.css")),
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "cases": {key: CASE_TITLES[key] for key in result.cases},
        "optimised": result.case.optimisation is not None,
        "watched": watched(result).name,
        "span": [moment(study, time) for time in (0, result.case.end)],
        "cards": findings.cards(result),
        "charts": _pictures(charts(result)),
        "outcome": findings.outcome(result),
        "constraints": findings.constraints(result),
        "comparison": findings.alternatives(result.comparison),
        "budgets": findings.alternatives(result.budget_curve),
        "alternatives": {
            key: _pictures(shown) for key, shown in plots.alternative_charts(result).items()
        },
        "regions": findings.regions(result),
        "region_bars": _pictures(plots.region_charts(result)),
        "region_curves": [(clipped(n, 100), s) for n, s in regional_charts(result).items()],
        "flows": [clipped(flow, 300) for flow in study.model.flows[:_MOST_FLOWS]],
        "more_flows": max(len(study.model.flows) - _MOST_FLOWS, 0),
        "equations": _equations(result),
        "convergence": _pictures(plots.convergence_charts(result)),
        "method": findings.method(result),
        "morocco": _on_morocco(result),
    }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    page = environment.from_string(_text("report.html"))
    maps = None
    if study.domain is not None:
        content["outlines"] = outlines = frames.outlines(study.domain)
        taken = len(page.render(content, maps=None).encode())
        taken += sum(len(o.path) + 6 * len(o.name) + 60 for o in outlines) * 2
        maps = frames.maps(result, max(min(_MAP_BYTES, MOST_BYTES - taken), 1e5))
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


def _equations(result: Record) -> list[dict[str, object]]:
    sections, room = [], _EQUATION_BYTES
    for section in equations_of(problem_of(result.study)).sections:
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


def _on_morocco(result: Record) -> bool:
    """Whether the page shows the bundled data, whose licences ask for credit."""
    from femepi._geometry.morocco import bundled_towns

    domain = result.study.domain
    return (
        domain is not None and bool(domain.towns) and tuple(domain.towns) == tuple(bundled_towns())
    )
