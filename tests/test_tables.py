import datetime as dt
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femepi._base.errors import FemepiWarning, InputError
from femepi._files.tables import read_table
from femepi._files.writing import write_csv

DAYS = np.array(["2020-03-12", "2020-03-13", "2020-03-14"], "datetime64[s]")
CASES = [1234.5, np.nan, 7]


@pytest.fixture
def table(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "t.csv", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "date,cases\n2020-03-12,1234.5\n2020-03-13,\n2020-03-14,7\n",
        "Date;CASES\n12/03/2020;1.234,5\n13/03/2020;n/a\n14/03/2020;7",
        'date,cases\n3/12/20,"1,234.5"\n3/13/20\n3/14/20,7\n',
        "sep=;\ndate;cases\n12.03.2020;1 234,5\n13.03.2020;-\n14.03.2020;7",
        "Cases, by day\n\ndate\tcases\n12 mars 2020\t1234,5\n\n13-Mar-20\t\nMarch 14, 2020\t7",
        "Exported,2024-01-05\ndate,cases\n20200312,1.2345e3\n20200313,NA\n20200314,7\n\nBy us",
        "# a, b\n date | cases \n2020-03-12T00:00:00Z|1'234.5\n2020/3/13|\n2020-03-14 00:00|7",
        ",date,cases,\n0,43902,1234.5,\n1,43903,,\n2,43904,7,\nSource: ministry",
        "date cases\n2020-03-12   1234.5\n2020-03-13  NaN\n2020-03-14 7",
    ],
)
def test_spellings_of_one_table_agree(table, text):
    found = table(text)
    np.testing.assert_array_equal(found.times("date"), DAYS)
    np.testing.assert_array_equal(found.numbers("cases"), CASES)


