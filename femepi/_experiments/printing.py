"""Mesh experiments as tables of text."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from femepi._experiments.levels import Run
from femepi._experiments.mesh_error import Round
from femepi._experiments.richardson import Estimate
from femepi._views.headlines import aligned

_MEANINGS = {
    "converging": "the changes shrink, but not yet at the expected order, so the error is widened.",
    "unchecked": "two levels show no order, so the error is only a guess. Use three.",
}
_CASES = {"baseline": "The baseline", "controlled": "The controlled case"}


def convergence_text(
    title: str,
    case: str,
    levels: int,
    runs: Sequence[Run],
    estimates: Mapping[str, Estimate],
    notes: Sequence[str],
) -> str:
    spatial, objective = runs[0].size is not None, estimates["objective"]
    rows = [["run", *(["size", "nodes"] * spatial), "step", "J", "change"]]
    for k, run in enumerate(runs):
        value = run.figures["objective"]
        change = _few(value - runs[k - 1].figures["objective"], 3, "+") if k else ""
        mesh = [f"{run.size:.4g}", f"{run.nodes:,}"] if spatial else []
        rows.append([str(k + 1), *mesh, f"{run.step:.4g}", _to(value, objective.error), change])
    orders = ["mesh order"] * spatial + ["step order"]
    figures = [["", "as given", "finest", "extrapolated", "error", *orders, "verdict"]]
    figures += [_row(name, estimate, spatial) for name, estimate in estimates.items()]
    verdicts = {estimate.verdict for estimate in estimates.values()}
    remarks = [f"{key.capitalize()}: {text}" for key, text in _MEANINGS.items() if key in verdicts]
    if objective.extrapolated and objective.verdict != "unsettled":
        off = abs(objective.given / objective.extrapolated - 1)
        remarks.insert(0, f"The study as given is off by about {_percent(off)} in J.")
    remarks += notes
    heading = f"{_CASES[case]}, over {levels} levels"
    return _joined([title, heading], aligned(rows), aligned(figures), _wrapped(remarks))


def adaptation_text(title: str, case: str, rounds: Sequence[Round], notes: Sequence[str]) -> str:
    found = rounds[-1]
    rows = [["mesh", "nodes", "J", "adjoint estimate", "split-mesh check", "error"]]
    for k, one in enumerate(rounds, 1):
        measures = _few(one.estimate, 3, "+"), _few(one.check, 3, "+"), _few(one.error)
        rows.append([str(k), f"{one.nodes:,}", _to(one.objective, found.error), *measures])
    share = f" ({_percent(found.error / abs(found.objective))})" if found.objective else ""
    ending = (
        f"J = {with_error(found.objective, found.error)}{share} on "
        f"{found.nodes:,} nodes, apart from the error of the time step."
    )
    heading = [title, f"{_CASES[case]}, on an adapted mesh"]
    return _joined(heading, aligned(rows), _wrapped([ending, *notes]))


def with_error(value: float, error: float) -> str:
    return f"{_to(value, error)} ± {_few(error)}"


def _row(name: str, found: Estimate, spatial: bool) -> list[str]:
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
