"""The output folders of a run and of a fit."""

import datetime
from collections.abc import Iterator
from pathlib import Path

from femepi._files.publishing import publishing
from femepi._files.writing import write_csv, write_json, write_records
from femepi._fitting.forecasts.hub import HUB_COLUMNS, forecast_rows
from femepi._fitting.record import COLUMNS, FitRecord, estimate_rows, has_draws
from femepi._planning.plan_table import plan_rows
from femepi._simulation.problem import problem_of
from femepi._simulation.records.comparison import budget_rows, comparison_rows
from femepi._simulation.records.record import Record
from femepi._simulation.records.spread import scenario_rows
from femepi._storage.fits import fit_summary, store_fit
from femepi._storage.results import store_result
from femepi._storage.study_text import write_tables
from femepi._storage.summary import summary
from femepi._storage.totals import write_group_totals, write_totals
from femepi._views.fits.tables import backtest_records, families
from femepi._views.outdated import outdated_files
from femepi._views.pictures.comparisons import budget_charts, comparison_charts
from femepi._views.pictures.fits import distributions, fitted_curves
from femepi._views.pictures.forecasts import backtest_charts, rate_charts, sheet_of
from femepi._views.pictures.overview import save_overview
from femepi._views.pictures.plan import plan_figure
from femepi._views.pictures.sheet import side_by_side
from femepi._views.pictures.style import save_figure
from femepi._views.shares import dose_shares
from femepi._views.vtk.paraview import write_series

_HEADING = "# The study with its fitted values in place. Run it with: femepi run fitted.toml\n\n"


def save_result(result: Record, folder: Path) -> None:
    with publishing(folder, "result", outdated=outdated_files(folder)) as draft:
        frames = [] if result.study.domain is None else write_series(result, draft)
        store_result(result, draft, frames)
        for name, case in result.cases.items():
            write_totals(draft.top / f"{name}.csv", case, result.study.start)
            if case.trace.split is not None:
                write_group_totals(draft.top / f"{name}-groups.csv", case, result.study.start)
        save_overview(result, draft.top / "overview.png")
        _write_plan(result, draft.top)
        write_json(draft.top / "summary.json", summary(result))


def _write_plan(result: Record, folder: Path) -> None:
    if result.controlled is not None:
        header, rows = plan_rows(problem_of(result.study), result.controlled)
        if rows:
            write_csv(folder / "plan.csv", header, rows)
    if result.scenarios is not None:
        write_records(folder / "scenarios.csv", scenario_rows(result.scenarios))
    if (found := result.comparison) is not None:
        write_records(folder / "comparison.csv", comparison_rows(found))
        charts = comparison_charts(found.outcomes, found.objective)
        save_figure(side_by_side(charts), folder / "comparison.png")
        for shares in dose_shares(result)[:1]:
            save_figure(plan_figure(result, shares), folder / "plan.png")
    if (curve := result.budget_curve) is not None:
        write_records(folder / "budgets.csv", budget_rows(curve))
        save_figure(side_by_side(budget_charts(**vars(curve))), folder / "budgets.png")


def save_fit(fit: FitRecord, folder: Path) -> None:
    with publishing(folder, "fit", outdated=outdated_files(folder)) as draft:
        store_fit(fit, draft)
        write_csv(draft.top / "estimates.csv", ["name", *COLUMNS], estimate_rows(fit))
        dated = ["date"] if fit.study.start else []
        header = ["series", "time", *dated, "observed", "fitted", "low", "high"]
        write_csv(draft.top / "curves.csv", header, _curve_rows(fit))
        save_figure(fitted_curves(fit), draft.top / "fit.png")
        if fit.refits > 1:
            write_csv(draft.top / "samples.csv", list(fit.estimates), fit.details.samples.tolist())
        if fit.refits > 1 and not (has_draws(fit) and families(fit)):
            save_figure(distributions(fit), draft.top / "distributions.png")
        if fit.details.rates:
            save_figure(sheet_of(rate_charts(fit), 3), draft.top / "rates.png")
        _write_forecasts(fit, draft.top)
        if fit.details.file is not None:
            write_tables(fit.details.file, draft.top / "fitted.toml", folder, _HEADING)
        write_json(draft.top / "summary.json", fit_summary(fit))


def _write_forecasts(fit: FitRecord, folder: Path) -> None:
    for name, summed in (("forecast.csv", False), ("forecast_totals.csv", True)):
        if rows := forecast_rows(fit, summed=summed):
            write_csv(folder / name, HUB_COLUMNS, rows, for_programs=True)
    if records := backtest_records(fit):
        write_records(folder / "backtest.csv", records)
        rows = forecast_rows(fit, backtest=True)
        write_csv(folder / "backtest_forecasts.csv", HUB_COLUMNS, rows, for_programs=True)
        save_figure(sheet_of(backtest_charts(fit), 2), folder / "backtest.png")


def _curve_rows(fit: FitRecord) -> Iterator[list[object]]:
    start = fit.study.start
    for curve in fit.details.curves:
        columns = (curve.times, curve.observed, curve.fitted, curve.low, curve.high)
        for time, *values in zip(*(column.tolist() for column in columns), strict=True):
            date = [(start + datetime.timedelta(days=time)).isoformat()] if start else []
            yield [curve.label, time, *date, *values]
