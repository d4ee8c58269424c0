"""Contact matrices and censuses by age, as people save them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femepi import Domain, FemepiWarning, InputError, Model, Study
from femepi._model.groups import Groups
from femepi._simulation.groups.bands import YEARS, bands_of
from femepi._simulation.groups.cautions import check_groups
from femepi._simulation.groups.contacts import gathered
from femepi._simulation.problem import problem_of

AGES = ["0-14", "15-59", "60+"]
CONTACTS = np.array([[9, 4, 0.5], [2.4, 7, 0.8], [1, 2.5, 2]])


def study_with(contacts, domain=None, **groups):
    flows = ["S -> I: 0.03*S*mix(contacts, I/N)", "I -> R: 0.2*I"]
    return Study(
        Model(flows, parameters={"contacts": contacts}),
        domain,
        groups={"age": AGES, "population": [30, 50, 15], **groups},
        initial={"S": "population"},
        end=1,
    )


def matrix_in(study):
    return problem_of(study).values.by_group.loaded["parameters.contacts"]


def residents_in(study):
    problem = problem_of(study)
    return problem.people_by_group() @ problem.space.mass


@pytest.mark.parametrize(
    "text",
    [
        "9,4,0.5\n2.4,7,0.8\n1,2.5,2\n",
        "9;4;0,5\r\n2,4;7;0,8\r\n1;2,5;2\r\n\r\n",
        "9 4 0.5\n2.4 7 0.8\n1 2.5 2\n",
        "0-14,15-59,60+\n9,4,0.5\n2.4,7,0.8\n1,2.5,2\n",
        "0-14,9,4,0.5\n15-59,2.4,7,0.8\n60+,1,2.5,2\n",
        "Daily contacts\n\nage,0-14,15-59,60+\n0-14,9,4,0.5\n15-59,2.4,7,0.8\n60+,1,2.5,2\n",
        ",60+,0-14,15-59\n15-59,0.8,2.4,7\n60+,2,1,2.5\n0-14,0.5,9,4\n",
        '"","[0,15)","[15,60)","60+"\n"1",9,4,0.5\n"2",2.4,7,0.8\n"3",1,2.5,2\n',
        '"","V1","V2","V3"\n"1",9,4,0.5\n"2",2.4,7,0.8\n"3",1,2.5,2\n',
        ",0,1,2\n0,9,4,0.5\n1,2.4,7,0.8\n2,1,2.5,2\n",
        ",0,15,60\n0,9,4,0.5\n15,2.4,7,0.8\n60,1,2.5,2\n",
        "from,to,contacts\n"
        + "".join(f"{AGES[a]},{AGES[b]},{CONTACTS[a, b]}\n" for b in range(3) for a in range(3)),
    ],
)
def test_a_matrix_reads_the_same_in_every_layout(text, tmp_path):
    (file := tmp_path / "contacts.csv").write_text(text, encoding="utf-8-sig", newline="")
    assert matrix_in(study_with({"table": file})) == pytest.approx(CONTACTS)


def test_a_matrix_may_be_an_array_a_frame_or_a_workbook(tmp_path):
    frame = pd.DataFrame(CONTACTS, AGES, AGES).iloc[::-1]
    frame.to_excel(book := tmp_path / "contacts.xlsx")
    turned = {"age": CONTACTS.T, "transpose": True}
    for given_as in (CONTACTS, {"age": CONTACTS}, frame, {"age": str(book)}, turned):
        assert matrix_in(study_with(given_as)) == pytest.approx(CONTACTS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4\n", "is 2 by 2, and there are 3 groups"),
        ("1,2,3\n4,,6\n7,8,9\n", "row 2, column 2"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8,9\n", "unknown group 'a'"),
        ("0-9,10-29,30-59,60+\n" + "1,2,3,4\n" * 4, "needs the people of each age"),
    ],
)
def test_a_matrix_that_does_not_fit_is_refused(text, message, tmp_path):
    (file := tmp_path / "contacts.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        matrix_in(study_with({"table": file}))


@pytest.mark.parametrize(
    ("option", "message"),
    [({"separator": "tab"}, "must be one character"), ({"encoding": 1252}, "must be text")],
)
def test_the_options_of_a_matrix_file_are_checked(option, message, tmp_path):
    np.savetxt(file := tmp_path / "contacts.tsv", CONTACTS, delimiter="\t")
    with pytest.raises(InputError, match=message):
        matrix_in(study_with({"table": file, **option}))


def test_an_empty_row_of_a_frame_is_refused():
    frame = pd.DataFrame([CONTACTS[0], [np.nan] * 3, CONTACTS[2]], columns=AGES)
    with pytest.raises(InputError, match="row 2, column 1"):
        matrix_in(study_with({"table": frame}))


@pytest.mark.parametrize("country", ["Italy", "Morocco"])
def test_a_survey_is_gathered_into_wider_bands_by_population(shared, country):
    people = shared / f"data/contacts/{country}_age_distribution.csv"
    survey = shared / f"data/contacts/{country}_prem_2021_contacts_matrix_all.csv"
    with pytest.warns(FemepiWarning, match="16 age bands of 5 years"):
        found = matrix_in(study_with({"table": survey}, population=people))
    fine = np.add.reduceat(pd.read_csv(people).value.to_numpy(), np.arange(0, 80, 5))
    totals = fine[:, None] * np.loadtxt(survey, delimiter=",")
    for axis in (0, 1):
        totals = np.add.reduceat(totals, [0, 3, 12], axis=axis)
    assert found == pytest.approx(totals / np.add.reduceat(fine, [0, 3, 12])[:, None])

    named = {"age": ["young", "adult", "old"], "bands": [0, 15, 60], "population": people}
    study = study_with({"table": survey, "bands": 5}, **named)
    assert matrix_in(study) == pytest.approx(found)
    check_groups(problem_of(study))
    with pytest.warns(FemepiWarning, match="far from reciprocal"):
        check_groups(problem_of(study_with(found.T, **named)))


@given(
    st.sets(st.integers(1, 90), min_size=1), st.sets(st.integers(1, 90), min_size=1), st.randoms()
)
def test_gathering_keeps_every_contact_and_reciprocity(first, second, random):
    own, wanted = (bands_of([str(age) for age in sorted({0, *ages})]) for ages in (first, second))
    people = np.array([random.uniform(1, 9) for _ in range(YEARS)])
    totals = np.array([[random.random() for _ in own] for _ in own])
    totals += totals.T
    contacts = gathered(totals / (own @ people)[:, None], own, wanted, people, Groups())
    after = (wanted @ people)[:, None] * contacts
    assert after.sum() == pytest.approx(totals.sum())
    assert after == pytest.approx(after.T)


@pytest.mark.parametrize(
    "labels",
    [
        ["0-14", "15-59", "60+"],
        ["under 15", "15 to 59", "60 and over"],
        ["<15", "15–59", "≥60"],
        ["0-15", "15-60", "60+"],
        ["[0,15)", "[15,60)", "60+"],
        ["Y_LT15", "Y15-59", "Y_GE60"],
        ["0", "15", "60"],
    ],
)
def test_age_bands_are_read_from_their_usual_spellings(labels):
    assert bands_of(labels).sum(axis=1).tolist() == [15, 45, YEARS - 60]


@pytest.mark.parametrize(
    "text",
    [
        "region,age,people\nwest,0-4,1\nwest,5-14,2\nwest,15-59,6\nwest,60+,1\nwest,total,10\n"
        "east,0-4,1\neast,5-14,1\neast,15-59,10\neast,60+,8\n",
        "region,0-14,15-59,60+\nwest,3,6,1\neast,2,10,8\n",
        "region,sex,0-14,15-59,60+\nwest,Total,3,6,1\neast,Total,2,10,8\n",
        "region,0-4,5-14,15-59,60+,total\nwest,1,2,6,1,10\neast,1,1,10,8,20\n",
    ],
)
def test_a_census_by_age_divides_each_region(text, tmp_path):
    (file := tmp_path / "census.csv").write_text(text)
    halves = {"west": {"box": [0, 0, 10, 10]}, "east": {"box": [10, 0, 20, 10]}}
    domain = Domain.rectangle(20, 10, size=2.5, regions=halves)
    problem = problem_of(study_with(CONTACTS, domain, population=file))
    sites = problem.space.sites
    west = sites.weight * sites.membership["west"][sites.zone]
    assert problem.people_by_group()[:, sites.node] @ west == pytest.approx([3, 6, 1])
    assert residents_in(study_with(CONTACTS, domain, population=file)) == pytest.approx([5, 16, 9])
    assert residents_in(study_with(CONTACTS, population=file)) == pytest.approx([5, 16, 9])
    counted = study_with(CONTACTS, domain).replace(initial={"S": {"table": file}})
    assert residents_in(counted) == pytest.approx([5, 16, 9])


def test_a_band_that_the_groups_cut_across_is_shared_and_reported():
    census = pd.DataFrame({"age": ["0-9", "10-19", "20-59", "60+"], "people": [10, 20, 40, 5]})
    with pytest.warns(FemepiWarning, match="cut across its age bands 10-19"):
        found = residents_in(study_with(CONTACTS, population=census))
    assert found == pytest.approx([20, 50, 5])
