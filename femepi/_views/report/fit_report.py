"""One offline page about a fit: the whole first, then each region, the errors and the rates."""

from pathlib import Path

from femepi._base.errors import FemepiError
from femepi._files.writing import replacing
from femepi._fitting.forecasts.reproduction import fitted_reproduction
from femepi._fitting.record import FitRecord
from femepi._views.fits.headlines import forecast_span
from femepi._views.pictures.forecasts import (
    backtest_charts,
    rate_charts,
    reproduction_chart,
    whole_charts,
)
from femepi._views.pictures.style import clipped
from femepi._views.quantities import moment
from femepi._views.report import error_maps, fit_findings, fit_regions
from femepi._views.report.template import MOST_CHARTS, check_page, common, pictures, template


def write_fit_report(fit: FitRecord, path: Path) -> None:
    check_page(path)
    study, reproduction, no_reproduction = fit.study, None, ""
    try:
        reproduction = fitted_reproduction(fit)
    except FemepiError as error:
        no_reproduction = str(error)
    rates = [reproduction_chart(reproduction, study)] if reproduction else []
    fitted = [time for curve in fit.details.curves for time in curve.times[[0, -1]]]
    content = {
        **common(study, "A fit to case data"),
        "span": [moment(study, time) for time in (min(fitted), max(fitted))],
        "ahead": forecast_span(fit),
        "cards": fit_findings.cards(fit, reproduction),
        "notes": [clipped(note, 2000) for note in fit.notes],
        "whole": pictures(whole_charts(fit)[:MOST_CHARTS]),
        "bands": fit.details.method.get("bands", "mean"),
        "scores": fit_findings.scores(fit),
        "places": fit_regions.series_strips(fit),
        "most_places": fit_regions.MOST_REGIONS,
        "errors": error_maps.error_maps(fit),
        "regions": fit_findings.regions(fit),
        "rates": pictures(rates + rate_charts(fit)),
        "regional_rates": fit_regions.rate_strips(fit, reproduction),
        "changing": any(len(rate.values) > 1 for rate in fit.details.rates),
        "reproduction": reproduction is not None,
        "no_reproduction": no_reproduction,
        "backtest": fit_findings.backtest(fit),
        "backtest_charts": pictures(backtest_charts(fit)),
        "estimates": fit_findings.estimates(fit),
        "method": fit_findings.method(fit),
    }
    with replacing(path) as draft:
        draft.write_text(template("fit.html").render(content), encoding="utf-8", newline="\n")
