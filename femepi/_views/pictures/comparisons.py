"""The pictures of a comparison and of a budget curve."""

from collections.abc import Sequence
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from femepi._simulation.records.digits import Digits
from femepi._simulation.records.outcome import Outcome
from femepi._views.pictures.sheet import HEIGHT, WIDTH, Chart, Sheet, finish
from femepi._views.pictures.style import CASES, COLOURS, clipped, number_ticks, styled

_RULES = {
    "no action": CASES["baseline"],
    "by population": {"color": COLOURS[1], "linestyle": "-."},
    "by incidence": {"color": COLOURS[4], "linestyle": ":"},
}


def comparison_charts(outcomes: Sequence[Outcome]) -> list[Chart]:
    baseline, *others = outcomes
    title, gains = _gains(baseline, others)
    charts = [Chart("comparison", title, partial(_bars, others, gains), margin=1.15)]
    if baseline.infected is not None:
        charts.insert(0, Chart("alternatives", "Infected", partial(_curves, outcomes)))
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


def side_by_side(charts: Sequence[Chart]) -> Figure:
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
