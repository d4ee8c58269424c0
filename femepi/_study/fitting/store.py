"""Saving a fit with the files that go with it, and loading it whole."""

import datetime
from collections.abc import Iterator
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from femepi._base.archive import opened, package_versions, write_archive
from femepi._base.publishing import publishing
from femepi._base.writing import write_csv, write_json
from femepi._results import summary as run_summary
from femepi._study.fitting.result import COLUMNS, Curve, Estimated, Fit
from femepi._study.resolved import from_resolved, to_resolved
from femepi._study.study_text import write_tables

FORMAT = 1  # of the saved fit
_HEADING = "# The study with its fitted values in place. Run it with: femepi run fitted.toml\n\n"


def summary(fit: Fit) -> dict[str, Any]:
    rows = {name: dict(zip(COLUMNS, rest, strict=True)) for name, *rest in fit._rows()}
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
        **fit._method,
        "notes": list(fit.notes),
    }
    return {
        "format": run_summary.FORMAT,
        "title": fit.study.title,
        **run_summary.describe_domain(fit.study.domain),
        **({} if fit.r0 is None else {"r0": fit.r0}),
        "fit": content,
    }


def save_fit(fit: Fit, folder: Path) -> None:
    from femepi._results.drawing.style import save_figure

    with publishing(folder, "fit") as draft:
        content = {item.name.lstrip("_"): getattr(fit, item.name) for item in fields(fit)}
        content |= {
            "versions": package_versions(),
            "study": to_resolved(fit.study),
            "unknowns": [asdict(one) for one in fit._unknowns],
            "curves": [vars(curve) for curve in fit._curves],
        }
        write_archive(draft.data / "fit.json", content, FORMAT)
        write_csv(draft.top / "estimates.csv", ["name", *COLUMNS], fit._rows())
        dated = ["date"] if fit.study.start else []
        header = ["series", "time", *dated, "observed", "fitted", "low", "high"]
        write_csv(draft.top / "curves.csv", header, _curve_rows(fit))
        save_figure(fit.plot(), draft.top / "fit.png")
        if fit.refits > 1:
            write_csv(draft.top / "samples.csv", list(fit.estimates), fit._samples.tolist())
            save_figure(fit.plot_distributions(), draft.top / "distributions.png")
        if fit._file is not None:
            write_tables(fit._file, draft.top / "fitted.toml", folder, _HEADING)
        write_json(draft.top / "summary.json", summary(fit))


def load_fit(folder: Path) -> Fit:
    with opened(folder, "fit", FORMAT, made_by="femepi fit", verb="fit") as (content, folder):
        content["study"] = from_resolved(content["study"], folder)
        content["unknowns"] = [Estimated(**_tupled(one)) for one in content["unknowns"]]
        content["curves"] = [Curve(**curve) for curve in content["curves"]]
        return Fit(**_tupled({item.name: content[item.name.lstrip("_")] for item in fields(Fit)}))


def _tupled(table: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in table.items()}


def _curve_rows(fit: Fit) -> Iterator[list[Any]]:
    start = fit.study.start
    for curve in fit._curves:
        columns = (curve.times, curve.observed, curve.fitted, curve.low, curve.high)
        for time, *values in zip(*(column.tolist() for column in columns), strict=True):
            date = [(start + datetime.timedelta(days=time)).isoformat()] if start else []
            yield [curve.label, time, *date, *values]
