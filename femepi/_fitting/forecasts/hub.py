"""Forecasts as the hubverse's table of model output."""

import datetime
import math
from collections.abc import Iterator, Sequence

from femepi._fitting.outlook import LEVELS, Forecast, Trial
from femepi._fitting.record import FitRecord

HUB_COLUMNS = (
    "origin_date",
    "target",
    "horizon",
    "location",
    "target_end_date",
    "output_type",
    "output_type_id",
    "value",
)
EVERYWHERE = "all"


def location(regions: Sequence[str]) -> str:
    return " + ".join(regions) or EVERYWHERE


def forecast_rows(
    fit: FitRecord, *, summed: bool = False, backtest: bool = False
) -> list[list[str | float]]:
    """The series of the data or, if `summed`, the totals of those that are by region.

    Horizons are in days. Without dates, they and both date columns are in the model's own time.
    """
    own = Trial(fit.details.origin or 0.0, fit.details.forecasts)
    trials = fit.details.backtest if backtest else [own]
    return [row for one in trials for row in _rows(fit.study.start, one, summed)]


def _rows(start: datetime.date | None, trial: Trial, summed: bool) -> Iterator[list[str | float]]:
    origin, forecasts = trial.origin, trial.forecasts
    levels, made = LEVELS.round(3).tolist(), stamp(start, origin, forecasts)
    for one in forecasts:
        if one.summed != summed:
            continue
        for time, values in zip(one.times.tolist(), one.quantiles.T.tolist(), strict=True):
            horizon = _plain(time - origin)
            if start:
                horizon = _day(time, [one]) - _day(origin, forecasts)
            task = [made, one.source, horizon, location(one.regions), stamp(start, time, [one])]
            yield from ([*task, "quantile", *pair] for pair in zip(levels, values, strict=True))


def stamp(start: datetime.date | None, time: float, of: Sequence[Forecast] = ()) -> str | float:
    """The date on which a time of these forecasts falls, or the time itself."""
    return str(start + datetime.timedelta(_day(time, of))) if start else _plain(time)


def _day(time: float, of: Sequence[Forecast]) -> int:
    """A week or month is dated by its last day, and not by the midnight that closes it."""
    closing = any(one.periodic and time in (*one.past_times[-1:], *one.times) for one in of)
    return math.floor(time + (-1e-6 if closing else 1e-9))


def _plain(time: float) -> float:
    time = round(time, 9)
    return int(time) if time == int(time) else time
