"""Pictures of how plans fare over the scenarios."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from femepi._simulation.records.record import Record
from femepi._simulation.records.spread import PLAN, Scenario, costs_of
from femepi._views.pictures.comparisons import style_of
from femepi._views.pictures.sheet import Chart, finish
from femepi._views.pictures.style import FAINT, clipped, number_ticks
from femepi._views.savings import best_rule, heading


def scenario_charts(result: Record) -> list[Chart]:
    """J for each plan, and the plan's lead over the best rule. Unseen scenarios go first."""
    if (spread := result.scenarios) is None or not (scenarios := spread.unseen or spread.planned):
        return []
    noun = result.study.objective.name
    title = f"{clipped(heading(noun), 24)} in each of {len(scenarios)} scenarios"
    found = [Chart("scenarios", title, partial(_dots, scenarios), margin=1.45)]
    if (rule := best_rule(result)) is not None and rule.name in scenarios[0].plans:
        title = f"What the plan saves against “{rule.name}”"
        paint = partial(_lead, scenarios, rule.name, clipped(noun or "J", 24))
        found.append(Chart("scenarios-lead", title, paint))
    return found


def _dots(scenarios: Sequence[Scenario], axes: Axes) -> None:
    costs = {name: costs_of(scenarios, name) for name in scenarios[0].plans}
    names = sorted(costs, key=lambda name: np.mean(costs[name]))
    for row, name in enumerate(names):
        colour = style_of(name)["color"]
        axes.plot(costs[name], [row] * len(scenarios), "o", c=colour, ms=5, alpha=0.55, mew=0)
        axes.plot(np.mean(costs[name]), row, "|", c="black", ms=13)
    axes.set_xlim(left=min(0, axes.dataLim.x0))
    axes.set_yticks(range(len(names)), names, color="black")
    axes.set(xlabel="a dot for each; the bar is their mean", ylim=(-0.6, len(names) - 0.4))
    axes.tick_params(axis="y", length=0)
    number_ticks(axes.xaxis)


def _lead(scenarios: Sequence[Scenario], rule: str, noun: str, axes: Axes) -> None:
    own, other = costs_of(scenarios, PLAN), costs_of(scenarios, rule)
    axes.axhline(0, c=FAINT, lw=0.8)
    axes.plot(own, other - own, "o", c=style_of(PLAN)["color"], ms=5)
    finish(axes, f"{noun} under the plan, in each scenario", f"{noun} saved")
