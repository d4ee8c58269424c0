"""A fit's estimates and scores as rows, for text, pages and files."""

from dataclasses import asdict

import numpy as np

from femepi._fitting.forecasts.hub import stamp
from femepi._fitting.forecasts.scores import Scores, mean_scores, scores_by_source
from femepi._fitting.record import Estimated, FitRecord, estimate_rows
from femepi._fitting.unknowns import name_of
from femepi._simulation.records.digits import amount

SCORE_HEADINGS = ["error", "last value", "trend", "in 95% band", "WIS"]
_MOST_LISTED = 24  # unknowns; past this, those of one parameter are summed up
_SMALL_FAMILY = 3


def families(fit: FitRecord) -> dict[str, list[Estimated]]:
    """The unknowns that are too many to list, by the value that they belong to."""
    found: dict[str, list[Estimated]] = {}
    for one in fit.details.unknowns if len(fit.details.unknowns) > _MOST_LISTED else ():
        found.setdefault(name_of(one.address[:2]), []).append(one)
    return {name: members for name, members in found.items() if len(members) > _SMALL_FAMILY}


def family_rows(fit: FitRecord) -> list[list[str]]:
    """With a header. The last column holds remarks."""
    rows = [["", "values", "least", "median", "greatest", ""]]
    for name, members in families(fit).items():
        spread = np.quantile([one.value for one in members], [0, 0.5, 1])
        counts = {
            "not identified": sum(not one.identified for one in members),
            "on a bound": sum(bool(one.on_bound) for one in members),
        }
        remark = ", ".join(f"{count:,} {words}" for words, count in counts.items() if count)
        rows.append([name, f"{len(members):,}", *map(amount, spread), remark])
    return rows


def unknown_rows(fit: FitRecord, *, every: bool = False) -> list[list[str]]:
    """Likewise for those in no family, or for every one."""
    summed_up = set() if every else {u.name for each in families(fit).values() for u in each}
    rows = [["", "estimate", "mean", "sd", "95% from", "to", ""]]
    for name, *numbers, identified, bound in estimate_rows(fit):
        if name not in summed_up:
            flags = ["not identified"] * (not identified) + [f"on its {bound} bound"] * bool(bound)
            cells = ("" if value is None else amount(value) for value in numbers)
            rows.append([name, *cells, ", ".join(flags)])
    return rows if fit.refits else [row[:2] + row[3:] for row in rows]


def percent(share: float | None) -> str:
    if share is None:
        return ""
    return f"{share:.1%}" if share < 10 else f"{share:,.0%}" if share < 1e4 else f"{share:.0e}"


def score_cells(scores: Scores) -> list[str]:
    shares = (scores.wape, scores.persistence_wape, scores.trend_wape, scores.coverage)
    return [*map(percent, shares), amount(float(f"{scores.wis:.3g}"))]


def score_rows(fit: FitRecord) -> list[list[str]]:
    scores = scores_by_source(fit.details.forecasts, fit.study)
    return [[name, *score_cells(one)] for name, one in scores.items()]


def backtest_scores(fit: FitRecord) -> dict[str | float, dict[str, Scores]]:
    """By the date of the last row fitted, and then by observation."""
    return {
        stamp(fit.study.start, one.origin, one.forecasts): scores_by_source(
            one.forecasts, fit.study
        )
        for one in fit.details.backtest
    }


def backtest_records(fit: FitRecord) -> list[dict[str, object]]:
    return [
        {"origin_date": date, "target": name, **asdict(one)}
        for date, scores in backtest_scores(fit).items()
        for name, one in scores.items()
    ]


def backtest_rows(fit: FitRecord) -> list[list[str]]:
    """Each observation's dates, and then its mean."""
    dates, rows = backtest_scores(fit), []
    for name, mean in mean_scores(list(dates.values())).items():
        own = {str(date): scores[name] for date, scores in dates.items() if name in scores}
        own |= {"mean": mean} if len(own) > 1 else {}
        rows += [[name, date, *score_cells(one)] for date, one in own.items()]
    return rows
