"""Each fitted series with its forecast, in the order in which to show them."""

from dataclasses import dataclass

import numpy as np

from femepi._base.arrays import Floats
from femepi._fitting.outlook import Forecast
from femepi._fitting.record import Curve, FitRecord


@dataclass(frozen=True)
class Series:
    curve: Curve
    forecast: Forecast | None

    @property
    def size(self) -> float:
        return float(np.abs(self.curve.observed).sum())

    @property
    def misfit(self) -> float | None:
        """The fit's absolute error, as a share of what was observed."""
        missed = float(np.abs(self.curve.fitted - self.curve.observed).sum())
        return missed / self.size if self.size else None

    @property
    def bias(self) -> float | None:
        """By what share the forecast exceeded what followed, if anything did."""
        if (ahead := self.forecast) is None or not (seen := np.nansum(ahead.observed)) > 0:
            return None
        return float(ahead.median[np.isfinite(ahead.observed)].sum() / seen - 1)

    @property
    def low(self) -> Floats:
        """The band's lower edge, which for what cannot be negative stops at zero."""
        return np.maximum(self.curve.low, 0) if self.curve.fitted.min() >= 0 else self.curve.low


def observed_series(fit: FitRecord) -> list[Series]:
    ahead = {one.label: one for one in fit.details.forecasts if not one.summed}
    return [Series(curve, ahead.get(curve.label)) for curve in fit.details.curves]


def summed_series(fit: FitRecord) -> list[Series]:
    """The total of each observation that is by region."""
    ahead = {one.source: one for one in fit.details.forecasts if one.summed}
    return [Series(curve, ahead.get(curve.source)) for curve in fit.details.totals]


def whole_series(fit: FitRecord) -> list[Series]:
    return summed_series(fit) + [one for one in observed_series(fit) if not one.curve.regions]


def series_by_place(fit: FitRecord) -> dict[tuple[str, ...], list[Series]]:
    """From the place with the largest share of what was observed down."""
    regional = [one for one in observed_series(fit) if one.curve.regions]
    sizes: dict[str, float] = {}
    places: dict[tuple[str, ...], list[Series]] = {}
    for one in regional:
        sizes[one.curve.source] = sizes.get(one.curve.source, 0) + one.size
        places.setdefault(one.curve.regions, []).append(one)

    def share(item: tuple[tuple[str, ...], list[Series]]) -> float:
        return sum(one.size / (sizes[one.curve.source] or 1) for one in item[1])

    return dict(sorted(places.items(), key=share, reverse=True))
