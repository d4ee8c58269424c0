"""Kouidere, Elhia and Balatif (2023): vaccination against COVID-19 on a square."""

from femepi._experiments.papers.findings import Cell, Findings, Row, Table
from femepi._experiments.papers.running import controlled, runs_of
from femepi._public.study import Result
from femepi._views.pictures.experiments.papers import curves, maps, totals

_PRINTED_FALLS = {"Iw": "92", "I": "80", "H": "81"}
_CHEAPER = "w3 = 2e5"
_VARIANTS = {
    "incubation of 2 days": {"parameters.k": 1 / 2},
    "incubation of 14 days": {"parameters.k": 1 / 14},
    _CHEAPER: {"parameters.w3": 2e5},
}


def fall(result: Result, name: str) -> float:
    """The percentage by which the plan lowers a compartment at the end."""
    return 100 * (1 - controlled(result).final[name] / result.baseline.final[name])


def findings(size: float = 0.5) -> Findings:
    with runs_of("siwihr_square", 1 + len(_VARIANTS)) as run:
        mesh = {"domain.size": size, "output.frames": 51}
        printed = run(mesh)
        variants = {label: run(mesh | change) for label, change in _VARIANTS.items()}
    before, after, cheaper = printed.baseline, controlled(printed), variants[_CHEAPER]
    rows = [
        Row(
            f"Fall in {name} at day 50, %",
            paper,
            fall(printed, name),
            (_CHEAPER, fall(cheaper, name)),
        )
        for name, paper in _PRINTED_FALLS.items()
    ]
    rows += [Row("J, no control", None, before.objective), Row("J, optimal", None, after.objective)]
    falls: list[tuple[Cell, ...]] = [
        (label, *[fall(result, name) for name in _PRINTED_FALLS])
        for label, result in {"as printed, incubation of 5 days": printed, **variants}.items()
    ]
    cases = {"no control": before, "optimal": after, _CHEAPER: controlled(cheaper)}
    domain, days = printed.study.domain, (10, 20, 30, 40, 50)
    assert domain is not None
    pairs = {
        name: [("no control", before, name), ("optimal", after, name)] for name in before.final
    }
    return Findings(
        title="COVID-19 vaccination on a 30 km square",
        source="Kouidere, Elhia and Balatif, Math. Model. Comput. 10 (2023), "
        "doi:10.23939/mmc2023.01.171.",
        rows=rows,
        notes=[
            "The paper gives the incubation period as a range, 2 to 14 days; 5 days is used here. "
            f"The mesh size is {size:g} km."
        ],
        tables={
            "variants": Table(
                "The falls at day 50, in %, at both ends of that range and with a cheaper vaccine:",
                ("Case", *_PRINTED_FALLS),
                falls,
            )
        },
        figures={
            "totals": curves("SIwIHR: totals", totals(cases, [*before.final, "doses u"])),
            "infected": maps(
                "SIwIHR: the infected", domain, pairs["Iw"] + pairs["I"] + pairs["H"], days
            ),
            "others": maps(
                "SIwIHR: susceptible and recovered", domain, pairs["S"] + pairs["R"], days
            ),
            "control": maps(
                "SIwIHR: the optimal vaccination rate",
                domain,
                [("optimal", after, "u"), (_CHEAPER, cases[_CHEAPER], "u")],
                (0, 10, 20, 30, 40),
            ),
        },
    )
