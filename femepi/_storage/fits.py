"""A fit on disk, from which it is loaded whole, and its summary."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from femepi._files.archive import opened, package_versions, write_archive
from femepi._files.publishing import Draft
from femepi._fitting.record import COLUMNS, Curve, Details, Estimated, FitRecord, estimate_rows
from femepi._storage import summary as run_summary
from femepi._storage.resolved import from_resolved, to_resolved

FORMAT = 1  # of the saved fit


def fit_summary(fit: FitRecord) -> dict[str, Any]:
    rows = {name: dict(zip(COLUMNS, rest, strict=True)) for name, *rest in estimate_rows(fit)}
    content = {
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
    return {
        "format": run_summary.FORMAT,
        "title": fit.study.title,
        **run_summary.describe_domain(fit.study.domain),
        **({} if fit.r0 is None else {"r0": fit.r0}),
        "fit": content,
    }


def store_fit(fit: FitRecord, draft: Draft) -> None:
    content = vars(fit) | vars(fit.details)
    del content["details"]
    content |= {
        "versions": package_versions(),
        "study": to_resolved(fit.study),
        "unknowns": [asdict(one) for one in fit.details.unknowns],
        "curves": [vars(curve) for curve in fit.details.curves],
    }
    write_archive(draft.data / "fit.json", content, FORMAT)


def load_fit(folder: Path) -> FitRecord:
    with opened(folder, "fit", FORMAT, made_by="femepi fit", verb="fit") as (content, folder):
        content["study"] = from_resolved(content["study"], folder)
        content["unknowns"] = [Estimated(**_tupled(one)) for one in content["unknowns"]]
        content["curves"] = [Curve(**curve) for curve in content["curves"]]
        content = _tupled(content)
        content["details"] = Details(**{item.name: content[item.name] for item in fields(Details)})
        return FitRecord(**{item.name: content[item.name] for item in fields(FitRecord)})


def _tupled(table: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in table.items()}
