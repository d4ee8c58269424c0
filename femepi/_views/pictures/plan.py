"""A plan on one sheet: who gets doses, where and when, and what that saves."""

from matplotlib.figure import Figure

from femepi._simulation.records.record import Record, digits_of
from femepi._views.pictures.comparisons import comparison_charts
from femepi._views.pictures.doses import timing_chart
from femepi._views.pictures.maps import MapPainter, Scale
from femepi._views.pictures.overview import MapGroup, poster
from femepi._views.pictures.scenarios import scenario_charts
from femepi._views.pictures.sheet import WIDTH
from femepi._views.pictures.style import ACTION, clipped
from femepi._views.savings import best_rule, counted, risk_words
from femepi._views.shares import Shares, per_hundred

_MOST_MAPS = 4


def plan_figure(result: Record, shares: Shares) -> Figure:
    charts = [timing_chart(result.study, shares)]
    if (found := result.comparison) is not None:
        charts.append(comparison_charts(found.outcomes, found.objective)[-1])
    charts += scenario_charts(result)[:1]
    study, columns, painter = result.study, max(len(charts), 2), None
    if study.domain is not None and shares.regions:
        painter = MapPainter(study.domain, pixels=420)
    maps = [_coverage(shares, painter)] if painter else []
    return poster(study.title, _headline(result), WIDTH * columns, painter, maps, charts, columns)


def _coverage(shares: Shares, painter: MapPainter) -> MapGroup:
    doses, people = shares.doses.sum(axis=1), shares.people
    rates = {"Everyone": per_hundred(doses.sum(axis=0), people.sum(axis=0))}
    if 1 < len(shares.groups) < _MOST_MAPS:
        rates |= dict(zip(shares.groups, per_hundred(doses, people), strict=True))
    images = {clipped(name, 24): painter.raster.zones(rate) for name, rate in rates.items()}
    label = f"{shares.noun} per 100 people"
    return MapGroup(images, Scale.covering(images.values(), label, colours=ACTION))


def _headline(result: Record) -> str:
    if not (result.objective or result.baseline.objective):
        return ""
    digits = digits_of(result)
    parts = [f"The plan leads to {counted(digits(result.objective), result.study.objective.name)}"]
    if (rule := best_rule(result)) is not None:
        parts.append(f"the best simple rule to {digits(rule.objective)}")
    parts.append(f"and no action to {digits(result.baseline.objective)}")
    return clipped(", ".join(filter(None, [*parts, risk_words(result)])) + ".", 300)
