"""What a fit says of the time past its data, and of rates that change, as plain values."""

from dataclasses import dataclass

import numpy as np

from femepi._base.arrays import Floats

# The 23 levels of the forecast hubs.
LEVELS: Floats = np.array([0.01, 0.025, *(np.arange(1, 20) / 20), 0.975, 0.99])


@dataclass(frozen=True, eq=False)
class Forecast:
    """What one series will be observed to be, at `times` after the last that was fitted.

    Attributes:
        source: Its name in `fit.observe`.
        regions: Those that it adds up; none for the whole domain.
        summed: Whether it is the total of the source's series by region, and no series of the data.
        quantiles: By level of `LEVELS`, and then by time.
        observed: What the table goes on to say, or NaN. Nothing else here depends on it.
        past_times, past: The observations that were fitted.
        periodic: Whether each time is the midnight that closes a named week or month.
    """

    label: str
    source: str
    regions: tuple[str, ...]
    summed: bool
    times: Floats
    quantiles: Floats
    observed: Floats
    past_times: Floats
    past: Floats
    periodic: bool = False

    @property
    def median(self) -> Floats:
        return self.quantiles[len(LEVELS) // 2]


@dataclass(frozen=True, eq=False)
class Trial:
    """One date of a backtest: the forecasts of a fit to the data up to `origin`."""

    origin: float
    forecasts: tuple[Forecast, ...]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Rate:
    """An estimate by period, region or group, with its 95% interval.

    The arrays are (periods, regions, groups), with one entry along an axis that is empty. Each
    period lasts from its entry in `times` until the next.
    """

    name: str
    times: Floats
    regions: tuple[str, ...]
    groups: tuple[str, ...]
    values: Floats
    low: Floats
    high: Floats
