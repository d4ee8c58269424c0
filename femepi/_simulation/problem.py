"""A study resolved on its mesh: every name checked, and the systems that the engine runs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import sympy

from femepi._base.arrays import Bools, Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.frozen import altered, once_each
from femepi._base.names import suggest
from femepi._fem.changing.edges import Changing
from femepi._fem.engine import Engine
from femepi._fem.grid import Grid
from femepi._fem.maps import Mixing, standard_maps
from femepi._fem.movement import Movement
from femepi._fem.schemes import SCHEMES
from femepi._fem.space import space_of
from femepi._fem.system import System
from femepi._model.infection import doses
from femepi._model.network import network_of
from femepi._model.program import TIME, build_program, maps_of
from femepi._model.scope import Scope, Value
from femepi._simulation.constraints import Limits
from femepi._simulation.controls import Columns, Controls
from femepi._simulation.cost import Cost
from femepi._simulation.declarations import expression_of
from femepi._simulation.definitions import ACTING, check_uses, definitions_of
from femepi._simulation.groups.moving import GroupMobility
from femepi._simulation.groups.splitting import Split
from femepi._simulation.groups.values import one_group
from femepi._simulation.inputs.addresses import Readings
from femepi._simulation.limits import Limit
from femepi._simulation.movement.borders import Borders, conditions_of, extents
from femepi._simulation.movement.changing import ChangingMotions
from femepi._simulation.movement.exchanges import Exchanges
from femepi._simulation.movement.mobility import Mobility
from femepi._simulation.movement.motions import Motion, motions_of
from femepi._simulation.movement.travel import SCALE, Travel, travel_term, travellers
from femepi._simulation.outset import Outset
from femepi._simulation.setup import Setup, latest_end, timed
from femepi._simulation.values import Values


class Problem:
    """`free` parameters can be changed and differentiated; `observed` expressions are recorded.

    One that is to be added up over some groups only has their labels in `observed_groups`.
    With `copies`, a well-mixed study has a node for each of the numbers given for some keys.

    Attributes:
        scope: Every definition, with data at the sites.
        controls: The controls that a plan sets, with `start` and `stop` as times.
        fixed: The names of the other declared controls.
        gains: The net flow, within the domain, into each compartment that has a border.
        integrands: The position of each recorded expression in a run's series.
        common: With groups, the compartments that exist once. Every group holds the same copy.
    """

    def __init__(
        self,
        study: Setup,
        *,
        free: Sequence[str] = (),
        observed: Mapping[str, Unchecked] | None = None,
        observed_groups: Mapping[str, Unchecked] | None = None,
        copies: Mapping[str, Floats] | None = None,
    ) -> None:
        self.study, self.model, self.free = study, study.model, tuple(free)
        self.space = space_of(study.domain, max(map(len, (copies or {}).values()), default=1))
        self.network = network_of(study.model)
        self.compartments = tuple(self.model.compartments)
        values = self.values = Values(self.space, study, copies)
        self.groups = values.groups
        self.common = [n for n in self.compartments if self.groups and n not in self.network.people]
        self.timed = {name: timed(study, name) for name in study.controls}
        self.controls = {name: c for name, c in self.timed.items() if c.fixed is None}
        self._acts: dict[str, Bools] = {}

        observed = observed or {}
        definitions, fixed = definitions_of(values, self.network, self.timed, observed.values())
        self.fixed = list(fixed)
        self.exchanges = Exchanges(study, values)
        definitions |= self.exchanges.definitions
        self.initial = {
            name: values.field(study.initial.get(name, 0), f"initial.{name}", default=0)
            for name in self.compartments
        }
        conditions = conditions_of(study, values)
        self.motions = {c.name: Motion() for c in conditions} | motions_of(self.model, values)
        self.running, self.final, self.duration = (
            values.expression(getattr(study.objective, key), f"objective.{key}")
            for key in ("running", "final", "duration")
        )
        self.constraints = [
            values.expression(expression_of(c), f"constraint {k}")
            for k, c in enumerate(study.constraints, 1)
        ]
        self.observed = {key: values.expression(v, key) for key, v in observed.items()}
        values.check_names([*definitions, *self.compartments, *self.controls])

        data = {**values.at_sites(), **standard_maps(self.space, self.groups.count), ACTING: 1.0}
        data |= {name: Mixing(matrix) for name, matrix in values.by_group.matrices.items()}
        self.scope = Scope(definitions, data | extents(conditions), self.compartments)
        split = Split(values, self.scope, self.network, self.timed, fixed, self.common)
        counted = study.objective.groups
        self.running, self.final = (
            split.only(counted, "objective") * split.summed(cost, counted, "objective")
            for cost in (self.running, self.final)
        )
        self.constraints = [
            split.summed(expression, study.constraints[k].groups, f"constraint {k + 1}")
            for k, expression in enumerate(self.constraints)
        ]
        among = observed_groups or {}
        self.observed = {k: split.summed(e, among.get(k), k) for k, e in self.observed.items()}
        split.check_common({f"initial.{name}": self.initial[name] for name in self.common})
        self.timed, (self.network, scope) = split.timed, split.finished()

        self.start = Scope(scope.definitions | self.initial, {**scope.data, TIME.name: 0.0})
        outset = self._outset = Outset(values, self.start, self.initial, self.network.people)
        self.initial_state, self.at_nodes = outset.state, outset.at_nodes
        self.people_by_group = outset.people_by_group
        data = scope.data | self.exchanges.settle(outset.living)
        self.scope = Scope(scope.definitions, data, self.compartments)
        varying = [*self.compartments, *self.controls, ACTING, TIME.name]
        self.borders = Borders(conditions, self.scope, varying)
        inside = dict(zip(self.compartments, self.network.rates(), strict=True))
        self.gains = {name: inside[name] for name in self.borders.names}
        self.changing = ChangingMotions(
            self.space,
            self.scope,
            self.motions,
            self.compartments,
            planned=self.controls,
            fixed=self.fixed,
        )
        self._check_controls()
        check_uses(self.scope, self.initial, self.duration, self.controls)
        self.infections = sympy.Add(*(flow.rate for flow in self.network.infections()))
        self.doses = {name: doses(self.network.dosing(), name) for name in study.controls}
        self.limits = Limits(
            self.scope, self.space, study.constraints, self.constraints, self.controls, self.values
        )
        recorded = [
            *map(sympy.Symbol, self.compartments),
            *(self.running, self.final, self.infections, *self.doses.values()),
            *(*self.constraints, *self.limits.before.values(), *self.observed.values()),
            *self.gains.values(),
        ]
        self.integrands = {expression: k for k, expression in enumerate(dict.fromkeys(recorded))}
        if self.exchanges.definitions:
            starts = [
                self.at_start(bound, initial=self.initial_state()) for bound in ("min", "max")
            ]
            self.exchanges.check(self.scope, starts, latest_end(study) if study.end else 0.0)

    @cached_property
    def rates(self) -> list[sympy.Expr]:
        """Each compartment's rate for the program, with travel and borders: see `Borders.rate`."""
        inside = zip(self.compartments, self.network.rates(), strict=True)
        return [self.borders.rate(n, rate + travel_term(self.journeys, n)) for n, rate in inside]

    @cached_property
    def readings(self) -> Readings:
        return Readings(self.limits.scope, [*self.rates, *self.integrands, *self.changing.outputs])

    @cached_property
    def mobility(self) -> Mobility | GroupMobility:
        constant, names = self.changing.constant, self.compartments

        def build(group: int, residents: Floats | None, moved: Collection[str]) -> Mobility:
            values, scope = self.values, self.scope
            if self.groups:
                values = values.in_group(group)
                scope = Scope(scope.definitions, one_group(scope.data, group), names)
            motions = {name: own for name, own in constant.items() if name in moved}
            borders = altered(self.borders, scope=scope)
            return Mobility(values, scope, motions, borders, names, self.free, residents)

        if not self.groups:
            return build(0, self._outset.residents, names)
        written = [e for motion in constant.values() for e in motion.expressions]
        used = self.scope.reach([*written, *self.borders.leaks])
        data = [v for name, v in self.scope.data.items() if name in used and np.ndim(v) == 2]
        residents = self._outset.residents_by_group()
        return GroupMobility(build, self.groups.count, data, residents, names, self.common)

    @cached_property
    def _changing(self) -> Changing | None:
        if not self.changing.outputs:
            return None
        start = self.at_start(initial=self.initial_state())
        end = latest_end(self.study) if self.study.end else 0.0
        return self.changing.discretised(
            self._outset.residents,
            self.borders.key,
            start,
            end=end,
            free=self.free,
            groups=self.groups.count,
        )

    def movements_at(
        self, known: Mapping[str, Value], changes: Mapping[str, float] | None = None
    ) -> tuple[Movement, ...]:
        """All movement, with any that changes frozen at these time, states and controls."""
        constant = self.mobility.movements(changes)
        if self._changing is None:
            return constant
        return self.changing.frozen(self._changing, constant, known, self.groups.count)

    @cached_property
    def journeys(self) -> Travel | None:
        if self.study.travel is None or self.exchanges.travel is None:
            return None
        names, people = self.compartments, self.network.people
        moves = [move for move in self.mobility.movements() if move.flux.nnz]
        moving = {names[k % len(names)] for move in moves for k in move.compartments}
        moving |= self.changing.motions.keys()
        mobile = [name for name in people if name in moving] or list(people)
        return Travel(self.exchanges.travel, travellers(self.study.travel, names, mobile))

    @cached_property
    def controlled(self) -> System:
        return self.system()

    @cached_property
    def baseline(self) -> System:
        return self.system(acting=False) if self.fixed else self.controlled

    def system(self, changes: Mapping[str, float] | None = None, *, acting: bool = True) -> System:
        """The system in space, with other values for some parameters if `changes` are given."""
        bound = {**(changes or {}), ACTING: float(acting)}
        program, constants, fields = build_program(
            self.readings.scope,
            states=self.compartments,
            controls=[*self.controls, *self.limits.lagged.values(), *self.readings.names],
            rates=list(map(self.readings.read, self.rates)),
            integrands=list(self.integrands),
            free=self.free,
            bound=bound,
            groups=self.groups.count,
            outputs=list(map(self.readings.read, self.changing.outputs)),
        )
        return System(
            space=self.space,
            program=program,
            constants=constants,
            fields=np.ascontiguousarray(np.transpose(fields), dtype=float),
            initial=self.initial_state(changes),
            movements=self.mobility.movements(changes),
            fixed=self.borders.fixed(self.compartments),
            changing=self._changing,
            maps=maps_of(program, self.scope, bound),
        )

    def at_sites(self, state: Floats) -> dict[str, Floats]:
        """Each compartment of a state at the sites, with a leading axis if there are groups."""
        columns = state[self.space.sites.node].T
        if self.groups:
            columns = columns.reshape(self.groups.count, len(self.compartments), -1).swapaxes(0, 1)
        return dict(zip(self.compartments, columns, strict=True))

    def layout(self, grid: Grid) -> Controls:
        return Controls(self.controls, self.space, grid, self._columns)

    @cached_property
    def _columns(self) -> dict[str, Columns]:
        return {name: Columns.of(c, self.space, self.groups) for name, c in self.controls.items()}

    def located_limits(self, times: Floats) -> list[Limit]:
        """The constraints as limits on the series of a run with steps at these times."""
        nouns = {self.infections: "new infections"} | {
            rate: "doses" if len(self.doses) == 1 else f"doses of {name}"
            for name, rate in self.doses.items()
        }
        return self.limits.located(self.integrands, times, self.people_by_group, nouns)

    def engine(self, system: System, grid: Grid) -> tuple[Engine, Controls]:
        layout = self.layout(grid)
        addressing = layout.addressing(list(self.limits.lagged))
        addressing = self.readings.after(addressing, grid, len(self.space.sites.zone))
        return Engine(system, addressing, SCHEMES[self.study.scheme], grid), layout

    def cost(self, end: float) -> Cost:
        at_end = {TIME.name: end}
        return Cost(
            running=self.integrands[self.running],
            final=self.integrands[self.final],
            duration=float(self.scope.evaluate(self.duration, at_end)),
            duration_slope=float(self.scope.slope(self.duration, TIME.name, at_end)),
            curvature=partial(self._curvature, time=end / 2),
        )

    def at_start(self, bound: str = "min", initial: Floats | None = None) -> dict[str, Value]:
        """Time, states and controls at the sites at t = 0, with each control at a bound."""
        return {
            TIME.name: 0.0,
            **self.at_sites(self.controlled.initial if initial is None else initial),
            **{
                name: getattr(control, bound) * self.acts(name)
                for name, control in self.controls.items()
            },
        }

    def acts(self, name: str) -> Bools:
        """The sites at which a control may act, in each group if it does not reach all alike."""
        if name not in self._acts:
            even = replace(self.timed[name], varies="time")
            self._acts[name] = Columns.of(even, self.space, self.groups).index >= 0
        return self._acts[name]

    def fixed_value(self, name: str, system: System, known: Mapping[str, Value]) -> Value:
        acting = float(system is self.controlled)
        return self.scope.evaluate(sympy.Symbol(name), {**known, ACTING: acting})

    def _curvature(self, name: str, time: float) -> Floats | float:
        """The running cost's second difference over the control's range, if it is positive."""
        control, known = self.controls[name], {**self.at_start(), TIME.name: time}
        half = ((control.max or 0) - control.min) / 2 or 1.0
        low, high = (
            self.scope.slope(self.running, name, {**known, name: control.min + k * half})
            for k in (0.5, 1.5)
        )
        rise = np.nan_to_num(high - low, nan=0, posinf=0, neginf=0)
        return np.where(rise > 1e-9 * np.abs(low), rise / half, 0.0)

    def _check_controls(self) -> None:
        moved = (value for motion in self.motions.values() for value in motion.expressions)
        rates = map(self.borders.rate, self.compartments, self.network.rates())
        acted_on = self.scope.reach([*rates, *moved, SCALE])
        for name in self.timed:
            if name not in acted_on:
                raise InputError(
                    f"controls.{name} appears in no flow or movement, so it would do nothing. "
                    + suggest(name, self.model.controls or sorted(self.network.names_in_flows()))
                )


problem_of = once_each(Problem)
