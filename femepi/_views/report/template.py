"""What the reports of a result and of a fit share: the page, its style, and the model."""

import base64
import hashlib
import io
from importlib import resources
from pathlib import Path

import jinja2
from markupsafe import Markup

from femepi._base.errors import InputError
from femepi._simulation.problem import problem_of
from femepi._simulation.setup import Setup
from femepi._views.equations.equations import equations_of
from femepi._views.pictures.sheet import Chart
from femepi._views.pictures.style import clipped, styled
from femepi._views.report.mathml import mathml

_EQUATION_BYTES = 1e6
MOST_CHARTS = 12
_MOST_FLOWS = 200
_FOR_EVERYONE = ("State system", "Objective", "Constraints", "Parameters")
_PAGE = jinja2.Environment(
    loader=jinja2.PackageLoader("femepi._views.report", "page"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def check_page(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"the report is a web page, so {path} must end in .html.")


def template(name: str) -> jinja2.Template:
    return _PAGE.get_template(name)


def common(study: Setup, untitled: str) -> dict[str, object]:
    """What the macros of parts.html read."""
    script = _text("report.js")
    return {
        "title": clipped(study.title, 300) or untitled,
        "style": Markup(_text("report.css")),
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "flows": [clipped(flow, 300) for flow in study.model.flows[:_MOST_FLOWS]],
        "more_flows": max(len(study.model.flows) - _MOST_FLOWS, 0),
        "equations": _equations(study),
        "morocco": _on_morocco(study),
    }


def _text(name: str) -> str:
    return (resources.files("femepi._views.report") / "page" / name).read_text(encoding="utf-8")


def pictures(shown: list[Chart]) -> list[tuple[str, str]]:
    """Each chart's title, and its SVG as an address, in which a browser runs no script."""
    found = []
    for chart in shown if len(shown) <= MOST_CHARTS else [*shown[: MOST_CHARTS - 1], shown[-1]]:
        with styled():
            chart.alone().figure.savefig(svg := io.BytesIO(), format="svg", metadata={"Date": None})
        address = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
        found.append((chart.title, address))
    return found


def _equations(study: Setup) -> list[dict[str, object]]:
    sections, room = [], _EQUATION_BYTES
    for section in equations_of(problem_of(study)).sections:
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


def _on_morocco(study: Setup) -> bool:
    """Whether the page shows the bundled data, whose licences ask for credit."""
    from femepi._geometry.morocco import bundled_towns

    domain = study.domain
    return (
        domain is not None and bool(domain.towns) and tuple(domain.towns) == tuple(bundled_towns())
    )
