"""Whether the rows that repeat a place count different people, and so may be added."""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from femepi._base.arrays import Bools, Floats
from femepi._base.errors import InputError, warn
from femepi._base.names import fold, label_key, listed, shown
from femepi._files.columns import meanings
from femepi._files.dates import is_date, is_year
from femepi._files.tables import Table

_ALIKE = 1.15  # the ratio within which counts look like estimates of one number
_ROUNDING = 2e-3  # by which a total may differ from the sum of its parts
_APART = re.compile(
    r"m|f|w|h|(fe)?males?|(wo)?men|hommes?|femmes?|hombres?|mujer(es)?|urba(n|in|no|na)|rural|"
    r"infants?|child(ren)?|young|youth|adults?|middle|old(er)?|elderly|seniors?"
)
_LABELS = (meanings.TIME, meanings.AGE, meanings.GROUP, meanings.ALTERNATIVE, meanings.PLACE)
_ADD = "set add = true if they count different people"


def distinct_rows(
    table: Table,
    places: Sequence[Hashable],
    counts: Floats,
    *,
    column: str | None = None,
    ignore: Collection[str] = (),
    wider: bool = False,
) -> Bools:
    """The rows that count each person once. Subtotals are left out, and other overlaps refused.

    `column` names the rows' `places`, and `wider` says that the file also had places off the map.
    """
    kept = np.ones(len(table), bool)
    rows_of: dict[Hashable, list[int]] = defaultdict(list)
    for row, place in enumerate(places):
        rows_of[place].append(row)
    groups = [rows for rows in rows_of.values() if len(rows) > 1]
    if not groups:
        return kept
    names = [name for name in table.columns if name not in ignore and _is_label(table, name)]
    labels = {name: table.texts(name) for name in names}
    own = [place if isinstance(place, str) else "" for place in places]
    repeats = _Repeats(table, counts, groups, labels, column, own)
    if wider:
        repeats.refuse_namesakes([rows[0] for rows in rows_of.values() if len(rows) == 1])
    totals = repeats.totals()
    kept[totals] = False
    parts = [[row for row in rows if kept[row]] for rows in groups]
    repeats = replace(repeats, groups=[rows for rows in parts if len(rows) > 1])
    repeats.refuse_overlaps()
    if totals:
        warn(
            f"{table.label}: {len(totals):,} rows, from line {table.lines[min(totals)]} on, are "
            "totals of other rows, and were left out."
        )
    repeats.report_doubts()
    return kept


def _is_label(table: Table, name: str) -> bool:
    if not table.is_numeric(name):
        return True
    if meanings.PEOPLE(name) or meanings.NO_COUNT(name) or is_date(name):
        return False
    values = set(table.texts(name))
    named = any(label(name) for label in _LABELS) or meanings.CODE(name)
    # A column such as "census 2011" is a count, whatever its words.
    plain = not any(map(is_year, meanings.words(name)))
    few = 2 * len(values) <= len(table) and len(values) < 100
    return plain and (named or (few and all(map(str.isdigit, values))))


