"""The pictures of a comparison and of a budget curve."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from femepi._simulation.records.digits import Digits
from femepi._simulation.records.outcome import Outcome
from femepi._views.pictures.sheet import Chart, finish
from femepi._views.pictures.style import CASES, COLOURS, Style, clipped, number_ticks
from femepi._views.savings import heading

_STYLES: dict[str, Style] = {
    "no action": CASES["baseline"],
    "by population": {"color": COLOURS[1], "linestyle": "-."},
    "by incidence": {"color": COLOURS[4], "linestyle": ":"},
    "oldest first": {"color": COLOURS[3], "linestyle": (0, (5, 1))},
    "most contacts first": {"color": COLOURS[6], "linestyle": (0, (1, 1))},
    "equal shares": {"color": COLOURS[7], "linestyle": (0, (3, 1, 1, 1))},
    "central plan": {"color": COLOURS[5], "linestyle": "-"},
}


def style_of(case: str) -> Style:
    return _STYLES.get(case, CASES["controlled"])


def comparison_charts(outcomes: Sequence[Outcome], noun: str | None = None) -> list[Chart]:
    """The last shows J, which is what the plan was made to lower, if the study has one."""
    baseline, *others = outcomes
    margin = 0.35 + 0.06 * max(13, *(len(outcome.name) for outcome in outcomes))
    charts = []
    if baseline.infections is not None:
        charts.append(Chart("alternatives", "Infected", partial(_curves, outcomes)))
        title, gains = _gains(baseline, others)
        charts.append(Chart("comparison", title, partial(_bars, others, gains), margin))
    costs = [outcome.objective for outcome in outcomes]
    infections = [outcome.infections or 0 for outcome in outcomes]
    if not charts or (any(costs) and not np.allclose(costs, infections, rtol=1e-6, atol=0)):
        ranked = sorted(outcomes, key=lambda outcome: -outcome.objective)
        paint = partial(_bars, ranked, sorted(costs, reverse=True))
        title = f"{clipped(heading(noun), 24)} under the plan and the rules"
        charts.append(Chart("comparison-cost", title, paint, margin))
    return charts


def budget_charts(
    constraint: str,
    budgets: Sequence[float],
    prices: Sequence[float],
    outcomes: Sequence[Outcome],
    baseline: Outcome,
) -> list[Chart]:
    def paint(values: Sequence[float], label: str, axes: Axes) -> None:
        axes.plot(budgets, values, marker="o", clip_on=False, **CASES["controlled"])
        if min(values) >= 0:
            axes.set_ylim(bottom=0)
        finish(axes, clipped(f"budget: {constraint}", 50), label)

    title, gains = _gains(baseline, outcomes)
    people = "people" if baseline.infections is not None else "J"
    return [
        Chart("budget", title, partial(paint, gains, people)),
        Chart("price", "Shadow price", partial(paint, prices, "J for one more")),
    ]


def _gains(baseline: Outcome, others: Sequence[Outcome]) -> tuple[str, list[float]]:
    if baseline.infections is None:
        return "Fall in J", [baseline.objective - other.objective for other in others]
    return "Infections averted", [baseline.infections - (o.infections or 0) for o in others]


def _curves(outcomes: Sequence[Outcome], axes: Axes) -> None:
    lines = [
        axes.plot(o.times, o.infected, label=o.name, **style_of(o.name))[0]
        for o in outcomes
        if o.infected is not None
    ]
    axes.set(xlim=(0, outcomes[0].times[-1]), ylim=(0, None))
    finish(axes, "time", "people", lines if len(lines) <= 4 else ())
    if len(lines) > 4:
        axes.legend(fontsize=7.5, labelspacing=0.25, borderaxespad=0)


def _bars(outcomes: Sequence[Outcome], gains: Sequence[float], axes: Axes) -> None:
    colours = [style_of(o.name)["color"] for o in outcomes]
    bars = axes.barh([outcome.name for outcome in outcomes], gains, 0.6, color=colours)
    axes.bar_label(bars, [Digits()(gain) for gain in gains], padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.35)
    number_ticks(axes.xaxis)
