"""Mesh experiments as tables of text."""

import math
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

from femepi._results.headlines import aligned

if TYPE_CHECKING:
    from femepi._experiments.adaptive import Adaptation
    from femepi._experiments.convergence import Convergence, Estimate

_MEANINGS = {
    "converging": "the changes shrink, but not yet at the expected order, so the error is widened.",
    "unchecked": "two levels show no order, so the error is only a guess. Use three.",
}
_CASES = {"baseline": "The baseline", "controlled": "The controlled case"}


def convergence_text(found: "Convergence") -> str:
    spatial, objective = found._runs[0].size is not None, found.objective
    runs = [["run", *(["size", "nodes"] * spatial), "step", "J", "change"]]
    for k, run in enumerate(found._runs):
        value = run.figures["objective"]
        change = _few(value - found._runs[k - 1].figures["objective"], 3, "+") if k else ""
        mesh = [f"{run.size:.4g}", f"{run.nodes:,}"] if spatial else []
        runs.append([str(k + 1), *mesh, f"{run.step:.4g}", _to(value, objective.error), change])
    orders = ["mesh order"] * spatial + ["step order"]
    figures = [["", "as given", "finest", "extrapolated", "error", *orders, "verdict"]]
    figures += [_row(name, estimate, spatial) for name, estimate in found._estimates.items()]
    verdicts = {estimate.verdict for estimate in found._estimates.values()}
    remarks = [f"{key.capitalize()}: {text}" for key, text in _MEANINGS.items() if key in verdicts]
    if objective.extrapolated and objective.verdict != "unsettled":
        off = abs(objective.given / objective.extrapolated - 1)
        remarks.insert(0, f"The study as given is off by about {_percent(off)} in J.")
    remarks += found.notes
    heading = f"{_CASES[found._case]}, over {found._levels} levels"
    return _joined([found._title, heading], aligned(runs), aligned(figures), _wrapped(remarks))


def adaptation_text(found: "Adaptation") -> str:
    rows = [["mesh", "nodes", "J", "adjoint estimate", "split-mesh check", "error"]]
    for k, one in enumerate(found._rounds, 1):
        measures = _few(one.estimate, 3, "+"), _few(one.check, 3, "+"), _few(one.error)
        rows.append([str(k), f"{one.nodes:,}", _to(one.objective, found.error), *measures])
    share = f" ({_percent(found.error / abs(found.objective))})" if found.objective else ""
    ending = (
        f"J = {with_error(found.objective, found.error)}{share} on "
        f"{found._rounds[-1].nodes:,} nodes, apart from the error of the time step."
    )
    heading = [found.study.title, f"{_CASES[found._case]}, on an adapted mesh"]
    return _joined(heading, aligned(rows), _wrapped([ending, *found.notes]))


def with_error(value: float, error: float) -> str:
    return f"{_to(value, error)} ± {_few(error)}"


def _row(name: str, found: "Estimate", spatial: bool) -> list[str]:
    values = (_to(value, found.error) for value in (found.given, found.finest, found.extrapolated))
    orders = [found.mesh_order] * spatial + [found.step_order]
    return [
        name,
        *values,
        _few(found.error),
        *("-" if order is None else f"{order:.2f}" for order in orders),
        found.verdict,
    ]


def _to(value: float, error: float) -> str:
    """A value down to the second digit of its error."""
    if not value:
        return "0"
    size = math.floor(math.log10(abs(value)))
    digits = min(max(size - math.floor(math.log10(error)) + 2, 4), 11) if error else 7
    if -4 <= size < 13:
        return f"{value:,.{max(digits - 1 - size, 0)}f}"
    return f"{value:.{digits - 1}e}"


def _few(value: float, digits: int = 2, sign: str = "") -> str:
    text = f"{value:{sign}.{digits}g}"
    return f"{float(text):{sign},.0f}" if 10**digits <= abs(float(text)) < 1e13 else text


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _wrapped(paragraphs: Iterable[str]) -> list[str]:
    return [textwrap.fill(paragraph, 100) for paragraph in paragraphs]


def _joined(*blocks: list[str]) -> str:
    return "\n\n".join("\n".join(block) for block in blocks).strip()
