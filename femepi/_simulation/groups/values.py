"""Values that differ by group, as expressions over data with a leading group axis."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
import sympy

from femepi._base import checks
from femepi._base.arrays import Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located
from femepi._base.names import shown
from femepi._fem.space import Space
from femepi._model.functions import Pick
from femepi._model.groups import INDEX, Groups
from femepi._model.network import network_of
from femepi._model.operators import Mix
from femepi._model.parse import parse
from femepi._model.scope import Datum, Scope
from femepi._simulation.groups.bands import study_bands
from femepi._simulation.groups.census import Census, as_table_spec, listed_people
from femepi._simulation.groups.contacts import matrix_of
from femepi._simulation.setup import Setup

Reader = Callable[[Unchecked, str], sympy.Expr]  # of a value and its key
SHARE = sympy.Symbol("group share")  # of the residents in each place


class GroupValues:
    """Reads the forms that are by group, and keeps their arrays. `read` takes an expression.

    Attributes:
        contacts: The matrix by which every infection mixes the groups, if the study gives one.
        ageing: The rate at which people pass to the next group, if the study gives one.
        matrices: Each matrix, by the name of its symbol.
        loaded: The matrices and the counts of people that may have come from files, by study key.
    """

    def __init__(self, space: Space, study: Setup, read: Reader) -> None:
        self.groups, self._table = Groups.of(study.groups), study.groups or {}
        self._space, self._folder = space, study.folder
        self.matrices: dict[str, Floats] = {}
        self.contacts: sympy.Expr | None = None
        self.ageing: sympy.Expr | None = None
        self.loaded: dict[str, Floats] = {}
        # The starts of the keys under which a count is not shared out among the groups.
        self._whole: tuple[str, ...] = ()
        common = set(study.model.compartments) - set(network_of(study.model).people)
        self._common = {f"initial.{name}" for name in common}
        self._arrays: dict[str, Floats] = {}  # (groups, 1) or (groups, nodes)
        if not self.groups:
            return
        self._bands = study_bands(self.groups, self._table)
        self._arrays[INDEX.name] = np.arange(self.groups.count, dtype=float)[:, None]
        if (given := self._table.get("contacts")) is not None:
            self.contacts = self.matrix(given, "groups.contacts", read)
        if (given := self._table.get("ageing")) is not None:
            self.ageing = self._ageing(given, read)
        if (people := self.residents) is not None:
            everyone, national = people.sum(axis=0), people.sum(axis=1, keepdims=True)
            shares = np.where(everyone > 0, people, national)
            self._arrays[SHARE.name] = shares = shares / shares.sum(axis=0)
            domain = space.domain
            if domain is not None and domain.population is not None:
                self._arrays["population"] = shares * domain.population
            elif domain is None or people.shape[1] > 1:
                self._arrays["population"] = people

    @cached_property
    def residents(self) -> Floats | None:
        """What `groups.population` gives: (groups, 1), or (groups, nodes) if it names places."""
        if (given := self._table.get("population")) is None:
            return None
        if self._census is not None:
            with located("groups.population"):
                return self._counted(self._census)
        people = listed_people(given, self.groups, "groups.population")
        return self._shaped(people, "groups.population")

    @property
    def names(self) -> Collection[str]:
        return [*self._arrays, *self.matrices]

    @property
    def population(self) -> Floats | None:
        """Each group's residents at the nodes, in the domain's order, if they are known."""
        return self._arrays.get("population")

    def is_by_group(self, value: object) -> bool:
        return bool(self.groups) and isinstance(value, Mapping) and self.groups.key in value

    def is_matrix(self, value: Unchecked) -> bool:
        """Whether it has the written form of a matrix. A file is one if `mix` takes it as such."""
        if not self.is_by_group(value):
            return False
        if not _is_list(rows := value[self.groups.key]):
            return as_table_spec(rows) is not None and not hasattr(rows, "to_frame")
        square = [len(row) for row in rows if _is_list(row)]
        return bool(square) and len(square) == len(rows) and max(square) != self._space.nodes

    def entries(
        self, value: Mapping[str, Unchecked], key: str, default: float | None = None
    ) -> list[Unchecked]:
        """The entry for each group, from `{age = [...]}` or `{age = {label = ...}}`."""
        groups = self.groups
        given = checks.table(value, key, [groups.key, "default"])[groups.key]
        if hasattr(given, "to_dict") and not hasattr(given, "columns"):  # a pandas Series
            given = {str(label): entry for label, entry in given.to_dict().items()}
        if isinstance(given, Mapping):
            named = checks.table(given, key)
            rest = named.pop("default", value.get("default", default))
            with located(key):
                found = {groups.index(label): entry for label, entry in named.items()}
            if rest is None and (
                left := [a for k, a in enumerate(groups.labels) if k not in found]
            ):
                raise InputError(f"{key} leaves out {shown(left)}. Add them, or default = ....")
            return [found.get(k, rest) for k in range(groups.count)]
        if not _is_list(given) or len(given) != groups.count:
            found_text = f"{len(given)}" if _is_list(given) else shown(given)
            raise InputError(
                f"{key} needs a value for each of the {groups.count} groups "
                f"({shown(list(groups.labels))}), not {found_text}."
            )
        return list(given)

    def each(self, entries: list[Unchecked], key: str, read: Reader) -> sympy.Expr:
        """One entry for each group. `read` takes any form of value."""
        keys = [f"{key}.{self.groups.key}.{label}" for label in self.groups.labels]
        self._whole += (f"{key}.{self.groups.key}.",)
        if all(map(checks.is_number, entries)):
            return self.array(np.array(list(map(checks.number, entries, keys))), key)
        nodal = all(isinstance(e, np.ndarray) and e.shape == (self._space.nodes,) for e in entries)
        if nodal and np.isfinite(entries).all():
            return self.array(np.array(entries, float), key)
        return Pick(INDEX, *map(read, entries, keys))

    def array(self, values: Floats, key: str) -> sympy.Symbol:
        """A number for each group, or a row of values at the nodes."""
        self._arrays[name := f"{key} by group"] = self._shaped(values, key)
        return sympy.Symbol(name)

    def matrix(self, value: Unchecked, key: str, read: Reader) -> sympy.Expr:
        """A matrix in any of its forms. `read` takes those of its entries that are expressions."""
        if not self.groups:
            raise InputError(f"{key} is the matrix of a mix, which needs groups. Add [groups].")

        def by_year() -> Floats | None:
            return None if self._census is None else self._census.by_year()

        def named(given: Unchecked, name: str) -> sympy.Expr:
            with located(key):
                self.matrices[name] = matrix_of(
                    given, self.groups, self._bands, by_year, self._folder
                )
            return sympy.Symbol(name)

        rows = value.get(self.groups.key) if isinstance(value, Mapping) else value
        rows = rows if isinstance(rows, list | tuple) and all(map(_is_list, rows)) else []
        if not (texts := dict.fromkeys(e for row in rows for e in row if isinstance(e, str))):
            symbol = named(value, f"matrix {key}")
            self.loaded[key] = self.matrices[symbol.name]
            return symbol
        # Each expression scales a matrix of the places where it stands.
        total = named([[0 if e in texts else e for e in row] for row in rows], f"matrix {key}")
        for k, text in enumerate(texts):
            places = [[float(entry == text) for entry in row] for row in rows]
            total += read(text, key) * named(places, f"matrix {key} {k}")
        return total

    def counted(self, spec: Mapping[str, Unchecked], key: str) -> sympy.Expr | None:
        """The people of each group in a table that has groups; None for any other count."""
        if not self.groups or "table" not in spec or key.startswith(self._whole):
            return None
        with located(key):
            census = Census(spec, self.groups, self._bands, self._folder)
            if not census.is_by_group:
                return None
            people, domain = self._counted(census), self._space.domain
        if domain is not None and people.shape[1] == 1:
            lived = self.population if self.population is not None else domain.population
            lived = np.ones(len(domain.points)) if lived is None else lived
            people = people * lived / np.reshape(lived @ domain.sites.mass, (-1, 1))
        self.loaded[key] = people[:, 0] if domain is None else people
        return self.array(people, key)

    def shared(self, count: sympy.Expr, key: str) -> sympy.Expr:
        """A count of everyone, shared out as the residents are if their groups are known."""
        own = key.startswith(self._whole) or key in self._common
        return count * SHARE if SHARE.name in self._arrays and not own else count

    def refuse_bare_list(self, size: int, key: str) -> None:
        """A list that fits the groups, and not the mesh, lacks their key."""
        if self.groups and size == self.groups.count:
            raise InputError(
                f"{key} is a bare list. For a value in each group, write "
                f"{{ {self.groups.key} = [...] }}."
            )

    def refuse_other_key(self, name: str, entry: object) -> None:
        """A list under a name that is no region was meant to be by group."""
        if _is_list(entry):
            remedy = f"The groups' key is {shown(self.groups.key)}"
            raise InputError(
                f"{shown(name)} has a list, as a value by group does. "
                + (remedy if self.groups else f"Add [groups] with the labels for {name}")
                + "."
            )

    def at_sites(self) -> dict[str, Floats]:
        nodes = self._space.order[self._space.sites.node]
        return {name: v[:, nodes] if v.shape[1] > 1 else v for name, v in self._arrays.items()}

    def at_cells(self, names: Collection[str]) -> dict[str, Floats]:
        assert self._space.domain is not None
        cells = self._space.domain.cells
        return {
            name: v[:, cells].mean(axis=2) if v.shape[1] > 1 else v
            for name, v in self._arrays.items()
            if name in names
        }

    @cached_property
    def _census(self) -> Census | None:
        spec = as_table_spec(self._table.get("population"))
        with located("groups.population"):
            return Census(spec, self.groups, self._bands, self._folder) if spec else None

    def _ageing(self, given: Unchecked, read: Reader) -> sympy.Expr:
        key, count = "groups.ageing", self.groups.count
        if not _is_list(given):
            return read(given, key)
        if len(given) not in (count - 1, count):
            raise InputError(
                f"{key} needs a rate for each of the {count - 1} groups that has a next one, not "
                f"{len(given)}."
            )
        return self.each([*given, 0][:count], key, read)

    def _counted(self, census: Census) -> Floats:
        national, domain = census.national(), self._space.domain
        placed = None if domain is None else census.densities(domain)
        return national[:, None] if placed is None else placed

    def _shaped(self, values: Floats, key: str) -> Floats:
        values = values.reshape(self.groups.count, -1)
        if values.shape[1] not in (1, self._space.nodes):
            raise InputError(
                f"{key} has {values.shape[1]} values for each group. Give one, or one for each of "
                f"the {self._space.nodes} nodes."
            )
        return values


def at_some(value: Datum, sites: Ints) -> Datum:
    """A value at these sites alone, in every group."""
    return value[..., sites] if np.shape(value)[-1:] > (1,) else value


def one_group(data: Mapping[str, Datum], group: int) -> dict[str, Datum]:
    """The data as one group has them."""
    rows = {name: value[group] for name, value in data.items() if np.ndim(value) == 2}
    return {**data, **{name: row if len(row) > 1 else row[0] for name, row in rows.items()}}


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def mixed_names(texts: Iterable[object], parameters: Mapping[str, Unchecked]) -> set[str]:
    """The parameters that stand in a matrix of `mix`, and have a form that may be a matrix."""
    written: dict[str, sympy.Expr] = {}
    for name, value in [*parameters.items(), *((f"text {k}", v) for k, v in enumerate(texts))]:
        # What cannot be read is reported where it is used.
        with suppress(InputError):
            if isinstance(value, str | sympy.Expr):
                written[name] = value if isinstance(value, sympy.Expr) else parse(value, name)
    matrices = [node.args[0] for value in written.values() for node in value.atoms(Mix)]
    found = set()
    for name in Scope(written, {}).reach(matrices) & parameters.keys() if matrices else ():
        value = parameters[name]
        if isinstance(value, Mapping):
            may_be = "table" in value and not value.keys() & {"column", "time", "between"}
        else:
            may_be = hasattr(value, "columns") or (_is_list(value) and all(map(_is_list, value)))
        found |= {name} if may_be else set()
    return found
