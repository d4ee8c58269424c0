"""What each cell of a table of values is for: its time, its place and its group."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from femepi._base import checks, progress
from femepi._base.arrays import Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located
from femepi._base.names import fold, label_key, listed, shown
from femepi._files.columns import meanings
from femepi._files.columns.timing import PERIODS, TIME_NAMES, Times, read_times, time_column
from femepi._files.dates import is_year
from femepi._files.numerals import is_numeral
from femepi._files.reading import in_folder
from femepi._files.tables import TABLE_OPTIONS, Table, read_table
from femepi._geometry.meshes.matching import Matched, Matcher
from femepi._model.groups import Groups
from femepi._simulation.setup import Setup

_ROLES = ("column", "time", "region", "group")
KEYS = ("table", *_ROLES, "key", "periods", "between", "default", "gaps", *TABLE_OPTIONS)


@dataclass(frozen=True, eq=False)
class Entries:
    """The cells of `columns`. Each array broadcasts against them, by row and column.

    An axis that the table lacks is None. A row or a column with no place has the place -1.
    """

    table: Table
    columns: Sequence[str]
    starts: Floats | None
    stops: Floats | None  # where the times are periods
    places: Ints | None  # the position in `matched`
    matched: Matched | None
    groups: Ints | None
    used: Sequence[str]  # the columns that say what a row is for


def table_of(spec: Mapping[str, Unchecked], study: Setup) -> Table:
    named = [spec[role] for role in _ROLES if isinstance(spec.get(role), str)]
    return read_table(
        in_folder(study.folder, spec["table"]),
        expected=[*named, *TIME_NAMES, "region"],
        spellings=Matcher.of(study.domain).spellings if study.domain else (),
        **{key: spec[key] for key in TABLE_OPTIONS if key in spec},
    )


def entries_of(
    table: Table, spec: Mapping[str, Unchecked], study: Setup, groups: Groups
) -> Entries:
    """A long table has one column of values. A wide one has one for each time, region or group."""
    named = {role: checks.text(spec[role], role) for role in _ROLES if role in spec}
    if "periods" in spec:
        checks.choice(spec["periods"], "periods", PERIODS)
    dated = table.date_columns
    if len(dated) > 1 and "column" in named and not table.find(named["column"]):
        del named["column"]  # it only names what the whole table holds
    named = {role: table.column(name) for role, name in named.items()}
    columns = [named["column"]] if "column" in named else []
    time = named.get("time") or _time_column(table, named)
    if not columns and not time and len(dated := dated or [*filter(is_numeral, table.names)]) > 1:
        columns = dated
    group = named.get("group") or (table.find(groups.key, "group") if groups else None)
    used = [name for name in (time, group) if name]
    if time and (meanings.WEEK(time) or meanings.MONTH(time) or fold(time) == "day"):
        used += [n for n in table.columns if meanings.YEAR(n) or meanings.MONTH(n)]

    matcher = Matcher.of(study.domain) if study.domain else None
    if matcher is None and spec.keys() & {"region", "key"}:
        raise InputError("a well-mixed study has no regions. Choose one region's rows by filter.")
    single = [name for name in table.chosen if len(set(table.texts(name))) == 1]
    ignore = [*used, *columns, *single]
    matched = matcher and matcher.rows(
        table, named.get("region"), key=spec.get("key"), ignore=ignore, time=time
    )
    places: Ints | None = None
    if matched:
        used += [matched.column, *matched.helpers]
        places = np.where([*map(bool, matched.regions)], np.arange(len(table)), -1)[:, None]
    members = _members(table, group, groups)[:, None] if group else None

    starts = stops = None
    if time:
        starts, stops = (edge[:, None] for edge in _spans(table, time, spec, study))
    elif len(columns) > 1:
        name = "year" if all(map(is_year, columns)) else "time"
        heads = read_table({name: columns, "value": [0] * len(columns)})
        starts, stops = _spans(heads.of_features(table.label, columns), name, spec, study)
    if not columns:
        free = [n for n in table.columns if n not in used and table.is_numeric(n)]
        labels = {label_key(label): k for k, label in enumerate(groups.labels)}
        own = [name for name in table.columns if name not in used]
        across = None
        if matcher and not matched and own:
            across = matcher.labels(own, key=spec.get("key"), name="the header")
        if not group and (columns := [name for name in own if label_key(name) in labels]):
            members = np.array([labels[label_key(name)] for name in columns])
        elif across and any(across.regions):
            places = np.flatnonzero([*map(bool, across.regions)])
            matched, columns = across, [own[k] for k in places]
        elif len(columns := [n for n in free if not _describes(n)] or free) != 1:
            raise InputError(
                f"{table.label}: set column to the one that holds the values, out of "
                f"{listed(free or table.columns, 12)}."
            )
    if matched and matcher and places is not None:
        _require_regions(table, matched, matcher, by_row=places.ndim == 2)
    if stops is not None and np.isnan(stops).all():
        stops = None
    return Entries(table, columns, starts, stops, places, matched or None, members, used)


def has_times(table: Table, spec: Mapping[str, Unchecked]) -> bool:
    """Whether the values change with a column of times, or stand under dates."""
    column = table.find(spec["column"]) if isinstance(spec.get("column"), str) else None
    wide = column is None and len(table.date_columns) > 1
    wide |= "column" not in spec and sum(map(is_numeral, table.names)) > 1
    return wide or _time_column(table, {"column": column} if column else {}) is not None


def moment(time: float, study: Setup) -> str:
    """A time for a message: its date, if the study has dates."""
    if study.start is None or not abs(time) < 3e5:
        return f"time {time:g}"
    at = datetime.datetime.combine(study.start, datetime.time()) + datetime.timedelta(float(time))
    return f"{at:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def _describes(name: str) -> bool:
    return meanings.CODE(name) or meanings.ROW_NUMBER(name) or meanings.TIME(name)


def _time_column(table: Table, named: Mapping[str, str]) -> str | None:
    """A column with one time all through, such as a census's year, is no axis."""
    time = time_column(table, named.values())
    if time is None or time in named.values():
        return None
    if fold(time) == "t" and not any(table.is_numeric(n) for n in table.columns if n != time):
        return None  # a temperature
    calendar = [n for n in table.columns if meanings.YEAR(n) or meanings.MONTH(n)]
    return time if any(len(set(table.texts(n))) > 1 for n in (time, *calendar)) else None


