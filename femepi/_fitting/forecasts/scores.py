"""How well forecasts met what followed, beside two forecasts that need no model."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._fitting.outlook import LEVELS, Forecast
from femepi._fitting.record import FitRecord
from femepi._simulation.setup import Setup

BAND = (1, -2)  # the rows of the quantiles at 2.5% and 97.5%
_MOST_GROWTH = 200.0  # in the logarithm, so that a wild trend is still a number


@dataclass(frozen=True)
class Scores:
    """Pooled over series and times. A share of the sum observed is None unless that is positive."""

    wape: float | None
    persistence_wape: float | None
    trend_wape: float | None
    coverage: float
    wis: float


def week_of(study: Setup) -> float:
    """A week in the study's unit of time; 0, which means one row, if that is no day."""
    unit = (study.time_unit or "day").lower().removesuffix("s")
    return 7.0 if study.start or unit in ("day", "d") else 0.0


def trend(forecast: Forecast, week: float) -> Floats:
    """The last value, growing as it did since a week before. With no ratio to take, it is held."""
    times, values = forecast.past_times, forecast.past
    # The hour of a daily report may change.
    earlier = np.flatnonzero(times[:-1] <= times[-1] - week * 13 / 14)
    first = earlier[-1] if len(earlier) else 0
    if times[first] == times[-1] or min(values[first], values[-1]) <= 0:
        return np.full(len(forecast.times), values[-1])
    rate = np.log(values[-1] / values[first]) / (times[-1] - times[first])
    return values[-1] * np.exp(np.minimum(rate * (forecast.times - times[-1]), _MOST_GROWTH))


def interval_scores(quantiles: Floats, observed: Floats) -> Floats:
    """The weighted interval score of Bracher et al. (2021): twice the mean pinball loss."""
    return 2 * np.mean(((observed <= quantiles) - LEVELS[:, None]) * (quantiles - observed), axis=0)


def scores_of(forecasts: Sequence[Forecast], week: float) -> Scores | None:
    """None if nothing has been observed of them."""
    forecasts = [one for one in forecasts if len(one.past) and np.isfinite(one.observed).any()]
    if not forecasts:
        return None
    rows = np.hstack(
        [
            [one.observed, np.full(len(one.times), one.past[-1]), trend(one, week), *one.quantiles]
            for one in forecasts
        ]
    )
    rows = rows[:, np.isfinite(rows[0])]
    observed, quantiles, total = rows[0], rows[3:], rows[0].sum()

    def wape(predicted: Floats) -> float | None:
        return float(np.abs(predicted - observed).sum() / total) if total > 0 else None

    low, high = quantiles[list(BAND)]
    return Scores(
        wape=wape(quantiles[len(LEVELS) // 2]),
        persistence_wape=wape(rows[1]),
        trend_wape=wape(rows[2]),
        coverage=float(np.mean((low <= observed) & (observed <= high))),
        wis=float(interval_scores(quantiles, observed).mean()),
    )


def scores_by_source(forecasts: Sequence[Forecast], study: Setup) -> dict[str, Scores]:
    """For each entry of `fit.observe`. The totals that a fit adds up itself would count twice."""
    own = [one for one in forecasts if not one.summed]
    found = {
        name: scores_of([one for one in own if one.source == name], week_of(study))
        for name in dict.fromkeys(one.source for one in own)
    }
    return {name: scores for name, scores in found.items() if scores}


def require_backtest(fit: FitRecord) -> None:
    if not any(scores_by_source(one.forecasts, fit.study) for one in fit.details.backtest):
        raise InputError("this fit has no backtest. Fit again with backtest=[DATE, ...].")


def mean_scores(dates: Sequence[Mapping[str, Scores]]) -> dict[str, Scores]:
    """Every date counts alike, whatever the size of the epidemic then."""
    means = {}
    for name in dict.fromkeys(name for scores in dates for name in scores):
        columns = zip(*(astuple(scores[name]) for scores in dates if name in scores), strict=True)
        known = ([value for value in column if value is not None] for column in columns)
        means[name] = Scores(*(sum(v) / len(v) if v else None for v in known))  # type: ignore[arg-type]
    return means
