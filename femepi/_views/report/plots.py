"""Charts that the report and the figures for a paper have, beyond those of the overview."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from femepi._simulation.records.record import Record
from femepi._views.by_group import leading_groups
from femepi._views.pictures.comparisons import budget_charts, comparison_charts
from femepi._views.pictures.sheet import Chart, finish
from femepi._views.pictures.style import CASES, COLOURS, clipped
from femepi._views.quantities import CASE_TITLES
from femepi._views.report.findings import ranked_regions

_MOST_BARS = 14
_MOST_CONTROLS = 3


def alternative_charts(result: Record) -> dict[str, list[Chart]]:
    comparison, curve = result.comparison, result.budget_curve
    rules = comparison_charts(comparison.outcomes, comparison.objective) if comparison else []
    return {
        "comparison": rules[::-1],
        "budgets": budget_charts(**vars(curve)) if curve else [],
    }


def convergence_charts(result: Record) -> list[Chart]:
    found = result.case.optimisation
    if found is None or len(found.history) < 2:
        return []
    history = np.array(found.history, float)
    charts = [Chart("convergence-cost", "The cost at each iterate", partial(_cost, history))]
    # The gap is relative to the gain so far, so it means nothing until there is one.
    if len(gaps := history[(history[:, 2] > 0) & (history[:, 2] < 1e3)]) > 1:
        title = "The gain still to be had, as estimated"
        charts.append(Chart("convergence-gap", title, partial(_gap, gaps)))
    return charts


def _iterates(axes: Axes, gradients: np.ndarray, values: np.ndarray, label: str) -> None:
    axes.plot(gradients, values, ".-" if len(values) < 80 else "-", c=COLOURS[0])
    finish(axes, "gradients computed", label)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))


def _cost(history: np.ndarray, axes: Axes) -> None:
    _iterates(axes, history[:, 0], history[:, 1], "J")


def _gap(history: np.ndarray, axes: Axes) -> None:
    gradients, _, gaps = history.T
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda value, _: f"{value:g}".replace("e-0", "e-"))
    )
    axes.yaxis.set_minor_locator(NullLocator())
    _iterates(axes, gradients, gaps, "relative gap")


def region_charts(result: Record) -> list[Chart]:
    """Infections and doses in the regions that the baseline hits worst."""
    ranked = ranked_regions(result)
    if len(ranked) < 2:
        return []
    regions = dict(list(ranked.items())[:_MOST_BARS])
    names = [clipped(name, 26) for name in regions]
    scope = (
        "by region"
        if len(regions) == len(ranked)
        else f"in {len(names)} of {len(ranked):,} regions"
    )

    found = []
    for count, title, unit, cases in _counts(result):
        totals = {key: result.cases[key].trace.counts[count].sum(axis=0) for key in cases}
        bars = {key: [total[z].sum() for z in regions.values()] for key, total in totals.items()}
        found.append(_bar_chart(f"regions {count}", f"{title} {scope}", unit, names, bars))
    return found


def group_bars(result: Record) -> list[Chart]:
    """Infections and doses for every 100 people of each group."""
    if (split := result.baseline.trace.split) is None or len(split.labels) < 2:
        return []
    labels = leading_groups(result, _MOST_BARS + 6)
    people = sum(level[:, 0].sum(axis=1) for level in split.levels.values()) + np.full(1, 1e-200)
    scope = f"by {split.key}" + f": {len(labels)} of {len(people)}" * (len(labels) < len(people))
    names, unit, found = [clipped(a, 26) for a in labels], "per 100 people at the start", []
    for count, title, _, cases in _counts(result):
        bars = {}
        for key in cases:
            totals = [g.trace.counts[count].sum() for g in result.cases[key].groups.values()]
            bars[key] = (100 * np.array(totals) / people)[[*map(split.index, labels)]].tolist()
        found.append(_bar_chart(f"group bars {count}", f"{title} {scope}", unit, names, bars))
    return found


def _counts(result: Record) -> Iterator[tuple[str, str, str, list[str]]]:
    """Each count that gets bars, with its title, its unit and the cases that have it."""
    if result.baseline.trace.infected:
        yield "infections", "New infections", "people", list(result.cases)
    for name in list(result.controlled.doses)[:_MOST_CONTROLS] if result.controlled else ():
        yield f"doses {name}", f"Doses ({name})", "doses", ["controlled"]


def _bar_chart(
    name: str, title: str, unit: str, labels: list[str], bars: dict[str, list[float]]
) -> Chart:
    """A bar for each label, in each case that `bars` has."""

    def paint(axes: Axes) -> None:
        height, rows = 0.8 / len(bars), np.arange(len(labels))
        drawn = [
            axes.barh(
                rows - 0.4 + k * height, values, height, align="edge", label=CASE_TITLES[key],
                color=CASES[key]["color"],
            )
            for k, (key, values) in enumerate(bars.items())
        ]  # fmt: skip
        finish(axes, unit, "", drawn if len(drawn) > 1 else ())
        axes.set_yticks(rows, labels, size=8, color="black")
        axes.tick_params(axis="y", length=0)
        axes.set_ylim(len(labels) - 0.4, -0.6)

    return Chart(name.replace(" ", "-"), title, paint, 0.35 + 0.06 * max(8, *map(len, labels)))
