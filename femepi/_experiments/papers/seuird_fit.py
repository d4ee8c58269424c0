"""The fitting section of the SEUIRD paper, on a case file that the user supplies."""

from pathlib import Path

from femepi._base.errors import InputError, collected_warnings
from femepi._experiments.papers.findings import Findings, Row, Table
from femepi._files.tables import read_table
from femepi._model.model import Model
from femepi._public.study import Fit, Study
from femepi._views.pictures.experiments.papers import Panel, curves

REFITS = 1000
_STARTS = 16
_DAYS = 158
_BOUNDS = {
    "beta": [0, 2],
    "p": [0, 1],
    "gamma": [0, 1],
    "rf": [0, 1],
    "r0": [0, 1],
    "t_half": [0, 3000],
    "width": [1, 300],
    "E0": [0, 50_000],
    "U0": [0, 40_000],
}
_PAPER_INTERVALS: dict[str, tuple[float, float]] = {
    "beta": (0.1012, 0.1174),
    "p": (0.256, 0.588),
    "gamma": (0.040, 0.144),
    "r0": (0.01682, 0.01720),
    "E0": (2715, 3992),
    "U0": (1976, 2794),
}


def paper_study(cases: Path) -> Study:
    """The nine-parameter fit as the paper poses it, starting from the paper's estimates."""
    return Study(
        Model.builtin("seuird", parameters={"E0": 2718.311292, "U0": 2047.200867}),
        initial={"S": 35_930_988, "E": "E0", "U": "U0", "I": 8472, "R": 7565, "D": 210},
        fitting={
            **_window(cases),
            "observe": {"confirmed": "I", "recovered": "R", "deaths": "D"},
            "estimate": _BOUNDS,
        },
        title="SEUIRD fitted to Morocco's reported series, 10 June to 14 November 2020",
    )


def findings(cases: Path) -> Findings:
    study = paper_study(cases)
    consistent = study.with_settings(
        {"fit.observe.confirmed": "I + R + D", "initial.I": 732, "fit.estimate.m0": [0, 0.1]}
    )
    consistent = consistent.replace(title="With confirmed cases observed as I + R + D")
    # The notes below say what these fits would warn of.
    with collected_warnings():
        confirmed, deaths = (_exponential(study, name) for name in ("confirmed", "deaths"))
        fit = study.fit(bootstrap=REFITS)
        widest = study.with_settings({"fit.starts": _STARTS}).fit()
        other = consistent.fit()
    (a0, a1), (b0, b1) = confirmed.estimates.values(), deaths.estimates.values()
    printed, at_paper = study.model.parameters, _loss_at_start(study, fit)
    return Findings(
        title="SEUIRD: the fit to Morocco's reported cases",
        source="Elhia, Chokri and Alkama, Commun. Math. Biol. Neurosci. 2021:35",
        rows=[
            Row("confirmed cases: a0", "11,315", a0),
            Row("confirmed cases: a1", "0.02079", a1),
            Row("deaths: b0", "210.7", b0),
            Row("deaths: b1", "0.0201", b1),
            Row("m0 = b0 b1/a0", "3.7429e-4", b0 * b1 / a0),
            Row("m1 = b1 − a1", "-6.9e-4", b1 - a1),
            Row("sum of squares at the paper's estimates", None, at_paper),
            Row("sum of squares, refitted from there", None, fit.loss),
            Row(f"sum of squares, best of {_STARTS} starts", None, widest.loss),
            Row("sum of squares, confirmed = I + R + D", None, other.loss),
            Row("m0, confirmed = I + R + D", None, other.estimates["m0"]),
            *(
                Row(name, f"{printed[name]:.5g}", value)
                for name, value in fit.estimates.items()
                if name in _PAPER_INTERVALS
            ),
        ],
        notes=[
            "The refit leaves rf, t_half and width at the paper's values, as they have no effect "
            f"within the data. In all, the data do not identify {', '.join(fit.unidentified)}, so "
            "different estimates fit almost equally well.",
            "That minimum is the one nearest the paper's values. The best of several starts has "
            f"{widest.loss / fit.loss:.0%} of its sum of squares.",
            f"On a bound: {', '.join(fit.on_bound) or 'none'}.",
            f"The intervals come from {fit.refits:,} refits to resampled residuals "
            f"({fit.failed} failed). The paper does not state its resampling scheme. Residuals of "
            "running totals are strongly correlated, so these intervals are likely too narrow.",
            "The paper fits I to cumulative confirmed cases, which also hold the recovered and the "
            "dead. The consistent fit observes I + R + D, and starts from 732 active cases. It "
            "also estimates m0, as the paper's death rate is per confirmed case, not active case.",
        ],
        tables={
            "intervals": _intervals(fit),
            "estimates": Table(
                "Estimates",
                ("Unknown", "Paper", "Refitted", f"Best of {_STARTS} starts", "I + R + D"),
                [(n, printed[n], *(f.estimates[n] for f in (fit, widest, other))) for n in _BOUNDS],
            ),
        },
        figures={
            "exponentials": curves("Exponential fits", [_panel(confirmed), _panel(deaths)]),
            "fit": fit.plot(),
            "distributions": fit.plot_distributions(),
            "consistent": other.plot(),
        },
    )


def _window(cases: Path) -> dict[str, object]:
    country = read_table(cases, expected=["date", "confirmed"]).find("country", "country/region")
    window = {"data": cases, "from": "2020-06-10", "to": "2020-11-14"}
    return window | ({"filter": {country: "Morocco"}} if country else {})


def _exponential(study: Study, column: str) -> Fit:
    unknowns = {"observe": {column: "C"}, "estimate": {"C": [0, 1e6], "rate": [0, 1]}}
    model = Model(["-> C: rate*C"], parameters={"rate": 0.01})
    fit = Study(model, initial={"C": 1000}, fitting={**(study.fitting or {}), **unknowns}).fit()
    if (days := len(fit.curves())) != _DAYS:
        raise InputError(
            f"the case file has {column} for {days} of the paper's {_DAYS} days, from 2020-06-10 "
            "to 2020-11-14. Give a file that covers them all."
        )
    return fit


def _loss_at_start(study: Study, fit: Fit) -> float:
    totals = study.replace(end=_DAYS - 1, step=0.25).baseline().totals().iloc[::4]
    predicted = totals[["I", "R", "D"]].to_numpy().T.ravel()
    observed = fit.curves()["observed"].to_numpy()
    if len(observed) != len(predicted):
        raise InputError("the case file has gaps in recovered. Give a file that covers each day.")
    return float(((predicted - observed) ** 2).sum())


def _intervals(fit: Fit) -> Table:
    samples = fit.samples()
    return Table(
        f"Central 95% of {fit.refits:,} refits",
        ("Unknown", "Paper from", "Paper to", "From", "To", "Mean", "sd", "Identified"),
        [
            (
                name,
                *(*ends, *samples[name].quantile([0.025, 0.975])),
                *(samples[name].mean(), samples[name].std()),
                "no" if name in fit.unidentified else "yes",
            )
            for name, ends in _PAPER_INTERVALS.items()
        ],
    )


def _panel(fit: Fit) -> Panel:
    curve = fit.curves()
    lines = {label: (curve["time"], curve[label]) for label in ("observed", "fitted")}
    return Panel(curve["series"][0], lines, x="days from 10 June 2020")