@dataclass(frozen=True)
class _Repeats:
    table: Table
    counts: Floats
    groups: list[list[int]]  # the rows of each place that has several
    labels: dict[str, list[str]]
    column: str | None
    places: list[str]

    def varying(self) -> dict[str, list[int]]:
        """Each column that tells a place's rows apart, with the first such rows."""
        found = {}
        for name, texts in self.labels.items():
            split = (rows for rows in self.groups if len({texts[row] for row in rows}) > 1)
            if name not in self.table.chosen and (rows := next(split, None)):
                found[name] = rows
        return found

    def totals(self) -> list[int]:
        """The rows that are labelled as totals, or not at all, and add up as totals do."""
        columns = {name: self.labels[name] for name in self.varying()}
        stated = {name: set(filter(meanings.is_total, set(ts))) for name, ts in columns.items()}

        def marked(rows: list[int], implied: bool) -> list[int]:
            found: set[int] = set()
            for name, texts in columns.items():
                if len(values := {texts[row] for row in rows}) > 1:
                    marks = stated[name] & values
                    if implied:
                        own = ("", label_key(self.places[rows[0]]))
                        marks |= {v for v in values if label_key(v) in own or v in ("00", "000")}
                    found.update(row for row in rows if texts[row] in marks)
            return sorted(found) if len(found) < len(rows) else []

        def adds_up(rows: list[int], totals: list[int]) -> bool:
            # With totals by sex, by age and of both, everyone is counted three more times.
            whole = self.counts[totals].sum()
            parts = self.counts[rows].sum() - whole
            times = max(1, round(whole / parts)) if parts else 1
            return bool(abs(whole - times * parts) <= _ROUNDING * whole)

        implied = [(rows, found) for rows in self.groups if (found := marked(rows, True))]
        sound = [(rows, found) for rows, found in implied if adds_up(rows, found)]
        # A town may share its district's name, and hold half of its people by chance.
        if 2 * len(sound) <= len(implied) or all(len(r) - len(f) < 2 for r, f in sound):
            sound = []
        totals, settled = [row for _, found in sound for row in found], {r[0] for r, _ in sound}
        for rows in self.groups:
            if rows[0] not in settled and (found := marked(rows, False)):
                if not adds_up(rows, found):
                    name = next(n for n, texts in columns.items() if texts[found[0]] in stated[n])
                    raise self._refusal(name, rows, "a total and other rows", found[0])
                totals += found
        return totals

    def refuse_namesakes(self, single: list[int]) -> None:
        """A national table may use a district's name again in other provinces."""
        for name, rows in self.varying().items():
            texts = self.labels[name]
            home = {texts[row] for row in single}
            everywhere = all(home <= {texts[row] for row in group} for group in self.groups)
            if name != self.column and len(home) == 1 and everywhere:
                raise self._refusal(name, rows, "rows that may be of other places", single[0])

    def refuse_overlaps(self) -> None:
        varying = self.varying()
        finer = self.has_finer_places()
        for name, rows in varying.items():
            if name == self.column:
                continue
            if not finer and self._is_time(name):
                raise self._refusal(name, rows, "rows for several times", rows[-1])
            if not finer and (meanings.ALTERNATIVE(name) or self._are_alternatives(name)):
                raise self._refusal(name, rows, "rows that may count the same people", rows[0])
            for group in self.groups if self._is_age(name) else ():
                if clash := _overlapping({self.labels[name][row] for row in group}):
                    problem = f"the overlapping ages {listed(clash)}"
                    raise self._refusal(name, group, problem, group[0])
        self._refuse_copies()
        self._refuse_hidden_totals([name for name in varying if not self._is_partition(name)])

    def has_finer_places(self) -> bool:
        return any(map(self._names_places, self.varying()))

    def report_doubts(self) -> None:
        varying, finer = self.varying(), self.has_finer_places()
        doubtful = [
            name
            for name in varying
            if name != self.column
            and not self._is_partition(name)
            and self._recurs(name)
            and not meanings.AGE(name)
            and not (finer and self.table.is_numeric(name))
        ]
        explained = varying or any(
            len({self.labels[name][row] for row in rows}) > 1
            for name in self.labels.keys() & self.table.chosen
            for rows in self.groups
        )
        if doubtful or (self.groups and self.column and not explained):
            how = f"differ in {listed(doubtful)}" if doubtful else "repeat a place"
            warn(
                f"{self.table.label}: rows that {how} were added up. If they count the same "
                "people, choose among them with filter; if not, set add = true."
            )

    def _refuse_copies(self) -> None:
        columns = [self.table.texts(name) for name in self.table.columns]
        named = any(name != self.column for name in self.labels)
        for rows in self.groups:
            seen: dict[tuple[str, ...], int] = {}
            for row in rows:
                first = seen.setdefault(tuple(texts[row] for texts in columns), row)
                # Small counts coincide, as in a list with a row for each case.
                if first != row and self.counts[row] >= 100 and (named or len(rows) == 2):
                    raise InputError(
                        f"{self.table.place(row)} repeats line {self.table.lines[first]}. "
                        f"Remove one, or {_ADD}."
                    )

    def _refuse_hidden_totals(self, unknown: list[str]) -> None:
        """A row that is the sum of the others, too exactly or too often for chance."""
        if not unknown and self.varying():
            return
        found = []
        for rows in (large := [rows for rows in self.groups if len(rows) > 2]):
            counts = self.counts[rows]
            if (counts > 0).sum() > 2 and abs(2 * counts.max() / counts.sum() - 1) < 1e-9:
                found.append((rows, rows[counts.argmax()]))
        exact = any(len(f"{self.counts[row]:.0f}".strip("0")) > 2 for _, row in found)
        alike = [name for name in unknown if len({self.labels[name][r] for _, r in found}) == 1]
        if 2 * len(found) > len(large) and (exact or (len(found) > 1 and (alike or not unknown))):
            rows, row = found[0]
            if unknown:
                raise self._refusal((alike or unknown)[0], rows, "a row that sums the rest", row)
            raise InputError(
                f"{self.table.place(row)} is the sum of the other rows for its place. "
                f"Remove such totals, or {_ADD}."
            )

    def _values(self, name: str) -> set[str]:
        return {self.labels[name][row] for rows in self.groups for row in rows}

    def _recurs(self, name: str) -> bool:
        """Whether places share the column's labels, as they do classes and not towns."""
        texts = self.labels[name]
        uses = sum(len({texts[row] for row in rows}) for rows in self.groups)
        return uses >= 1.5 * len(self._values(name)) or (
            len(self.groups) == 1 and not meanings.PLACE(name) and self.column is not None
        )

    def _names_places(self, name: str) -> bool:
        """Whether nearly every row is of another town or commune."""
        values, rows = self._values(name), sum(map(len, self.groups))
        wordy = not any(re.search(r"\d", value) for value in values)
        several = len(self.groups) > 1 or meanings.PLACE(name)
        other = meanings.TIME(name) or meanings.CODE(name)
        return wordy and several and len(values) > 0.9 * rows and not other

    def _are_alternatives(self, name: str) -> bool:
        """Whether the labels name different measures, or go with counts that are all alike."""
        if meanings.GROUP(name) or meanings.AGE(name) or self._is_partition(name):
            return False
        if not self._recurs(name):
            return False
        values = self._values(name)
        if any(map(meanings.PEOPLE, values)) and any(map(meanings.NO_COUNT, values)):
            return True
        parts = [self.counts[rows] for rows in self.groups]
        return len(parts) > 1 and all(100 < own.max() < _ALIKE * own.min() for own in parts)

    def _is_time(self, name: str) -> bool:
        if "birth" in fold(name) or meanings.AGE(name):
            return False
        values = self._values(name) - {""}
        if meanings.PLACE(name) or meanings.CODE(name):
            return False
        if meanings.TIME(name):
            return meanings.MONTH(name) or all(re.search(r"\d", value) for value in values)
        return all(is_date(value) or any(map(is_year, meanings.words(value))) for value in values)

    def _is_age(self, name: str) -> bool:
        bands = [_band(value) for value in self._values(name)]
        return meanings.AGE(name) or 2 * sum(bool(b and b[1] > b[0]) for b in bands) > len(bands)

    def _is_partition(self, name: str) -> bool:
        values = self._values(name)
        return all(_APART.fullmatch(fold(value)) for value in values) or (
            self._is_age(name) and all(map(_band, values)) and not self._coded_total(name)
        )

    def _coded_total(self, name: str) -> bool:
        """Classes that are numbered from 0 often use it for all of them."""
        return all(value.isdigit() for value in self._values(name))

    def _refusal(self, name: str, rows: list[int], problem: str, example: int) -> InputError:
        texts, place = self.labels[name], self.places[rows[0]]
        return InputError(
            f"{self.table.place(rows[1])}: {shown(place) if place else 'one place'} has {problem}, "
            f"by the column {shown(name)} ({listed(texts[row] for row in rows)}). Choose among "
            f'them, as in filter = {{ "{name}" = "{texts[example]}" }}, or {_ADD}.'
        )


def _band(label: str) -> tuple[float, float] | None:
    """The first and last year of an age such as 7, 0-4, <5, 65+ or Eurostat's Y_GE65."""
    text = label.casefold()
    ages = [int(age) for age in re.findall(r"\d+", text[:60])]
    if not ages or max(ages) > 130 or re.search(r"month|mois|mes|week|day|\dm\b", text):
        return None
    if len(ages) == 2:
        return ages[0], ages[1]
    if len(ages) == 1 and re.search(r"<|≤|under|less|below|lt|moins|menos|unter", text):
        return 0, ages[0] - 1
    if len(ages) == 1 and re.search(r"[+>≥]|over|older|above|more|plus|_ge|m[aá]s|oltre", text):
        return ages[0], np.inf
    return (ages[0], ages[0]) if len(ages) == 1 else None


def _overlapping(labels: set[str]) -> list[str]:
    """Two bands that share more than an end, as 0-5 and 5-10 do."""
    bands = sorted((band, label) for label in labels if (band := _band(label)))
    for (low, first), (high, second) in pairwise(bands):
        if high[0] < low[1] or high[0] == low[0]:
            return [first, second]
    return []
