"""Numbers, expressions, tables by region and arrays, all turned into expressions over data."""

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np
import sympy

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located
from femepi._base.frozen import altered
from femepi._base.names import shown, suggest
from femepi._fem.space import Space
from femepi._geometry.people.counts import density_of
from femepi._model.courses import Given
from femepi._model.functions import Pick
from femepi._model.groups import INDEX
from femepi._model.parse import names_in, parse
from femepi._model.program import TIME
from femepi._simulation.controls import zones_in
from femepi._simulation.groups.values import GroupValues, one_group
from femepi._simulation.inputs.listing import Listing
from femepi._simulation.inputs.placing import placed
from femepi._simulation.inputs.sources import Sources, is_data
from femepi._simulation.setup import Setup


class Values:
    """Reads users' values, keeps the arrays they need, and remembers where each name was used."""

    def __init__(
        self, space: Space, study: Setup, copies: Mapping[str, Floats] | None = None
    ) -> None:
        self.space, self.study, self.folder = space, study, study.folder
        self.uses: list[tuple[str, sympy.Expr]] = []
        self.by_group = GroupValues(space, study, self.expression)
        self.groups = self.by_group.groups
        self.sources = Sources(study, self.groups)
        self._group: int | None = None
        self.regions: dict[str, list[str]] = {}  # of each table, by the name of its index
        self._nodal: dict[str, Floats] = {}
        self._zonal: dict[str, Floats] = {}
        self._cellular: dict[str, Floats] = {}
        self._copies = copies or {}
        if (domain := space.domain) is not None:
            self._nodal = {**domain.point_data, "x": domain.points[:, 0], "y": domain.points[:, 1]}
            if domain.population is not None:
                self._nodal["population"] = domain.population

    def expression(self, value: Unchecked, key: str) -> sympy.Expr:
        """A number or a text, or an expression that is already parsed."""
        expression = value if isinstance(value, sympy.Expr) else parse(value, key)
        self.uses.append((key, expression))
        return expression

    def field(self, value: Unchecked, key: str, *, default: float | None = None) -> sympy.Expr:
        """A value in any of its forms. `default` fills what a table by region leaves out."""
        if key in self._copies:
            self._nodal[f"array {key}"] = self._copies[key]
            return sympy.Symbol(f"array {key}")
        if self.by_group.is_matrix(value) and key.startswith("parameters."):
            return self.by_group.matrix(value, key, self.expression)
        if self.by_group.is_by_group(value):
            entries = self.by_group.entries(value, key, default)
            return self.by_group.each(entries, key, partial(self.field, default=default))
        if is_data(value, self.study):
            value = self.sources.read(value, key)
            if isinstance(value, Listing):
                return self._listing(value, key, default)
            if isinstance(value, Mapping):
                return self._count(value, key)
        if isinstance(value, np.ndarray | list | tuple):
            return self._array(value, key)
        if isinstance(value, Mapping):
            counted = "people" in value
            return self._count(value, key) if counted else self._table(value, key, default)
        expression = self.expression(value, key)
        own = key.partition(".")[2]
        if own in self._nodal and own in names_in(expression):
            # `beta = "beta"` can only mean the mesh's array of that name.
            return expression.subs(sympy.Symbol(own), self._array(self._nodal[own], key))
        return expression

    def indicator(self, regions: Collection[str], key: str) -> sympy.Expr:
        """1 in these regions and 0 elsewhere; 1 everywhere if there is none."""
        if not regions:
            return sympy.S.One
        with located(key):
            self._zonal[f"in {key}"] = 1.0 * zones_in(self.space, list(regions))
        return sympy.Symbol(f"in {key}")

    def at_sites(self) -> dict[str, Floats]:
        space = self.space
        found = {
            **{name: space.at_sites(values) for name, values in self._nodal.items()},
            **{name: values[..., space.sites.zone] for name, values in self._zonal.items()},
            **{name: space.cell_means(values) for name, values in self._cellular.items()},
        }
        return self._narrowed(found | self.by_group.at_sites())

    def at_cells(self, names: Collection[str]) -> dict[str, Floats]:
        assert self.space.domain is not None
        cells, zone = self.space.domain.cells, self.space.sites.cell_zone
        found = {
            **{name: v[cells].mean(axis=1) for name, v in self._nodal.items() if name in names},
            **{name: v[..., zone] for name, v in self._zonal.items() if name in names},
            **self._cellular,
        }
        return self._narrowed(found | self.by_group.at_cells(names))

    def in_group(self, group: int) -> "Values":
        """A view whose arrays are one group's, with no group axis."""
        return altered(self, _group=group)

    def _narrowed(self, data: dict[str, Floats]) -> dict[str, Floats]:
        return data if self._group is None else one_group(data, self._group)

    def check_names(self, known: Collection[str]) -> None:
        names = {"t", "pi", *known, *self._nodal, *self.by_group.names}
        for key, expression in self.uses:
            for name in sorted(names_in(expression) - names):
                if name in ("x", "y"):
                    remedy = "A well-mixed study has no coordinates: add a domain."
                elif name == "population":
                    remedy = "This domain has no population: give it one, or use numbers."
                else:
                    spelled = sorted(other for other in names if " " not in other)
                    remedy = f"{suggest(name, spelled)} Or define it as a parameter or a control."
                raise InputError(f"{key}: unknown name {name!r}. {remedy}")

    def _array(self, value: Unchecked, key: str) -> sympy.Expr:
        domain = self.space.domain
        try:
            array = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            array = np.array([np.nan])
        if not np.isfinite(array).all():
            raise InputError(f"{key} must hold finite numbers only, not {shown(value)}.")
        if array.size == 1:
            return parse(array.item(), key)
        if domain is None or array.size not in (len(domain.cells), len(domain.points)):
            self.by_group.refuse_bare_list(array.size, key)
        if domain is None:
            raise InputError(f"{key} must be one number in a well-mixed study, not {array.size}.")
        stores = {(len(domain.cells),): self._cellular, (len(domain.points),): self._nodal}
        if array.shape not in stores:
            raise InputError(
                f"{key} has shape {array.shape}. Give one number, or one for each of the "
                f"{len(domain.points)} nodes or the {len(domain.cells)} cells."
            )
        stores[array.shape][f"array {key}"] = array
        return sympy.Symbol(f"array {key}")

    def _listing(self, listing: Listing, key: str, default: float | None) -> sympy.Expr:
        with located(key):
            listing, row = placed(listing, self.space, self.groups, default)
        if not len(listing.times):
            if listing.values.size == 1:
                return parse(listing.values.item(), key)
            by_zone = listing.values[0, row].T
            self._zonal[f"array {key}"] = by_zone if listing.groups else by_zone[0]
            return sympy.Symbol(f"array {key}")
        column = sympy.S.Zero
        if listing.regions:
            self._zonal[f"column {key}"] = 1.0 * row
            column = sympy.Symbol(f"column {key}")
        if listing.groups:
            column = column * len(listing.groups) + INDEX
        return Given.of(listing.course(), key)(column, TIME)

    def _count(self, spec: Mapping[str, Unchecked], key: str) -> sympy.Expr:
        found = self.by_group.counted(spec, key)
        return self.by_group.shared(self._everyone(spec, key), key) if found is None else found

    def _everyone(self, spec: Mapping[str, Unchecked], key: str) -> sympy.Expr:
        if self.space.domain is None:
            checks.table(spec, f"{key}, in a well-mixed study,", ["people"])
            return parse(checks.number(spec["people"], f"{key}.people"), key)
        with located(key):
            return self._array(density_of(self.space.domain, spec, self.folder), key)

    def _entry(self, value: Unchecked, key: str) -> sympy.Expr:
        nested = self.by_group.is_by_group(value) or is_data(value, self.study)
        return self.field(value, key) if nested else self.expression(value, key)

    def _table(self, table: Mapping[str, Unchecked], key: str, default: float | None) -> sympy.Expr:
        """Where regions overlap, the later entry holds."""
        entries = checks.table(table, key)
        rest = entries.pop("default", default)
        options = [self._entry(0 if rest is None else rest, f"{key}.default")]
        index = np.zeros(self.space.sites.zones)
        for region, value in entries.items():
            with located(key):
                self.by_group.refuse_other_key(region, value)
                index[zones_in(self.space, [region])] = len(options)
            options.append(self._entry(value, f"{key}.{region}"))
        if rest is None and not index.all():
            raise InputError(f"{key} leaves part of the domain out. Add default = ... to it.")
        self._zonal[f"index {key}"], self.regions[f"index {key}"] = index, list(entries)
        return Pick(sympy.Symbol(f"index {key}"), *options) if entries else options[0]
