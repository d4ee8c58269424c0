"""A study's `[[borders]]`: fixed values, and people who leave or arrive along the boundary.

A constant multiple of a compartment's own density leaves through the implicit solves, so that it
sets no limit on the step. Any other outflow joins the rates at the sites on the border.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy
from scipy import sparse

from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.errors import InputError, located
from femepi._fem.movement import Fixed, Movement
from femepi._fem.space import Bilinear
from femepi._fem.transport.custom import mended
from femepi._fem.transport.rim import Rim, is_linear
from femepi._geometry.meshes.boundary import border_edges
from femepi._model.functions import Below, Pick
from femepi._model.scope import Scope
from femepi._simulation.setup import Setup
from femepi._simulation.time.structure import is_affine
from femepi._simulation.values import Values


@dataclass(frozen=True, eq=False)
class Condition:
    """What one border says of one compartment. It has an expression, or else a bilinear form.

    `extent` names the data at the sites: 1 where the value is fixed, or else km of border by km².
    """

    name: str
    kind: str  # "value" or "outflow"
    where: str | int | Sequence[str | int] | None
    key: str
    rim: Rim
    expression: sympy.Expr
    form: "Bilinear | None" = None

    @property
    def extent(self) -> sympy.Symbol:
        return sympy.Symbol(f"on {self.key}")


def conditions_of(study: Setup, values: Values) -> list[Condition]:
    """Each with a part of the boundary that no later one takes for the same compartment."""
    found = []
    for k, kind, name, rim in rims_of(study):
        given, key = study.borders[k][kind][name], f"borders.{k}.{kind}.{name}"
        form = given if hasattr(given, "assemble") else None
        if form is not None and kind == "value":
            raise InputError(f"{key} must be a value. A form can stand only as an outflow.")
        if is_linear(form):
            with located(key):
                given, form = rim.outflows(form), None
        expression = sympy.S.Zero if form is not None else values.field(given, key)
        found.append(
            Condition(name, kind, study.borders[k].get("where"), key, rim, expression, form)
        )
    return found


def rims_of(study: Setup) -> list[tuple[int, str, str, Rim]]:
    """The border's position, the kind, the compartment and the edges of each condition."""
    if not study.borders:
        return []
    if study.domain is None:
        raise InputError("a well-mixed study has no borders. Add a domain, or remove [[borders]].")
    found, taken = [], dict[str, Ints]()
    for k, border in reversed(list(enumerate(study.borders))):
        with located(f"border {k + 1}"):
            rim = Rim.of(study.domain, border_edges(study.domain, border.get("where")))
        for kind in ("outflow", "value"):
            for name in reversed(border.get(kind, {})):
                later = taken.get(name, rim.facets[:0])
                taken[name] = np.union1d(later, rim.facets)
                if not len(left := np.setdiff1d(rim.facets, later)):
                    raise InputError(
                        f"border {k + 1} would do nothing to {name}, as later borders cover all "
                        "of it. Put the general border first, or add the outflows up in one."
                    )
                found.append((k, kind, name, replace(rim, facets=left)))
    return found[::-1]


def extents(conditions: Sequence[Condition]) -> dict[str, Floats]:
    found = {}
    for condition in conditions:
        rim = condition.rim
        sites = rim.space.sites
        fixed = condition.kind == "value"
        found[condition.extent.name] = (
            1.0 * rim.nodes[sites.node] if fixed else rim.lengths / sites.weight
        )
    return found


