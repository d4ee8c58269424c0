"""Case tables by week and by month, and by regions under other names."""

import datetime as dt

import numpy as np
import pytest
from fitting.synthetic import sir_study, strip_study
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import femepi as fe
from femepi._files.periods import SUNDAY, Period, days_of, week_of
from femepi._fitting.cases import read_cases
from femepi._fitting.spec import read_spec

pytestmark = pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")


def series(study):
    return read_cases(read_spec(study.fitting, study.model), study)[0].series


def spans(columns, count="weekly", start="2021-01-04", **options):
    size = len(next(iter(columns.values())))
    observe = {"cases": {"flow": "S -> I", "count": count}}
    study = sir_study({**columns, "cases": [5] * size}, observe, **options).replace(start=start)
    (one,) = series(study)
    return list(zip(one.since.tolist(), one.times.tolist(), strict=True))


def spelt(name, spelling, numbers=(1, 2, 3)):
    return {name: [spelling.format(k) for k in numbers]}


WEEKS = [(0, 7), (7, 14), (14, 21)]


@pytest.mark.parametrize(
    "columns",
    [
        spelt("week", "2021-W{:02}"),
        spelt("week", "2021W{}"),
        spelt("week", "2021{:02}"),
        spelt("week", "{}"),
        spelt("week", "Week {}"),
        spelt("year_week", "2021-{:02}"),
        spelt("date", "2021-{:02}"),
        spelt("period", "W{} 2021"),
        spelt("Meldewoche", "KW {}/2021"),
        spelt("semaine", "2021-S{:02}"),
        spelt("week_start", "2021-01-{:02}", (4, 11, 18)),
        {"year": [2021] * 3, "week": [1, 2, 3]},
        spelt("week ending", "2021-01-{}", (10, 17, 24)),
        {"week": [7, 14, 21]},
        {
            "periodname": [
                f"Week {k + 1} 2021-01-{4 + 7 * k:02} - 2021-01-{10 + 7 * k}" for k in range(3)
            ]
        },
    ],
)
def test_a_count_covers_its_week(columns):
    assert spans(columns) == WEEKS
    if columns != spelt("date", "2021-{:02}"):
        assert spans(columns, "interval") == WEEKS


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"MMWR Year": [2020, 2021, 2021], "MMWR Week": [53, 1, 2]}, {}),
        ({"YEAR": [2020, 2021, 2021], "WEEK": [53, 1, 2]}, {"periods": "mmwr"}),
        ({"epiweek": [202053, 202101, 202102]}, {}),
        ({"period": ["2020SunW53", "2021SunW1", "2021SunW2"]}, {}),
        ({"week": [53, 1, 2]}, {"periods": "mmwr"}),
        ({"date": ["2021-01-02", "2021-01-09", "2021-01-16"]}, {"periods": "mmwr"}),
    ],
)
def test_mmwr_weeks_start_on_sunday(columns, options):
    assert spans(columns, start="2020-12-27", **options) == WEEKS


@given(st.dates(dt.date(1950, 1, 1), dt.date(2090, 1, 1)))
def test_weeks_agree_with_the_iso_calendar(day):
    year, week, weekday = day.isocalendar()
    monday = day - dt.timedelta(weekday - 1)
    assert days_of(Period("week", year, week))[0] == monday
    assert week_of(monday) == Period("week", year, week, 0)


def test_mmwr_and_iso_weeks_differ_by_six_days_in_2015():
    assert days_of(Period("week", 2015, 1, SUNDAY))[0] == dt.date(2015, 1, 4)
    assert days_of(Period("week", 2015, 1))[0] == dt.date(2014, 12, 29)
    assert days_of(Period("week", 2014, 53, SUNDAY)) and not days_of(Period("week", 2014, 53))


@pytest.mark.parametrize(
    "columns",
    [
        spelt("date", "2021-{:02}"),
        spelt("period", "2021{:02}"),
        spelt("time", "2021M{:02}"),
        spelt("month", "{}/2021"),
        spelt("month", "2021-{:02}-01"),
        spelt("date", "{} 2021", ("janvier", "février", "mars")),
        spelt("date", "{}-21", ("Jan", "Feb", "Mar")),
        {"year": [2021] * 3, "month": ["January", "February", "March"]},
        {"month": [1, 2, 3]},
    ],
)
def test_a_count_covers_its_month(columns):
    assert spans(columns, "interval") == [(0, 28), (28, 56), (56, 87)]
    assert spans(columns, "monthly", start="2021-01-01") == [(0, 31), (31, 59), (59, 90)]


def test_gaps_windows_and_the_origin():
    weeks = spelt("week", "2021-W{:02}", (1, 2, 4, 5))
    assert spans(weeks, "interval", start=None) == [(0, 7), (7, 14), (21, 28), (28, 35)]
    assert spans(weeks, **{"from": "2021-W02", "to": "2021-W04"}) == [(7, 14), (21, 28)]
    assert spans(weeks, to="2021-01-17") == WEEKS[:2]
    assert spans(weeks, "cumulative") == [(0, 7), (0, 14), (0, 28), (0, 35)]
    wide = {"place": ["A"], "2021W1": [1], "2021W2": [2], "2021W3": [3]}
    assert spans(wide) == WEEKS
    assert spans({"year": [2021] * 2, "month": [1, 2], "day": [31, 1]}, "daily") == [
        (26, 27),
        (27, 28),
    ]


def test_dates_that_may_begin_their_weeks_are_questioned():
    mondays = spelt("week", "2021-01-{:02}", (4, 11, 18))
    with pytest.warns(fe.FemepiWarning, match='periods = "weeks"'):
        assert spans(mondays) == WEEKS[:2]
    assert spans(mondays, periods="weeks") == WEEKS


