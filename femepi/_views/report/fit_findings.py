"""A fit's numbers as the cards and tables of its report."""

import numpy as np

from femepi._fitting.forecasts.hub import location
from femepi._fitting.forecasts.scores import scores_by_source, scores_of, week_of
from femepi._fitting.record import FitRecord
from femepi._simulation.r0.over_time import Reproduction
from femepi._simulation.records.digits import amount, r0_text
from femepi._views.fits import tables
from femepi._views.fits.headlines import fit_facts
from femepi._views.fits.series import series_by_place
from femepi._views.fits.tables import percent
from femepi._views.pictures.style import clipped
from femepi._views.quantities import moment
from femepi._views.report.findings import MOST_ROWS, Card, Table, space_in_words

_MOST_SOURCES = 4
_SCORES = ["Error of the forecast", "of the last value", "of the trend", "In the 95% band", "WIS"]
_SCORE_NOTE = (
    "An error is the sum of the misses over the sum observed, taken over every region and day. "
    "The last value is held, and the trend carries on the last week's growth. WIS is the "
    "weighted interval score, in the unit of the data: lower is better."
)


def cards(fit: FitRecord, reproduction: Reproduction | None) -> list[Card]:
    found = []
    scored = scores_by_source(fit.details.forecasts, fit.study)
    for name, one in list(scored.items())[:_MOST_SOURCES]:
        if one.wape is not None:
            note = f"last value {percent(one.persistence_wape)}, trend {percent(one.trend_wape)}"
            found.append(Card(f"Forecast error, {clipped(name, 40)}", percent(one.wape), note))
    if reproduction is not None and np.isfinite(last := reproduction.overall[-1]):
        when = f"at {moment(fit.study, reproduction.times[-1])}"
        found.append(Card("Reproduction number", f"{last:.2f}", when))
    if fit.r0 is not None:
        value = r0_text(fit.r0, on_mesh=fit.study.domain is not None)
        where = "at the start" + ", where spread is fastest" * (fit.study.domain is not None)
        ends = " to ".join(f"{end:.3g}" for end in fit.r0_interval or ())
        found.append(Card("R0", value, where + (f"; 95% from {ends}" if ends else "")))
    observed = f"from {fit.details.method['observations']:,} observations"
    return [*found, Card("Unknowns", f"{len(fit.details.unknowns):,}", observed)]


def _table(header: list[str], rows: list[list[str]], note: str = "") -> Table | None:
    if len(rows) > MOST_ROWS:
        note += f" These are the first {MOST_ROWS:,} of {len(rows):,} rows."
    rows = [[clipped(name, 100), *cells] for name, *cells in rows[:MOST_ROWS]]
    return Table(header, rows, note.strip()) if rows else None


def scores(fit: FitRecord) -> Table | None:
    return _table(["Observation", *_SCORES], tables.score_rows(fit), _SCORE_NOTE)


def backtest(fit: FitRecord) -> Table | None:
    return _table(["Observation", "Fitted to", *_SCORES], tables.backtest_rows(fit), _SCORE_NOTE)


def regions(fit: FitRecord) -> Table | None:
    rows, week = [], week_of(fit.study)
    for place, own in series_by_place(fit).items():
        for one in own:
            found = one.forecast and scores_of([one.forecast], week)
            cells = tables.score_cells(found) if found else [""] * len(_SCORES)
            rows.append([location(place), one.curve.source, percent(one.misfit), *cells])
    width = 3 + len(_SCORES) * any(row[-1] for row in rows)
    header = ["Region", "Observation", "Error of the fit", *_SCORES]
    return _table(header[:width], [row[:width] for row in rows])


def estimates(fit: FitRecord) -> Table | None:
    header, *rows = tables.unknown_rows(fit, every=True)
    return _table(["Unknown", *header[1:]], rows)


def method(fit: FitRecord) -> Table:
    facts = {
        "Space": space_in_words(fit.study.domain),
        "Time": f"{amount(fit.details.method['steps'])} steps",
        "Search": f"{fit.details.method['iterations']:,} iterations",
        **fit_facts(fit),
        "Left out": "No interval covers the error of the model or of the mesh",
    }
    return Table([], [list(pair) for pair in facts.items()])