def _spans(table: Table, column: str, spec: Mapping[str, Unchecked], study: Setup) -> list[Floats]:
    """When each row starts and stops, as times. Moments have NaN for a stop."""
    read = read_times(table, column, start=study.start, periods=spec.get("periods"))
    if read.at.dtype.kind != "M" and read.until is None and study.start and meanings.YEAR(column):
        years = np.where(read.at % 1 == 0, read.at - 1970, np.nan).astype("M8[Y]")
        read = Times(years.astype("M8[s]"), (years + 1).astype("M8[s]"))
    if read.at.dtype.kind == "M" and study.start is None:
        raise InputError(f"{table.label} has dates, so time.start must give the date of time 0.")
    edges = [read.at, np.full(len(table), np.nan) if read.until is None else read.until]
    day = np.timedelta64(1, "D")
    edges = [(e - np.datetime64(study.start)) / day if e.dtype.kind == "M" else e for e in edges]
    return [edge.astype(float) for edge in edges]


def _members(table: Table, column: str, groups: Groups) -> Ints:
    """Each row's group, or -1 for one that covers them all."""
    texts, found = table.labels(column), {}
    own = set(map(label_key, groups.labels))
    for text in dict.fromkeys(texts):
        with located(table.place(texts.index(text))):
            whole = label_key(text) not in own and (not text or meanings.is_total(text))
            found[text] = -1 if whole else groups.index(text)
    return np.array([found[text] for text in texts])


def _require_regions(table: Table, matched: Matched, matcher: Matcher, *, by_row: bool) -> None:
    if not any(matched.regions):
        raise InputError(
            f"{table.label}: {matcher.unknown(next(filter(None, matched.labels), ''))}"
        )
    matched.refuse_misspelt(table.place if by_row else lambda _: table.label)
    matched.report_strays(table.label, "rows" if by_row else "columns")
    if matched.guessed:
        progress.note(f"{table.label}: regions were read from {matched.source}. Set key if wrong.")


def differing(entries: Entries, rows: Sequence[int]) -> list[str]:
    """The columns of text in which these rows differ, which a filter could choose by."""
    table, taken = entries.table.subset(rows), {*entries.used, *entries.columns}
    names = [n for n in table.columns if n not in taken and len(set(table.texts(n))) > 1]
    return sorted(names, key=table.is_numeric)


def example_filter(entries: Entries, rows: Sequence[int]) -> str:
    for name in differing(entries, rows)[:1]:
        text = entries.table.texts(name)[rows[0]]
        return f'They differ in {shown(name)}: add filter = {{ "{name}" = "{text}" }} or the like.'
    return "Remove one."
