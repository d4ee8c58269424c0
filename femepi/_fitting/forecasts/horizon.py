"""The rows that a series would have past the end of a fit."""

import datetime as dt
import math
from dataclasses import replace

import numpy as np

from femepi._base.arrays import Floats
from femepi._fitting.numerics.observations import Observed

_MONTH = 30.44  # days
_MOST_ROWS = 4000
_SAME_ROW = 0.45  # of the spacing: a report may come at another hour than the last did


def continued(
    past: Observed, later: Observed | None, origin: float, horizon: float, start: dt.date | None
) -> Observed:
    """Rows like those of `past`, after `origin`. Their values are those of `later`, or NaN.

    A total has a row a day, or more if the data do. A count keeps its periods.
    """
    last, end = past.times[-1], origin + horizon
    gap = _usual(np.diff(past.times)) if len(past.times) > 1 else 1.0
    since, running = None, past.since is not None and past.running
    if past.since is None or (running and not past.periodic):
        step = max(min(gap, 1.0), horizon / _MOST_ROWS)
        times = origin + step * np.arange(1, horizon / step + 1e-6)
    else:
        length = gap if running else _usual(past.times - past.since)
        step = max(min(gap, length) if len(past.times) > 1 else length, (end - last) / _MOST_ROWS)
        times = last + step * np.arange(1, (end - last) / step + 1e-6 + 0.25 / max(step, 1))
        since = times - length
        if start and past.periodic and length > 27:
            first, months = np.datetime64(start + dt.timedelta(last), "M"), round(length / _MONTH)
            edges = first + months * np.arange(math.ceil((end - last) / length) + 2)
            days = (edges.astype("M8[D]") - np.datetime64(start)).astype(float)
            since, times = days[:-1][days[1:] <= end], days[1:][days[1:] <= end]
        since, times = (own[times > origin + _SAME_ROW * min(step, 1)] for own in (since, times))
    since = np.zeros(len(times)) if running else since
    values = np.full(len(times), np.nan)
    if later is not None and len(later.times):
        nearest = np.abs(later.times - times[:, None]).argmin(axis=1)
        apart = np.abs(later.times[nearest] - times)
        if since is not None and later.since is not None:
            apart = np.maximum(apart, np.abs(later.since[nearest] - since))
        values = np.where(apart < _SAME_ROW * min(step, 1), later.values[nearest], np.nan)
    sd = None if past.sd is None else np.full(len(times), past.sd[-1])
    return replace(past, times=times, values=values, since=since, sd=sd)


def _usual(lengths: Floats) -> float:
    """Of the latest few. Hours that vary from day to day do not count."""
    usual = float(np.quantile(lengths[-15:], 0.5, method="lower"))
    return float(round(usual)) if usual > 0.8 and abs(usual - round(usual)) < 0.2 else usual
