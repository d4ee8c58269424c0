"""Forecast Italy's first wave from the public files, and then plan the end of its lockdown.

The files are not part of femepi: docs/italy.md says where to get them. Give their folder.
"""

import argparse
from pathlib import Path

import femepi as fe

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="the folder with the four files")
parser.add_argument("--size", type=float, default=20, help="the mesh's edges in km")
parser.add_argument("--to", default="2020-04-19", metavar="DATE", help="the last day to fit")
parser.add_argument("--draws", type=int, default=5, help="the draws that the plan is made for")
parser.add_argument("--backtest", nargs="*", default=[], metavar="DATE", help="other last dates")
parser.add_argument("--still", action="store_true", help="only fit, and with no movement")


def load(folder, size, to):
    folder = folder.resolve()
    cases = min(folder.glob("dpc-covid19-ita-regioni*.csv"), default=None)
    settings = {
        "domain.outline": str(folder / "limits_IT_provinces.topo.json"),
        "domain.population.table": str(folder / "comuni_2021.csv"),
        "commuting.table": str(folder / "commuters.csv"),
        "fit.data": str(cases or folder / "dpc-covid19-ita-regioni.csv"),
        "domain.size": size,
        "fit.to": to,
    }
    return fe.Study.load(Path(__file__).with_suffix(".toml"), settings=settings)


def reopening(study):
    """From 4 May contacts double, but for the share u of that rise which a region holds back."""
    infection, *others = study.model.flows
    return study.with_settings(
        {
            "model.flows": [f"{infection}*(1 + reopened*(1 - u))", *others],
            "parameters.reopened": {"times": ["2020-02-24", "2020-05-04"], "values": [0, 1]},
            "controls.u": {"max": 1, "varies": "region", "start": "2020-05-04", "period": 57},
            # Holding it all back costs as much as 2 in 1,000 residents in hospital.
            "objective": {"running": "H + 0.002*u**2*population"},
        }
    )


if __name__ == "__main__":
    given = parser.parse_args()
    study, out = load(given.folder, given.size, given.to), Path("out/italy-fit")
    if given.still:
        study, out = study.with_settings({"parameters.moving": 0}), Path("out/italy-still")

    fit = study.fit(backtest=given.backtest)
    fit.save(out)
    fit.save_report(out / "report.html")
    print(fit)

    if not given.still:
        draws = {"fit": str(out.resolve()), "samples": given.draws}
        plan = reopening(fit.study).with_settings({"scenarios": draws}).optimize()
        plan.save("out/italy-plan")
        print(plan)
