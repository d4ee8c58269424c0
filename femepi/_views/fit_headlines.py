"""A fit as a few lines of text."""

from femepi._fitting.record import FitRecord, estimate_rows
from femepi._simulation.records.digits import amount
from femepi._views.headlines import aligned

_LOSSES = {
    "squares": "Sum of squares",
    "weighted": "Weighted sum of squares",
    "poisson": "Negative log-likelihood (Poisson)",
    "negative-binomial": "Negative log-likelihood (negative binomial)",
}


def fit_headlines(fit: FitRecord) -> str:
    rows, remarks = [["", "estimate", "mean", "sd", "95% from", "to"]], [""]
    for name, *numbers, identified, bound in estimate_rows(fit):
        rows.append([name, *("" if value is None else amount(value) for value in numbers)])
        flags = ["not identified"] * (not identified) + [f"on its {bound} bound"] * bool(bound)
        remarks.append(", ".join(flags))
    if not fit.refits:
        rows = [row[:2] + row[3:] for row in rows]
    table = aligned(rows)
    table = [f"{a:{len(table[0])}}   {b}".rstrip() for a, b in zip(table, remarks, strict=True)]
    method = fit.details.method
    lines = [
        f"{_LOSSES[method['loss_function']]}: {fit.loss:.7g}, over {method['observations']:,} "
        "observations"
    ]
    if fit.dispersion is not None:
        lines.append(f"Dispersion: {amount(fit.dispersion)}")
    if fit.r0 is not None:
        ends = " to ".join(map(amount, fit.r0_interval or ()))
        lines.append(f"R0: {amount(fit.r0)}" + (f" (95% interval {ends})" if ends else ""))
    if len(fit.starts) > 1:
        failed = fit.starts.count(None)
        best = sum(v is not None and v - fit.loss <= 1e-4 * abs(fit.loss) for v in fit.starts)
        lines.append(f"Starts: {best} of {len(fit.starts)} reached this loss, {failed} failed")
    counted = f", {fit.refits:,} refits kept, {fit.failed:,} failed" * bool(fit.refits + fit.failed)
    lines.append(f"Intervals: {method['interval_method']}{counted}")
    return "\n".join([fit.study.title, "", *table, "", *lines]).strip("\n")