def test_workbooks_frames_and_dicts_agree(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet("Daily")
    for row in [
        ["Title"],
        [],
        ["Date", "Cases"],
        *zip(DAYS.tolist(), [1234.5, None, 7], strict=True),
    ]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    columns = {"date": DAYS, "cases": CASES}
    frame = pd.DataFrame(columns)
    indexed = frame.set_index("date")
    for source in (tmp_path / "t.xlsx", columns, frame, indexed, indexed["cases"]):
        found = read_table(source)
        np.testing.assert_array_equal(found.dates("date"), DAYS)
        np.testing.assert_array_equal(found.numbers("cases"), CASES)
    with pytest.raises(InputError, match="Did you mean 'Daily'"):
        read_table(tmp_path / "t.xlsx", sheet="Dayly")


def workbook(path, rows, edit=lambda xml: xml, **settings):
    """Save rows, with a change to the sheet's XML such as another program would have made."""
    book = openpyxl.Workbook()
    for name, value in settings.items():
        setattr(book, name, value)
    for row in rows:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in parts.items():
            archive.writestr(name, edit(data) if "sheet1" in name else data)
    return read_table(path)


def test_a_workbook_that_counts_days_from_1904(tmp_path):
    rows = [["date", "other date"], *zip(DAYS.tolist(), range(42440, 42443), strict=True)]
    found = workbook(tmp_path / "t.xlsx", rows, epoch=dt.datetime(1904, 1, 1))
    np.testing.assert_array_equal(found.times("date"), DAYS)
    np.testing.assert_array_equal(found.times("other date"), DAYS)


def test_a_formula_with_no_saved_value_is_not_a_gap_or_a_zero(tmp_path):
    rows = [["day", "n", "m"], [1, 5, 2], [2, "=B2*2", 4]]

    def saved(value):
        return lambda xml: re.sub(rb"<v ?/>|<v></v>", value, xml)

    for value in (b"<v/>", b"", b"<v>0</v>"):
        found = workbook(tmp_path / "t.xlsx", rows, saved(value))
        assert found.numbers("m").tolist() == [2, 4]
        with pytest.raises(InputError, match=r"line 3: .*'n' holds a formula with no saved value"):
            found.numbers("n")
    assert workbook(tmp_path / "t.xlsx", rows, saved(b"<v>10</v>")).numbers("n").tolist() == [5, 10]


def test_our_files_tell_excel_of_their_accents(tmp_path):
    write_csv(tmp_path / "t.csv", ["région"], [["Fès"]])
    assert (tmp_path / "t.csv").read_bytes() == "\ufeffrégion\nFès\n".encode()
    write_csv(tmp_path / "t.csv", ["region"], [["Fes"]])
    assert (tmp_path / "t.csv").read_bytes() == b"region\nFes\n"


def test_signs_tell_columns_apart(table):
    found = table("<5,5+\nx,y")
    assert found.texts("< 5") + found.texts("5 +") == ["x", "y"]
    with pytest.raises(InputError, match="unknown column"):
        table("a,5+\nx,y").column("<5")


def test_ambiguous_dates_name_the_line_the_value_and_the_option(table):
    text = "date,n\n01/02/2020,1\n02/02/2020,2"
    with pytest.raises(InputError, match=r"line 2: '01/02/2020'.*01 February.*02 January.*date_or"):
        table(text).dates("date")
    assert table(text, date_order="mdy").dates("date")[0] == np.datetime64("2020-01-02")


def test_ambiguous_numbers_name_the_line_the_value_and_the_option(table):
    text = "town;n\nA;12\nB;1.234"
    with pytest.raises(InputError, match=r"line 3: '1.234'.*1.234 or 1234.*decimal"):
        table(text).numbers("n")
    assert table(text, decimal=",").numbers("n")[1] == 1234
    assert table("lon;n\n-7,5;1.234").numbers("n")[0] == 1234
    assert table('town,n\nA,"1,234"').numbers("n", counts=True)[0] == 1234
    assert table("town,n\nA,1.234").numbers("n")[0] == 1.234


def test_a_filter_keeps_the_evidence_of_the_other_rows(table):
    text = "Country,date,n\nPérou,01/02/2020,1\nChile,25/02/2020,2\nNA,26/02/2020,3"
    found = table(text, filter={"country": "perou"})
    assert found.dates("date") == [np.datetime64("2020-02-01")]
    assert table(text, filter={"country": ["NA", "Chile"]}).lines == (3, 4)
    with pytest.raises(InputError, match="Did you mean 'Chile'"):
        table(text, filter={"country": "Chili"})


def test_a_wide_file_is_summed_over_the_rows_of_a_country(table):
    text = (
        "Province/State,Country/Region,Lat,Long,3/12/20,3/13/20,3/14/20\n"
        ',"Korea, South",35.9,127.7,9,9,9\nOntario,Canada,51.2,-85.3,1,2,3\n'
        "Quebec,Canada,52.9,-73.5,10,,30\n"
    )
    canada = table(text, filter={"Country/Region": "Canada"})
    np.testing.assert_array_equal(canada.by_date("n").dates("date"), DAYS)
    np.testing.assert_array_equal(canada.by_date("n").numbers("n"), [11, np.nan, 33])
    assert canada.by_date(by=canada.texts("Province/State")).numbers("Ontario").tolist() == [
        1,
        2,
        3,
    ]


def test_totals_and_units_are_left_out_with_a_warning(table):
    with pytest.warns(FemepiWarning, match="line 4 .* total"):
        assert table("region,n\nA,1\nB,2\nTotal,3").numbers("n").tolist() == [1, 2]
    with pytest.warns(FemepiWarning, match="line 2 .* units"):
        assert table("region,n\n,(people)\nA,1\nB,2").numbers("n").tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,n\n", "no rows"),
        ("1,2\n3,4", "column names"),
        ("a,n\nx,1\ny,1,234\nz,3\nw,4", "line 3: there are 3 cells"),
        ("a,n\nx,1\ny,about 5", "line 3: 'about 5'"),
        ("a,n\nx,1.5\ny,inf", "line 3: 'inf'"),
        ("a;n\nx;1.5\ny;2,5", "line 3: '2,5'"),
        ("a,n,n\nx,1,2", "two columns"),
        ('a,n\n"x,1\ny,2\nz,3', "line 2 .*quote"),
        ("PK\x03\x04 broken", "xlsx"),
    ],
)
def test_faults_are_named(table, text, message):
    with pytest.raises(InputError, match=message):
        table(text).numbers("n")


def test_our_own_files_round_trip(tmp_path):
    names, values = ["=1+1", "-north", 'a, "b"', "'=x"], [0.125, 1e-300, -1.234, 1 / 3]
    write_csv(tmp_path / "t.csv", ["@region", "u"], zip(names, values, strict=True))
    found = read_table(tmp_path / "t.csv")
    assert found.names == ("@region", "u")
    assert (found.texts("@region"), found.numbers("u").tolist()) == (names, values)


def test_the_national_series_matches_pandas(shared):
    path = shared / "data/morocco/covid_national.csv"
    found, frame = read_table(path), pd.read_csv(path, parse_dates=["date"])
    np.testing.assert_array_equal(found.times("date"), frame["date"])
    np.testing.assert_array_equal(found.numbers("recovered", counts=True), frame["recovered"])


@given(
    st.dates(dt.date(1990, 1, 1), dt.date(2050, 1, 1)),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%y", "%d-%m-%y", "%y-%m-%d", "%a %d %b %Y", "%d.%m.%y"]),
)
def test_a_month_of_days_is_never_ambiguous(start, spelling):
    days = [start + dt.timedelta(k) for k in range(32)]
    found = read_table({"day": [day.strftime(spelling) for day in days]}).dates("day")
    np.testing.assert_array_equal(found, np.array(days, "datetime64[s]"))


@given(st.text('an1 ,;."\n-/#', max_size=60))
def test_any_text_gives_a_table_or_a_clear_error(table, text):
    try:
        found = table(text)
        assert len(found.times(found.names[-1])) == len(found)
    except InputError as error:
        assert "t.csv" in str(error)
