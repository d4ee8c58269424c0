"""Tables as people save them, and `[fit]` tables as they mistype them."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from fitting.synthetic import DAILY, REGIONS, sir_study, strip_study

import femepi as fe
from femepi._fitting.cases import read_cases
from femepi._fitting.spec import read_spec


def read(study):
    data, origin = read_cases(read_spec(study.fitting, study.model), study)
    return {s.label: (s.times.tolist(), s.values.tolist()) for s in data.series}, origin


def saved(tmp_path, text, encoding="utf-8", name="cases.csv"):
    (tmp_path / name).write_text(text, encoding=encoding)
    return tmp_path / name


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize(
    ("text", "encoding", "options"),
    [
        ("date,ill\n2020-03-12,1.5\n2020-03-13,\n2020-03-15,0\n", "utf-8", {}),
        ("Cas déclarés\n\nDATE;ILL\n15/03/2020;0\n\n13/03/2020;NA\n12/03/2020;1,5\n", "cp1252", {}),
        ("Jour\tIll\n12 mars 2020\t1.5\n15 mars 2020\t0\n", "utf-16", {}),
        (
            "Date,Country,Ill\n3/12/20,Mali,9\n3/12/20,Morocco,1.5\n3/15/20,Morocco,0\n",
            "utf-8-sig",
            {"filter": {"country": "morocco"}},
        ),
        (
            "Province/State,Country/Region,Lat,Long,3/12/20,3/13/20,3/15/20\n"
            ",Mali,17.5,-4,9,9,9\nA,Morocco,31,-7,1,,0\nB,Morocco,33,-7,0.5,,0\n",
            "utf-8",
            {"filter": {"Country/Region": "Morocco"}},
        ),
    ],
)
def test_one_series_in_many_spellings(tmp_path, text, encoding, options):
    found = read(sir_study(saved(tmp_path, text, encoding), **options))
    assert found == ({"ill": ([0, 3], [1.5, 0])}, dt.date(2020, 3, 12))


def test_a_workbook_and_a_frame_indexed_by_date(tmp_path):
    frame = pd.DataFrame({"ill": [1, np.nan, 4]}, pd.date_range("2021-01-01", periods=3, name="on"))
    frame.to_excel(tmp_path / "cases.xlsx", startrow=2)
    for data in (frame, tmp_path / "cases.xlsx"):
        assert read(sir_study(data, time="on"))[0] == {"ill": ([0, 2], [1, 4])}


def test_where_time_starts():
    dated = {"date": ["2020-05-02", "2020-05-04", "2020-05-09"], "ill": [1, 2, 3]}
    window = {"from": dt.date(2020, 5, 3), "to": "2020-05-04"}
    assert read(sir_study(dated, **window))[0]["ill"] == ([1], [2])
    assert read(sir_study(dated).replace(start="2020-05-01"))[0]["ill"][0] == [1, 3, 8]
    numbered = {"day": [2, 4, 9], "ill": [1, 2, 3]}
    assert read(sir_study(numbered, **{"from": 3})) == ({"ill": ([4, 9], [2, 3])}, None)


def test_a_running_total_starts_from_its_value_at_time_0():
    data = {"t": [0, 1, 2, 3], "all": [40, 45, None, 60]}
    study = sir_study(data, {"all": {"flow": "S -> I", "count": "cumulative"}})
    (series,) = read_cases(read_spec(study.fitting, study.model), study)[0].series
    assert (series.offset, series.times.tolist()) == (40, [1, 3])
    study = sir_study(data, {"all": {"flow": "S -> I", "count": "differenced"}})
    assert read(study)[0] == {"all": ([1, 3], [5, 15])}


def test_regions_in_rows_in_columns_or_beside_dates():
    long = {"t": [1, 1, 2, 2], "area": ["west", "MEDINA"] * 2, "ill": [1, 2, 3, 4]}
    columns = {"t": [1, 2], "WEST": [1, 3], "Medina": [2, 4]}
    wide = {"area": REGIONS[:2], "2020-01-02": [1, 2], "2020-01-03": [3, 4]}
    for fitting in (
        {"data": long, "region": "area", "observe": {"ill": "I"}},
        {"data": columns, "observe": {"ill": {"total": "I", "by": "region"}}},
        {"data": wide, "region": "area", "from": "2020-01-01", "observe": {"ill": "I"}},
    ):
        found, _ = read(strip_study(fitting={**fitting, "estimate": {"beta": [0, 1]}}))
        assert found == {"ill, West": ([1, 2], [1, 3]), "ill, Médina": ([1, 2], [2, 4])}


GOOD = {"t": [1, 2, 3], "ill": [20, 30, 40]}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"date": ["01/02/2020", "02/03/2020"], "ill": [1, 2]}, {}, "date_order"),
        ({"t": [1, 1], "land": ["A", "B"], "ill": [1, 2]}, {}, 'fit.filter = { "land" = "A" }'),
        ({"t": [1, None, 3], "ill": [1, 2, 3]}, {}, "no time"),
        ({"when": [1, 2], "ill": [1, 2]}, {}, "fit.time"),
        ({"t": [1, 2], "ill": [1, -2]}, {"loss": "poisson"}, "negative count"),
        ({"t": [1], "ill": [1]}, {}, "1 observations cannot fix 2"),
        (GOOD, {"from": 9}, "run from 1.0 to 3.0"),
        (GOOD, {"to": dt.date(2020, 1, 1)}, "times are numbers"),
        (GOOD, {"observe": {"il": "I"}}, "Did you mean 'ill'"),
        (GOOD, {"observe": {"ill": "J"}}, "fit.observe.ill: unknown name 'J'"),
        (GOOD, {"observe": {"ill": "S -> I"}}, "how it was counted"),
        (GOOD, {"observe": {"ill": {**DAILY, "flow": "R -> I"}}}, "no flow"),
        (GOOD, {"observe": {"ill": {"total": "I", "where": "x"}}}, "well-mixed"),
        (GOOD, {"estimate": {"betta": [0, 1]}}, "Did you mean 'beta'"),
        (GOOD, {"estimate": {"beta": [1, 0]}}, "lower bound must be below"),
        (GOOD, {"estimate": {"beta": 0.3}}, "two bounds"),
        (GOOD, {"estimate": {"S": [-1, 1]}}, "cannot be negative"),
        (GOOD, {"estimate": {"I": [0, 99], "initial.I": [0, 99]}}, "twice"),
        (GOOD, {"estimate": {"diffusion.I": [0, 1]}}, "no diffusion"),
        (GOOD, {"los": "poisson"}, "Did you mean 'loss'"),
        (GOOD, {"dispersion": 3}, "negative-binomial"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(fe.InputError, match=message):
        sir_study(data, **options).fit()