class Borders:
    """`scope` holds the conditions' `extents`, and `varying` names all that changes in a run."""

    def __init__(
        self, conditions: Sequence[Condition], scope: Scope, varying: Collection[str]
    ) -> None:
        self.conditions, self.scope = conditions, scope
        self.names = tuple(dict.fromkeys(condition.name for condition in conditions))
        self._varying = set(varying)
        self._leaks: dict[Condition, sympy.Expr] = {}
        self._rests: dict[Condition, sympy.Expr] = {}
        for condition in conditions:
            if condition.kind == "outflow":
                self._leaks[condition], self._rests[condition] = self._split(condition)
            if not scope.reach([condition.expression]) & self._varying:
                self._check(condition)

    @property
    def leaks(self) -> list[sympy.Expr]:
        """The coefficients that enter the movement."""
        return list(self._leaks.values())

    def outflow(self, name: str) -> sympy.Expr:
        """The part that is not in the movement, as a rate by the km² at the sites."""
        return sympy.Add(
            *(
                condition.extent * Pick(Below(0, condition.extent), 0, rest)
                for condition, rest in self._rests.items()
                if condition.name == name and rest != 0
            )
        )

    def rate(self, name: str, inside: sympy.Expr) -> sympy.Expr:
        """The rate with what leaves by the border. At fixed nodes it is the value itself."""
        rate = inside - self.outflow(name)
        for condition in self._of(name, "value"):
            rate = Pick(condition.extent, rate, condition.expression)
        return rate

    def fixed(self, compartments: Sequence[str]) -> Fixed | None:
        held = {name: nodes for name in self.names if (nodes := self.held(name)) is not None}
        if not held:
            return None
        free = np.zeros_like(next(iter(held.values())))
        zero = all(c.expression.is_zero for c in self.conditions if c.kind == "value")
        return Fixed(np.column_stack([held.get(name, free) for name in compartments]), zero)

    def key(self, name: str) -> Hashable:
        """Equal for compartments whose borders do the same to their movement."""
        return tuple(
            (c.kind, c.rim.facets.tobytes(), self._leaks.get(c), id(c.form))
            for c in self.conditions
            if c.name == name
        )

    def applied(
        self, name: str, movement: Movement, changes: Mapping[str, float] | None = None
    ) -> Movement:
        for condition in self._of(name, "outflow"):
            if condition.form is not None:
                with located(condition.key):
                    movement = _with_form(movement, condition)
            elif (leak := self._leaks[condition]) != 0:
                movement = _leaking(movement, condition.rim, self.scope.evaluate(leak, changes))
        return replace(movement, fixed=self.held(name))

    def slope(
        self, name: str, change: Movement, parameter: str, changes: Mapping[str, float]
    ) -> Movement:
        """The derivative of `applied`, given that of the movement."""
        for condition in self._of(name, "outflow"):
            slope = self.scope.slope(self._leaks[condition], parameter, changes)
            change = _leaking(change, condition.rim, slope)
        return replace(change, fixed=self.held(name))

    def _of(self, name: str, kind: str) -> list[Condition]:
        return [c for c in self.conditions if (c.name, c.kind) == (name, kind)]

    def closed(self, name: str, nodes: int) -> Bools:
        """The nodes at which no border says anything of this compartment."""
        rims = (c.rim.nodes for c in self.conditions if c.name == name)
        return ~np.logical_or.reduce([np.zeros(nodes, bool), *rims])

    def held(self, name: str) -> Bools | None:
        """The nodes at which this compartment's value is fixed."""
        parts = [condition.rim.nodes for condition in self._of(name, "value")]
        return np.logical_or.reduce(parts) if parts else None

    def _split(self, condition: Condition) -> tuple[sympy.Expr, sympy.Expr]:
        """The outflow as leak times the compartment, plus a rest."""
        own, leak, rest = sympy.Symbol(condition.name), sympy.S.Zero, sympy.S.Zero
        for term in sympy.Add.make_args(condition.expression):
            slope = term.diff(own) if is_affine(term, {own.name}) else None
            constant = slope is not None and not self.scope.reach([slope]) & self._varying
            if constant and (self._along(condition, slope) >= 0).all():
                leak, term = leak + slope, term.subs(own, 0)
            rest += term
        return leak, rest

    def _along(self, condition: Condition, expression: sympy.Expr) -> Floats:
        on = self.scope.data[condition.extent.name] > 0
        return (self.scope.evaluate(expression) * np.ones(len(on)))[..., on]

    def _check(self, condition: Condition) -> None:
        found = self._along(condition, condition.expression)
        if not np.isfinite(found).all():
            raise InputError(f"{condition.key} is not finite everywhere. Check its expression.")
        if condition.kind == "value" and found.min() < -1e-15 * max(found.max(), 1):
            raise InputError(
                f"{condition.key} falls to {found.min():.4g}, and a density of people cannot be "
                "negative. Give zero or more."
            )


def _leaking(movement: Movement, rim: Rim, coefficient: Floats | float) -> Movement:
    by_site = rim.lengths * np.where(rim.lengths > 0, coefficient, 0)
    leak = np.bincount(rim.space.sites.node, by_site)
    return replace(movement, leak=movement.leak + leak * movement.density)


def _with_form(movement: Movement, condition: Condition) -> Movement:
    space = condition.rim.space
    density = sparse.diags_array(movement.density * np.ones(space.nodes))
    more, _ = mended((), condition.rim.matrix(condition.form), space)
    flux = sparse.csr_array(movement.flux + more.flux @ density)
    return replace(
        movement,
        flux=flux,
        leak=movement.leak + more.leak * movement.density,
        symmetric=(flux != flux.T).nnz == 0,
    )
