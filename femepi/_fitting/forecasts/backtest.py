"""The same fit and forecast from several earlier dates."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from femepi._base import progress
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, SolverError, collected_warnings, located, warn
from femepi._base.names import shown
from femepi._fitting.batches import Pool
from femepi._fitting.cases import read_cases
from femepi._fitting.outlook import Trial
from femepi._fitting.procedure import fit_study
from femepi._fitting.record import FitRecord
from femepi._fitting.spec import read_spec
from femepi._simulation.setup import Setup

MOST_DATES = 1000


def fit_and_backtest(
    study: Setup, dates: Unchecked, bootstrap: int, seed: int, pool: Pool, resume: Path | None
) -> FitRecord:
    """`fit_study` with these options, and then once more with `fit.to` at each of the dates."""
    ends = _last_times(study, dates)
    began = time.perf_counter()
    fit = fit_study(study, bootstrap=bootstrap, seed=seed, pool=pool, resume=resume)
    if not ends:
        return fit
    # Each date starts from the study's own values: the estimates know what came later.
    job = partial(_fit_up_to, study, bootstrap, seed)
    own = fit.details.origin
    others = [date for end, date in ends.items() if end != own]
    outcomes = pool.map(job, others, time.perf_counter() - began, "backtest") if others else []
    trials = [one for one in outcomes if isinstance(one, Trial)]
    trials += [_trial(fit)] if own in ends else []
    notes = [
        f"the backtest leaves out {date}, where the fit failed: {one}"
        for date, one in zip(others, outcomes, strict=True)
        if isinstance(one, SolverError)
    ]
    for note in notes:
        warn(note)
    details = replace(fit.details, backtest=tuple(sorted(trials, key=lambda one: one.origin)))
    return replace(fit, details=details, notes=(*fit.notes, *notes))


def _last_times(study: Setup, dates: Unchecked) -> dict[float, object]:
    """The dates by the last time that each would fit. A wrong one is met before any long work."""
    if dates is None:
        return {}
    single = isinstance(dates, str | Mapping) or not isinstance(dates, Iterable)
    if not (dates := [dates] if single else list(dates)):
        return {}
    if len(dates) > MOST_DATES:
        raise InputError(f"a backtest may have {MOST_DATES:,} dates, not {len(dates):,}.")
    read_spec(study.fitting, study.model)
    if not (study.fitting or {}).get("forecast"):
        raise InputError("a backtest needs fit.forecast. Add it, as in forecast = 14.")
    ends = {}
    with collected_warnings(), progress.show_progress(False):
        last = _last_time(_up_to(study, None))
        for date in dates:
            with located(f"the backtest at {shown(date) if isinstance(date, str) else date}"):
                if (end := _last_time(_up_to(study, date))) >= last:
                    raise InputError("the table has no later rows to score. Give an earlier date.")
            ends[end] = date
    return ends


def _up_to(study: Setup, date: object) -> Setup:
    return study.replace(fitting={**(study.fitting or {}), "to": date})


def _last_time(study: Setup) -> float:
    return float(read_cases(read_spec(study.fitting, study.model), study)[0].origin or 0)


def _trial(fit: FitRecord) -> Trial:
    assert fit.details.origin is not None
    return Trial(fit.details.origin, fit.details.forecasts, fit.notes)


def _fit_up_to(study: Setup, bootstrap: int, seed: int, date: object) -> Trial:
    # What concerns the study has been said once, and the trial keeps the fit's own notes.
    with collected_warnings():
        study = _up_to(study, date)
        try:
            return _trial(fit_study(study, bootstrap=bootstrap, seed=seed, pool=Pool(1)))
        except InputError as error:
            raise SolverError(str(error)) from None
