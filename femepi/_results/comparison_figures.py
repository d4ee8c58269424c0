"""The pictures of a comparison and of a budget curve."""

from collections.abc import Sequence
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from femepi._results.comparison import BudgetCurve, Comparison, Outcome
from femepi._results.digits import Digits
from femepi._results.drawing.curves import HEIGHT, WIDTH, Chart, finish
from femepi._results.drawing.sheet import Sheet
from femepi._results.drawing.style import CASES, COLOURS, clipped, number_ticks, styled

_RULES = {
    "no action": CASES["baseline"],
    "by population": {"color": COLOURS[1], "linestyle": "-."},
    "by incidence": {"color": COLOURS[4], "linestyle": ":"},
}


def comparison_charts(comparison: Comparison) -> list[Chart]:
    baseline, *others = comparison.outcomes
    title, gains = _gains(baseline, others)
    charts = [Chart("comparison", title, partial(_bars, others, gains), margin=1.15)]
    if baseline.infected is not None:
        charts.insert(0, Chart("alternatives", "Infected", partial(_curves, comparison.outcomes)))
    return charts


def budget_charts(curve: BudgetCurve) -> list[Chart]:
    title, gains = _gains(curve.baseline, curve.outcomes)
    people = "people" if curve.baseline.infections is not None else "J"
    return [
        Chart("budget", title, partial(_by_budget, curve, gains, people)),
        Chart("price", "Shadow price", partial(_by_budget, curve, curve.prices, "J for one more")),
    ]


def comparison_figure(comparison: Comparison) -> Figure:
    return _side_by_side(comparison_charts(comparison))


def budget_figure(curve: BudgetCurve) -> Figure:
    return _side_by_side(budget_charts(curve))


def _side_by_side(charts: Sequence[Chart]) -> Figure:
    with styled():
        sheet = Sheet(WIDTH * len(charts), HEIGHT)
        for k, chart in enumerate(charts):
            chart.place(sheet, k * WIDTH, 0)
    return sheet.figure


def _gains(baseline: Outcome, others: Sequence[Outcome]) -> tuple[str, list[float]]:
    if baseline.infections is None:
        return "Fall in J", [baseline.objective - other.objective for other in others]
    return "Infections averted", [baseline.infections - (o.infections or 0) for o in others]


def _curves(outcomes: Sequence[Outcome], axes: Axes) -> None:
    lines = [
        axes.plot(o.times, o.infected, label=o.name, **_RULES.get(o.name, CASES["controlled"]))[0]
        for o in outcomes
        if o.infected is not None
    ]
    axes.set(xlim=(0, outcomes[0].times[-1]), ylim=(0, None))
    finish(axes, "time", "people", lines)


def _bars(outcomes: Sequence[Outcome], gains: Sequence[float], axes: Axes) -> None:
    colours = [_RULES.get(o.name, CASES["controlled"])["color"] for o in outcomes]
    bars = axes.barh([outcome.name for outcome in outcomes], gains, 0.6, color=colours)
    axes.bar_label(bars, [Digits()(gain) for gain in gains], padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.35)
    number_ticks(axes.xaxis)


def _by_budget(curve: BudgetCurve, values: Sequence[float], label: str, axes: Axes) -> None:
    axes.plot(curve.budgets, values, marker="o", clip_on=False, **CASES["controlled"])
    if min(values) >= 0:
        axes.set_ylim(bottom=0)
    finish(axes, clipped(f"budget: {curve.constraint}", 50), label)
