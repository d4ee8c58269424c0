"""A fit as a few lines of text."""

from femepi._fitting.forecasts.hub import stamp
from femepi._fitting.record import FitRecord, has_draws
from femepi._simulation.records.digits import amount
from femepi._views.fits import tables
from femepi._views.headlines import aligned

_LOSSES = {
    "squares": "Sum of squares",
    "weighted": "Weighted sum of squares",
    "poisson": "Negative log-likelihood (Poisson)",
    "negative-binomial": "Negative log-likelihood (negative binomial)",
}


def fit_headlines(fit: FitRecord) -> str:
    parts = [
        [fit.study.title],
        _remarked(tables.unknown_rows(fit)),
        _remarked(tables.family_rows(fit)),
        [f"{label}: {text}" for label, text in fit_facts(fit).items()],
        _forecast(fit),
        _backtest(fit),
    ]
    return "\n\n".join("\n".join(lines) for lines in parts if lines).strip("\n")


def fit_facts(fit: FitRecord) -> dict[str, str]:
    method = fit.details.method
    loss = f"{fit.loss:.7g}, over {method['observations']:,} observations"
    facts = {_LOSSES[method["loss_function"]]: loss}
    own = {one.dispersion for one in fit.details.curves if one.dispersion is not None}
    if len(own) > 1:
        facts["Dispersion"] = f"{amount(min(own))} to {amount(max(own))}, by series"
    elif fit.dispersion is not None:
        facts["Dispersion"] = amount(fit.dispersion)
    if fit.r0 is not None:
        ends = " to ".join(map(amount, fit.r0_interval or ()))
        facts["R0"] = amount(fit.r0) + (f" (95% interval {ends})" if ends else "")
    if len(fit.starts) > 1:
        failed = fit.starts.count(None)
        best = sum(v is not None and v - fit.loss <= 1e-4 * abs(fit.loss) for v in fit.starts)
        facts["Starts"] = f"{best} of {len(fit.starts)} reached this loss, {failed} failed"
    facts["Intervals"] = method["interval_method"]
    if has_draws(fit):
        facts["Intervals"] += f" approximation, {fit.refits:,} draws"
    elif fit.refits + fit.failed:
        facts["Intervals"] += f", {fit.refits:,} refits kept, {fit.failed:,} failed"
    if tables.families(fit):
        facts["Unknowns"] = f"{len(fit.details.unknowns):,}, each listed in estimates.csv"
    return facts


def forecast_span(fit: FitRecord) -> str:
    """From the last time fitted to the last one forecast; empty if there is no forecast."""
    forecasts, start = fit.details.forecasts, fit.study.start
    last = max((float(time) for one in forecasts for time in one.times[-1:]), default=None)
    if last is None or fit.details.origin is None:
        return ""
    ends = (stamp(start, time, forecasts) for time in (fit.details.origin, last))
    return "from {} to {}".format(*(end if start else f"t = {end:g}" for end in ends))


def _remarked(rows: list[list[str]]) -> list[str]:
    """A table whose last column stands to the left; nothing if it has only its header."""
    if len(rows) < 2:
        return []
    table = aligned([row[:-1] for row in rows])
    return [f"{a:{len(table[0])}}   {row[-1]}".rstrip() for a, row in zip(table, rows, strict=True)]


def _forecast(fit: FitRecord) -> list[str]:
    if not (span := forecast_span(fit)):
        return []
    if not (rows := tables.score_rows(fit)):
        return [f"Forecast {span}, in forecast.csv"]
    heading = f"Forecast {span}, against what followed and beside two simple forecasts"
    return [heading, *aligned([["", *tables.SCORE_HEADINGS], *rows])]


def _backtest(fit: FitRecord) -> list[str]:
    if not (rows := tables.backtest_rows(fit)):
        return []
    lines = ["Backtest", *aligned([["", "fitted to", *tables.SCORE_HEADINGS], *rows])]
    if noted := sum(bool(one.notes) for one in fit.details.backtest):
        lines.append(f"Warnings at {noted} of these dates are in summary.json, under fit.backtest.")
    return lines
