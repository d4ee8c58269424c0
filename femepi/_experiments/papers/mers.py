"""The spatial MERS-CoV model. Its paper proves that an optimum exists, and prints no numbers."""

from femepi._experiments.papers.findings import Findings, Row
from femepi._experiments.papers.running import controlled, extrapolated, runs_of
from femepi._views.pictures.experiments.papers import curves, maps, totals

_STEP = 0.25  # J is then within 0.01% of its value with far shorter steps


def findings(size: float = 0.25) -> Findings:
    with runs_of("mers", 2) as run:
        common = {"time.step": _STEP, "output.frames": 13}
        coarse = run(common | {"domain.size": 2 * size})
        fine = run(common | {"domain.size": size}, start=coarse)
    rows = [Row("R0", None, float(coarse.study.r0()))]
    for key, label in (("baseline", "no control"), ("controlled", "optimal")):
        pair = [result.cases[key] for result in (coarse, fine)]
        rows.append(Row(f"J, {label}", None, extrapolated(*(case.objective for case in pair))))
        rows += [
            Row(f"{name} at day 60, {label}", None, extrapolated(*(c.final[name] for c in pair)))
            for name in ("I", "F")
        ]
    before, after, domain = fine.baseline, controlled(fine), fine.study.domain
    assert domain is not None
    cases = {"no control": before, "optimal": after}
    fields = [(label, case, name) for name in ("I", "F") for label, case in cases.items()]
    return Findings(
        title="MERS-CoV with patients who do not move",
        source="Mathematical study of coronavirus (MERS-CoV), after the model of Chowell et al.",
        rows=rows,
        notes=[
            "The paper is theoretical, so there is nothing to compare: these parameters are "
            f"illustrative. Values are extrapolated from meshes of {2 * size:g} and {size:g} km."
        ],
        figures={
            "totals": curves("MERS-CoV: totals", totals(cases, list(before.final))),
            "maps": maps(
                "MERS-CoV: the infectious, patients in hospital and vaccination",
                domain,
                [*fields, ("optimal", after, "u")],
                (0, 10, 25, 40, 55),
            ),
        },
    )
