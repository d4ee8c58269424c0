"""Which form a value from data has, and whether its numbers are values or counts of people."""

import os
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, collected_warnings, located
from femepi._base.names import fold, label_key, shown
from femepi._files.columns.timing import TIME_NAMES
from femepi._files.dates import is_date
from femepi._files.periods import is_period
from femepi._files.reading import in_folder
from femepi._files.tables import Table
from femepi._geometry.people.counts import density_of, is_count
from femepi._geometry.people.population import from_attribute
from femepi._model.courses import Course
from femepi._model.groups import Groups
from femepi._simulation.inputs import entries
from femepi._simulation.inputs.counted import are_people
from femepi._simulation.inputs.features import attribute_field
from femepi._simulation.inputs.listing import AXES, Listing, is_listed
from femepi._simulation.inputs.tables import Tabulation
from femepi._simulation.setup import Setup, data_read

Read = Listing | Floats | Mapping[str, Unchecked]

_SOURCES = ("table", "raster", "attribute")
_ONLY_OF_PEOPLE = {"lon", "lat", "x", "y", "town", "radius", "scale", "add", "density"}
_ONLY_OF_VALUES = {"time", "periods", "between", "default", "gaps"}


def is_data(value: Unchecked, study: Setup) -> bool:
    """Whether a value comes from data. A region may have the name of one of the keys."""
    if not isinstance(value, Mapping):
        return hasattr(value, "reset_index")
    regions = set(map(label_key, study.domain.regions)) if study.domain else set()
    by_region = {*map(label_key, map(str, value))} <= {*regions, "default"} and all(
        checks.is_number(entry) or (isinstance(entry, str) and not _is_file(entry, study))
        for entry in value.values()
    )
    return is_listed(value) or (not by_region and any(key in value for key in _SOURCES))


class Sources:
    """Reads each of a study's sources once, so that what it saves is what it ran with."""

    def __init__(self, study: Setup, groups: Groups) -> None:
        self._study, self._groups = study, groups
        self._known: dict[str, Read] = data_read(study)

    def read(self, value: Unchecked, key: str) -> Read:
        """A listing, an array on the mesh or, for counts of people, the keys that describe them."""
        if is_listed(value):
            return Listing.of(value, key, self._study)
        if key not in self._known:
            with located(key):
                self._known[key] = _read(value, key, self._study, self._groups)
        return self._known[key]

    def course(self, value: Unchecked, key: str) -> Course:
        """A number, or a series in time alone in any of its forms."""
        found = self.read(value, key) if is_data(value, self._study) else checks.number(value, key)
        if isinstance(found, float):
            found = Listing(np.full((1, 1, 1), found), np.empty(0))
        if not isinstance(found, Listing) or found.regions or found.groups:
            raise InputError(
                f"{key} can vary only in time. Give times and values, or a table with one row for "
                "each time."
            )
        return found.course()

    def stored(self, value: Unchecked, key: str) -> Unchecked:
        """A value with its data in place of its files. Counts of people stay as they are given."""
        if isinstance(value, list):
            labels = self._groups.labels
            by_group = key.endswith(f".{self._groups.key}") and len(value) == len(labels)
            names = labels if by_group else map(str, range(len(value)))
            return [self.stored(item, f"{key}.{k}") for k, item in zip(names, value, strict=True)]
        if not is_data(value, self._study):
            if not isinstance(value, Mapping) or "people" in value:
                return value
            return {name: self.stored(item, f"{key}.{name}") for name, item in value.items()}
        if is_listed(value):
            return {name: _plain(item) for name, item in value.items()}
        # These two are read at once, so any that was not is something else, such as a matrix.
        if key not in self._known and key.startswith(("parameters.", "initial.")):
            return value
        found = self.read(value, key)
        if isinstance(found, Listing):
            return found.spec() if found.spec().keys() & AXES else found.values.item()
        return found


def holds_data(value: Unchecked, study: Setup) -> bool:
    """Whether any value within this one comes from data."""
    if is_data(value, study):
        return True
    inner = value.values() if isinstance(value, Mapping) else value
    return isinstance(value, Mapping | list) and any(holds_data(item, study) for item in inner)


