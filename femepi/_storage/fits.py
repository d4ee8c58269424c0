"""A fit on disk, from which it is loaded whole, and its summary."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path

from femepi._base.checks import Unchecked
from femepi._files.archive import opened, package_versions, write_archive
from femepi._files.publishing import Draft
from femepi._files.writing import relative_path
from femepi._fitting.forecasts.hub import stamp
from femepi._fitting.forecasts.scores import mean_scores, scores_by_source
from femepi._fitting.outlook import Forecast, Rate, Trial
from femepi._fitting.record import COLUMNS, Curve, Details, Estimated, FitRecord, estimate_rows
from femepi._storage import summary as run_summary
from femepi._storage.resolved import from_resolved, to_resolved
from femepi._storage.results import tupled

FORMAT = 2  # of the saved fit
_LISTED = {
    "unknowns": Estimated,
    "curves": Curve,
    "totals": Curve,
    "rates": Rate,
    "forecasts": Forecast,
}


def fit_summary(fit: FitRecord) -> dict[str, object]:
    rows = {name: dict(zip(COLUMNS, rest, strict=True)) for name, *rest in estimate_rows(fit)}
    content: dict[str, object] = {
        "loss": fit.loss,
        "estimates": fit.estimates,
        "unidentified": fit.unidentified,
        "intervals": {name: [row["low"], row["high"]] for name, row in rows.items()},
        **{key: {name: row[key] for name, row in rows.items()} for key in ("mean", "sd")},
        "on_bound": fit.on_bound,
        "refits": fit.refits,
        "failed": fit.failed,
        "r0_interval": fit.r0_interval and list(fit.r0_interval),
        "dispersion": fit.dispersion,
        "starts": list(fit.starts),
        **fit.details.method,
        "notes": list(fit.notes),
    }
    if scores := scores_by_source(fit.details.forecasts, fit.study):
        content["forecast"] = {name: asdict(one) for name, one in scores.items()}
    if fit.details.backtest:
        content["backtest"] = _backtest(fit)
    return {
        "format": run_summary.FORMAT,
        "title": fit.study.title,
        **run_summary.describe_domain(fit.study.domain),
        **({} if fit.r0 is None else {"r0": fit.r0}),
        "fit": content,
    }


def _backtest(fit: FitRecord) -> dict[str, object]:
    trials = fit.details.backtest
    scores = [scores_by_source(one.forecasts, fit.study) for one in trials]
    dates = [
        {
            "origin_date": stamp(fit.study.start, trial.origin, trial.forecasts),
            "forecast": {name: asdict(one) for name, one in found.items()},
            "notes": list(trial.notes),
        }
        for trial, found in zip(trials, scores, strict=True)
    ]
    return {"dates": dates, "mean": {k: asdict(one) for k, one in mean_scores(scores).items()}}


def store_fit(fit: FitRecord, draft: Draft) -> None:
    content = vars(fit) | vars(fit.details)
    del content["details"]
    content |= {
        "versions": package_versions(),
        "study": to_resolved(fit.study),
        **{key: [vars(one) for one in content[key]] for key in _LISTED},
        "backtest": [
            vars(trial) | {"forecasts": [vars(one) for one in trial.forecasts]}
            for trial in fit.details.backtest
        ],
        "file": _portable(fit.details.file, draft.data.parent),
    }
    write_archive(draft.data / "fit.json", content, FORMAT)


def load_fit(folder: Path) -> FitRecord:
    with opened(folder, "fit", FORMAT, made_by="femepi fit", verb="fit") as (content, folder):
        content["study"] = from_resolved(content["study"], folder)
        content = tupled(content) | {"file": _anchored(content["file"], folder)}
        for key in _LISTED.keys() & content.keys():
            content[key] = tuple(_LISTED[key](**one) for one in content[key])
        content["backtest"] = tuple(_trial(**one) for one in content.get("backtest", ()))
        kept = content.keys() & {item.name for item in fields(Details)}
        content["details"] = Details(**{name: content[name] for name in kept})
        return FitRecord(**{item.name: content[item.name] for item in fields(FitRecord)})


def _trial(origin: float, forecasts: Unchecked, notes: tuple[str, ...]) -> Trial:
    return Trial(origin, tuple(Forecast(**one) for one in forecasts), notes)


def _portable(value: object, folder: Path) -> object:
    """A study's tables with their files named from `folder`, so that a project can be moved."""
    match value:
        case {"path": str(path), **others} if not others and Path(path).is_absolute():
            return {"$file": relative_path(path, folder)}
        case Mapping():
            return {key: _portable(item, folder) for key, item in value.items()}
        case list() | tuple():
            return [_portable(item, folder) for item in value]
    return value


def _anchored(value: object, folder: Path) -> object:
    """The inverse of `_portable`. The absolute paths of older fits pass through."""
    match value:
        case {"$file": str(path)}:
            return {"path": str((folder / path).resolve())}
        case dict():
            return {key: _anchored(item, folder) for key, item in value.items()}
        case list():
            return [_anchored(item, folder) for item in value]
    return value
