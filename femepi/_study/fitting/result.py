"""The result of a fit."""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, warn
from femepi._base.names import shown
from femepi._study.fitting.unknowns import Address, place_in, with_values

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from femepi._results.result import Result
    from femepi._study.fitting.evaluation import Evaluation
    from femepi._study.study import Study

COLUMNS = ("estimate", "mean", "sd", "low", "high", "identified", "on_bound")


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
    """One observed series, its fit, and the fit's 95% band."""

    label: str
    times: Floats
    observed: Floats
    fitted: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What `Study.fit` returns. Print it for the estimates.

    Attributes:
        study: The study with the estimates in place, ready to run.
        loss: The sum of squares, or the negative log-likelihood.
        r0: R0 at the estimates, where it is defined.
        r0_interval: Its 95% interval, from the bootstrap.
        dispersion: The negative binomial's k, in the variance mean + mean²/k.
        failed: How many refits did not converge.
        starts: The loss reached from each start, or None where it failed.
        notes: The warnings about this fit.
    """

    study: "Study"
    loss: float
    r0: float | None
    r0_interval: tuple[float, ...] | None
    dispersion: float | None
    failed: int
    starts: tuple[float | None, ...]
    notes: tuple[str, ...]
    _unknowns: tuple[Estimated, ...]
    _samples: Floats
    _curves: tuple[Curve, ...]
    _method: Mapping[str, Any]
    _file: Mapping[str, Any] | None

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Fit":
        """Read what `save` wrote. It needs neither the study file nor the data."""
        from femepi._study.fitting.store import load_fit

        return load_fit(Path(folder))

    @property
    def estimates(self) -> dict[str, float]:
        return {one.name: one.value for one in self._unknowns}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """95% intervals. That of an unidentified unknown is its bounds."""
        return {one.name: one.interval for one in self._unknowns}

    @property
    def unidentified(self) -> list[str]:
        return [one.name for one in self._unknowns if not one.identified]

    @property
    def on_bound(self) -> dict[str, str]:
        """For each estimate that sits on a bound, which one: lower or upper."""
        return {one.name: one.on_bound for one in self._unknowns if one.on_bound}

    @property
    def refits(self) -> int:
        """How many refits the bootstrap kept."""
        return len(self._samples)

    def table(self) -> "pd.DataFrame":
        """For each unknown: estimate, mean, sd, low, high, identified and on_bound."""
        import pandas as pd

        frame = pd.DataFrame(self._rows(), columns=["name", *COLUMNS]).set_index("name")
        return frame.astype(dict.fromkeys(COLUMNS[:5], float))

    def samples(self) -> "pd.DataFrame":
        """The estimates of each refit."""
        import pandas as pd

        return pd.DataFrame(self._samples.copy(), columns=list(self.estimates))

    def curves(self) -> "pd.DataFrame":
        """A row for each observation: series, time, observed, fitted, low and high."""
        import pandas as pd

        names = {"label": "series", "times": "time"}
        frames = [pd.DataFrame(vars(curve)) for curve in self._curves]
        return pd.concat(frames, ignore_index=True).rename(columns=names)

    def apply(self, study: "Study", *, keep: Collection[str] = ()) -> "Study":
        """Another study with the estimates in place, but for the dotted keys in `keep`."""
        return with_values(study, self._values(self._places(study, keep)))

    def evaluate(
        self,
        result: "Result",
        *,
        samples: int = 200,
        workers: int | None = None,
        executor: Any = None,
    ) -> "Evaluation":
        """The infections that a result's plan averts under each of the first `samples` refits."""
        from femepi._study.fitting.batches import Pool
        from femepi._study.fitting.evaluation import evaluate

        return evaluate(self, result, samples, Pool(workers, executor))

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        from femepi._study.fitting.store import summary

        return summary(self)

    def plot(self) -> "Figure":
        """The data, the fitted curves and their 95% bands."""
        from femepi._study.fitting.figures import curves

        return curves(self)

    def plot_distributions(self) -> "Figure":
        """A histogram of each unknown over the refits."""
        from femepi._study.fitting.figures import distributions

        self._require_refits()
        return distributions(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the summary, tables, figures, a study file with the estimates, and the fit."""
        from femepi._study.fitting.store import save_fit

        save_fit(self, Path(folder))

    def __str__(self) -> str:
        from femepi._study.fitting.headlines import headlines

        return headlines(self)

    def __repr__(self) -> str:
        return f"<Fit of {', '.join(self.estimates)}: loss {self.loss:.7g}, {self.refits} refits>"

    def _rows(self) -> list[list[Any]]:
        """Name and `COLUMNS`, with None for what is not known or not finite."""
        means = (
            self._samples.mean(axis=0).tolist() if self.refits else [math.nan] * len(self._unknowns)
        )
        return [
            [
                one.name,
                *(
                    v if math.isfinite(v) else None
                    for v in (one.value, mean, one.sd, *one.interval)
                ),
                *(one.identified, one.on_bound),
            ]
            for one, mean in zip(self._unknowns, means, strict=True)
        ]

    def _require_refits(self) -> None:
        if self.refits < 2:
            raise InputError("this fit has no bootstrap sample. Fit again with bootstrap=200.")

    def _places(self, study: "Study", keep: Collection[str] = ()) -> dict[int, Address]:
        """Where each estimate that this study can take belongs in it."""
        from femepi._study.study import Study
        from femepi._study.tables import split_key

        if not isinstance(study, Study):
            raise InputError(f"a fit applies to a femepi.Study, not to {shown(study)}.")
        spatial = self.study.domain is not None
        places = [place_in(study, one.address, spatial=spatial) for one in self._unknowns]
        missing = [one.name for one, at in zip(self._unknowns, places, strict=True) if at is None]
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

    def _values(self, places: Mapping[int, Address]) -> dict[Address, float]:
        return {at: self._unknowns[k].value for k, at in places.items()}