def _read(value: Unchecked, key: str, study: Setup, groups: Groups) -> Read:
    section = key.partition(".")[0]
    spec = checks.table(value if isinstance(value, Mapping) else {"table": value}, "it")
    meant = checks.choice(spec.pop("as"), "as", ("values", "people")) if "as" in spec else None
    if hasattr(spec.get("table"), "reset_index"):
        spec["table"] = _with_named_index(spec["table"], study, groups)
    if spec.keys() & _ONLY_OF_VALUES:
        meant = meant or "values"
    if section == "initial" or spec.keys() & _ONLY_OF_PEOPLE:
        meant = meant or "people"
    # Only in these two have tables and rasters always been counts of people.
    if section not in ("parameters", "controls") or not (study.domain and is_count(value)):
        meant = meant or "values"
    if "table" in spec:
        return spec if meant == "people" else _table(spec, key, study, groups, sure=bool(meant))
    if study.domain is None:
        raise InputError("a well-mixed study has no map. Add a domain, or give a number.")
    default = checks.number(spec["default"], "default") if "default" in spec else None
    if "attribute" in spec:
        checks.table(spec, "it", ("attribute", "scale" if meant == "people" else "default"))
        name = checks.text(spec["attribute"], "attribute")
        if meant != "people":
            return attribute_field(study.domain, name, default)
        scale = checks.positive(spec["scale"], "scale") if "scale" in spec else None
        return from_attribute(study.domain, name, scale, "the map")
    if meant == "people":
        return spec
    from femepi._geometry.people.raster_fields import RasterField

    try:
        raster = RasterField(study.domain, spec, study.folder)
    except InputError:
        if meant or not _countable(spec, study):
            raise
        return spec
    if not meant and are_people(raster.pixels, _label(spec["raster"]), key, study):
        return spec
    return raster.in_cells(default)


def _table(
    spec: dict[str, Unchecked], key: str, study: Setup, groups: Groups, *, sure: bool
) -> Listing | Mapping[str, Unchecked]:
    if not sure and not isinstance(spec.get("column", ""), str):
        return spec  # counts in several columns are added
    table = entries.table_of(spec, study)
    if not sure and _counts_people(table, spec, key, study, groups):
        return spec
    checks.table(spec, "a table of values", entries.KEYS)
    found = entries.entries_of(table, spec, study, groups)
    return Tabulation(found, spec, study, groups).listing()


def _counts_people(
    table: Table, spec: dict[str, Unchecked], key: str, study: Setup, groups: Groups
) -> bool:
    timed = entries.has_times(table, spec)
    where = table.find("lon", "longitude", "long", "lng", "x", "easting", "town", "city", "ville")
    scattered = where is not None and len(set(table.texts(where))) > 1
    if timed and not scattered:
        return False
    try:
        with collected_warnings():
            found = entries.entries_of(table, spec, study, groups)
            numbers = np.concatenate([table.numbers(name) for name in found.columns])
    except InputError:
        return not (timed and "column" in spec) and _countable(spec, study)
    if found.matched:
        return not timed and are_people(numbers, _label(spec["table"]), key, study)
    # Dated rows at many points may be cases, which add up, or the readings of weather stations.
    counted = found.groups is None and _countable(spec, study)
    return counted and (not timed or are_people(numbers, _label(spec["table"]), key, study))


def _countable(spec: Mapping[str, Unchecked], study: Setup) -> bool:
    assert study.domain is not None
    with suppress(InputError), collected_warnings():
        return density_of(study.domain, spec, study.folder) is not None
    return False


def _label(source: object) -> str:
    return shown(os.fspath(source)) if isinstance(source, str | os.PathLike) else "the table"


def _with_named_index(data: Unchecked, study: Setup, groups: Groups) -> object:
    """A pandas object whose index says by its names what it holds."""
    frame = data.to_frame("value") if hasattr(data, "to_frame") else data
    if str(frame.index.dtype).startswith("period[W"):
        frame = frame.to_timestamp()  # pandas spells a week as two dates
    index, names = frame.index, list(frame.index.names)
    counting = type(index).__name__ == "RangeIndex" and names == [None]
    if counting and frame is data:
        return frame
    if (
        counting
        and study.domain
        and len(index) in map(len, (study.domain.points, study.domain.cells))
    ):
        raise InputError(
            "this Series could be by time or on the mesh. Name its index 'time', or give "
            "its to_numpy()."
        )
    timed = any(fold(str(name)) in TIME_NAMES for name in frame.columns)
    for k, name in enumerate(names):
        level = index.get_level_values(k)
        texts = set(map(label_key, map(str, level.unique()[:300])))
        if type(level).__name__ in ("DatetimeIndex", "PeriodIndex") and name not in TIME_NAMES:
            names[k] = "time"
        elif name is None and texts == set(map(label_key, groups.labels)):
            names[k] = groups.key
        elif name is None and level.inferred_type == "string":
            dated = all(is_date(label) or is_period(label) for label in level.unique()[:50])
            names[k] = "time" if dated else "region"
        elif name is None and (frame is not data or not timed):
            names[k] = "time"
    return frame.rename_axis(names) if names != [None] else frame.reset_index(drop=True)


def _plain(item: Unchecked) -> Unchecked:
    if isinstance(item, range) or hasattr(item, "to_numpy"):
        item = np.asarray(item)
    if isinstance(item, np.ndarray) and item.dtype.kind in "MO":
        return (item.astype("M8[s]") if item.dtype.kind == "M" else item).tolist()
    return item


def _is_file(name: str, study: Setup) -> bool:
    return os.path.isfile(in_folder(study.folder, name))  # noqa: PTH113 (never raises)
