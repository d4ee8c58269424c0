"""Each group's headline figures, for the text and the report."""

from femepi._simulation.records.digits import Digits
from femepi._simulation.records.record import Record, digits_of
from femepi._views.savings import heading

_MOST_CONTROLS = 3


def group_rows(result: Record, most: int) -> tuple[list[str], list[list[str]], str]:
    """A header, the rows of at most `most` groups, and a note on those that are left out."""
    split = result.baseline.trace.split
    assert split is not None
    digits, given = digits_of(result), Digits(1e-12)
    cases = {key: case.groups for key, case in result.cases.items()}
    before, after = cases["baseline"], cases.get("controlled")
    titles = {"baseline": ", baseline", "controlled": ", plan"} if after else {"baseline": ""}
    labels = leading_groups(result, most)
    columns = {"People": [given(round(sum(before[a].initial.values()), 2)) for a in labels]}
    for key, groups in cases.items() if result.baseline.trace.infected else ():
        columns[f"Infections{titles[key]}"] = [digits(groups[a].infections or 0) for a in labels]
    for name in list(result.case.doses)[:_MOST_CONTROLS] if after else ():
        columns[f"Doses ({name})"] = [digits((after or {})[a].doses[name]) for a in labels]
    for key, groups in cases.items() if split.objectives.any() else ():
        columns[heading(result.study.objective.name, "J") + titles[key]] = [
            digits(groups[a].objective) for a in labels
        ]
    note = ""
    if len(labels) < len(split.labels):
        note = f"These are the {len(labels)} worst hit of {len(split.labels)} groups."
    rows = [list(row) for row in zip(labels, *columns.values(), strict=True)]
    return [heading(split.key), *columns], rows, note


def leading_groups(result: Record, most: int) -> list[str]:
    """The groups that the baseline hits worst, in the study's order."""
    groups = result.baseline.groups
    worst = sorted(groups, key=lambda a: -(groups[a].infections or sum(groups[a].initial.values())))
    return [label for label in groups if label in worst[:most]]