def test_a_model_in_weeks_keeps_its_own_times():
    assert spans({"week": [1, 2, 3]}, "interval", start=None) == [(0, 1), (1, 2), (2, 3)]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        (spelt("epiweek", "2021{:02}"), {"start": None}, '"iso" or "mmwr"'),
        (spelt("week", "{}", (9, 10, 11)), {"start": "2021-03-01"}, "those of the year"),
        ({"week": [51, 52, 1]}, {"start": None}, "over a new year"),
        ({"week": [0, 1, 2]}, {}, "week 0"),
        (spelt("week", "2021-W{}", (52, 53)), {}, "not a week of 2021"),
        (spelt("week", "2021-W{:02}"), {"count": "daily"}, 'Set count = "weekly"'),
        (spelt("month", "2021-{:02}"), {}, 'Set count = "monthly"'),
        (spelt("date", "2003{}", (12, 13, 14)), {"count": "interval"}, "a week or a day"),
    ],
)
def test_doubtful_periods_are_refused(columns, options, message):
    with pytest.raises(fe.InputError, match=message):
        spans(columns, **options)


def test_weekly_counts_give_back_the_truth():
    def rates(t, y):
        return [-0.3e-6 * y[0] * y[1], 0.3e-6 * y[0] * y[1] - 0.1 * y[1]]

    left = solve_ivp(rates, (0, 70), [1e6 - 100, 100], t_eval=range(0, 71, 7), rtol=1e-10).y[0]
    fit = fe.Study(
        fe.Model.builtin("sir", parameters={"beta": 0.25, "gamma": 0.1}),
        initial={"S": "1e6 - I", "I": 300},
        start="2021-01-04",
        fitting={
            "data": {**spelt("week", "2021-W{:02}", range(1, 11)), "cases": -np.diff(left)},
            "loss": "poisson",
            "observe": {"cases": {"flow": "S -> I", "count": "weekly"}},
            "estimate": {"beta": [0, 2], "initial.I": [1, 5000]},
        },
    ).fit()
    assert list(fit.estimates.values()) == pytest.approx([0.3, 100], rel=1e-3)


def by_region(data, aliases=None, observe="I", domain=None, **fitting):
    study = strip_study(
        fitting={"data": data, "observe": {"ill": observe}, "estimate": {"beta": [0, 1]}, **fitting}
    )
    study = study.replace(domain=(domain or study.domain).with_aliases(aliases))
    return {one.regions: one.values.tolist() for one in series(study)}


def test_codes_that_lost_their_zeros():
    boxes = {f"0{k + 1}": {"box": [4 * k, 0, 4 * k + 4, 4]} for k in range(2)}
    domain = fe.Domain.rectangle(8, 4, size=2, regions=boxes)
    data = {"day": [1, 1, 2, 2], "region": [1, 2, 1, 2], "ill": [27, 28, 33, 34]}
    assert by_region(data, domain=domain, region="region") == {("01",): [27, 33], ("02",): [28, 34]}


def test_rows_off_the_map_are_counted_and_left_out():
    data = {
        "day": [1, 1, 1, 2, 2],
        "at": ["West", "East", "Unknown", "West", "East"],
        "ill": range(5),
    }
    right = {("West",): [0, 3], ("East",): [1, 4]}
    assert by_region(data, observe={"total": "I", "where": ["West", "East"]}, region="at") == right
    with pytest.warns(fe.FemepiWarning, match=r"1 of 5 rows .* 'Unknown'"):
        assert by_region(data, region="at") == right
    with pytest.raises(fe.InputError, match="Did you mean 'Médina'"):
        by_region(data | {"at": ["West", "East", "Medinah", "West", "East"]}, region="at")


def test_places_that_share_a_region_are_added():
    aliases = {"Bolzano": "West", "Trento": "West"}
    long = {
        "t": [1, 1, 2, 3, 3],
        "at": ["Bolzano", "Trento"] * 2 + ["Bolzano"],
        "ill": [1, 2, 9, 4, 8],
    }
    with pytest.warns(fe.FemepiWarning, match="sum of 2 places, and 1 times"):
        assert by_region(long, aliases, region="at") == {("West",): [3, 12]}
    columns = {"t": [1, 3], "Bolzano": [1, 8], "Trento": [2, 4]}
    assert by_region(columns, aliases, {"total": "I", "by": "region"}) == {("West",): [3, 12]}
    wide = {"at": ["Bolzano", "Trento", "Tirol"], "2020-01-02": [1, 2, 9], "2020-01-03": [8, 4, 9]}
    assert by_region(wide, aliases, region="at") == {("West",): [3, 12]}
    renamed = {"t": [1, 2], "at": ["Trento", "West"], "ill": [3, 12]}
    assert by_region(renamed, aliases, region="at") == {("West",): [3, 12]}


def test_a_wide_table_does_not_add_cases_to_deaths():
    wide = {"indicator": ["cases", "deaths"], "2020-01-02": [9, 1], "2020-01-03": [20, 2]}
    with pytest.raises(fe.InputError, match=r"column 'indicator'.*filter"):
        series(sir_study(wide))


def test_rows_by_age_are_added_only_when_asked():
    data = {"t": [1, 1, 2, 2], "age": ["young", "old"] * 2, "ill": [1, 2, 3, 4]}
    with pytest.raises(fe.InputError, match=r"fit\.add = true"):
        by_region(data)
    assert by_region(data, add=True) == {(): [3, 7]}


def test_several_rows_with_no_region_are_not_the_whole_domain():
    data = {"t": [1, 1, 1], "at": ["West", "", ""], "ill": [5, 1, 2]}
    with pytest.warns(fe.FemepiWarning, match="2 rows have no region"):
        assert by_region(data, region="at") == {("West",): [5]}
