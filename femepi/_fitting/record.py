"""The result of a fit."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked, split_key
from femepi._base.errors import InputError, warn
from femepi._base.names import shown
from femepi._fitting.blocks import Address
from femepi._fitting.outlook import Forecast, Rate, Trial
from femepi._fitting.unknowns import place_in
from femepi._simulation.setup import Setup

COLUMNS = ("estimate", "mean", "sd", "low", "high", "identified", "on_bound")
_Known = float | None
EstimateRow = tuple[str, _Known, _Known, _Known, _Known, _Known, bool, str | None]


def interval(samples: Floats) -> Floats:
    """The central 95% of each column. The k-th of n values stands at k / (n + 1)."""
    return np.quantile(samples, [0.025, 0.975], axis=0, method="weibull")


@dataclass(frozen=True)
class Estimated:
    name: str
    address: Address
    value: float
    bounds: tuple[float, float]
    sd: float
    interval: tuple[float, float]
    identified: bool

    @property
    def on_bound(self) -> str | None:
        return dict(zip(self.bounds, ("lower", "upper"), strict=True)).get(self.value)


@dataclass(frozen=True, eq=False)
class Curve:
    """One observed series, its fit, and the 95% band.

    `source` is its name in `fit.observe`, and `regions` are those that it adds up, if not all.
    """

    label: str
    times: Floats
    observed: Floats
    fitted: Floats
    low: Floats
    high: Floats
    source: str = ""
    regions: tuple[str, ...] = ()
    dispersion: float | None = None


class Method(TypedDict):
    """How the fit was made, as `summary.json` says it."""

    loss_function: str
    interval_method: str
    bands: NotRequired[str]  # older fits lack it
    seed: int
    observations: int
    iterations: int
    steps: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Details:
    unknowns: tuple[Estimated, ...]
    samples: Floats
    curves: tuple[Curve, ...]
    method: Method
    file: Mapping[str, Unchecked] | None = None  # the tables of `fitted.toml`
    totals: tuple[Curve, ...] = ()  # of each source whose series are by region
    rates: tuple[Rate, ...] = ()
    origin: float | None = None  # the last time that was fitted, from which horizons count
    forecasts: tuple[Forecast, ...] = ()
    backtest: tuple[Trial, ...] = ()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitRecord:
    """What a fit found. `Fit` describes the fields."""

    study: Setup
    loss: float
    r0: float | None
    r0_interval: tuple[float, ...] | None
    dispersion: float | None
    failed: int
    starts: tuple[float | None, ...]
    notes: tuple[str, ...]
    details: Details

    @property
    def estimates(self) -> dict[str, float]:
        return {one.name: one.value for one in self.details.unknowns}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """95% intervals. That of an unidentified unknown is its bounds."""
        return {one.name: one.interval for one in self.details.unknowns}

    @property
    def unidentified(self) -> list[str]:
        return [one.name for one in self.details.unknowns if not one.identified]

    @property
    def on_bound(self) -> dict[str, str]:
        """For each estimate that sits on a bound, which one: lower or upper."""
        return {one.name: one.on_bound for one in self.details.unknowns if one.on_bound}

    @property
    def refits(self) -> int:
        """How many refits the bootstrap kept."""
        return len(self.details.samples)


def estimate_rows(fit: FitRecord) -> list[EstimateRow]:
    """Name and `COLUMNS`, with None for what is not known or not finite."""
    unknowns, rows = fit.details.unknowns, []
    means = fit.details.samples.mean(axis=0).tolist() if fit.refits else [math.nan] * len(unknowns)
    for one, found in zip(unknowns, means, strict=True):
        numbers = (one.value, found, one.sd, *one.interval)
        value, mean, sd, low, high = (v if math.isfinite(v) else None for v in numbers)
        rows.append((one.name, value, mean, sd, low, high, one.identified, one.on_bound))
    return rows


def has_draws(fit: FitRecord) -> bool:
    """Whether the sample comes from the Laplace approximation, and not from refits."""
    return fit.details.method["interval_method"] == "Laplace"


def warn_of_unvaried(fit: FitRecord, places: Collection[int], subject: str) -> None:
    """Refits leave an unknown that the data do not fix where it began. Draws vary it."""
    unknowns = [fit.details.unknowns[k] for k in places]
    if not has_draws(fit) and (names := [one.name for one in unknowns if not one.identified]):
        warn(f"{subject} out doubt about {', '.join(names)}, which the data do not fix.")


def require_refits(fit: FitRecord) -> None:
    if fit.refits < 2:
        raise InputError("this fit has no bootstrap sample. Fit again with bootstrap=200.")


def places_in(fit: FitRecord, study: Setup, keep: Collection[str] = ()) -> dict[int, Address]:
    """Where each estimate that this study can take belongs in it."""
    if not isinstance(study, Setup):
        raise InputError(f"a fit applies to a femepi.Study, not to {shown(study)}.")
    spatial = fit.study.domain is not None
    places = [place_in(study, one.address, spatial=spatial) for one in fit.details.unknowns]
    missing = [one.name for one, at in zip(fit.details.unknowns, places, strict=True) if at is None]
    if len(missing) == len(places):
        raise InputError(f"the study has none of {', '.join(missing)}. Is it the same model?")
    if missing:
        warn(f"the study has no place for {', '.join(missing)}, so those estimates are unused.")
    keys = [tuple(split_key(key)) for key in ([keep] if isinstance(keep, str) else keep)]
    return {
        k: at
        for k, at in enumerate(places)
        if at and not any(at[: len(key)] == key[: len(at)] for key in keys)
    }
