"""A study resolved on its mesh: every name checked, and the systems that the engine runs."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, located
from femepi._base.frozen import once_each
from femepi._base.names import shown, suggest
from femepi._fem.changing.edges import Changing
from femepi._fem.engine import Engine
from femepi._fem.grid import Grid
from femepi._fem.maps import standard_maps
from femepi._fem.movement import Coupling, Movement
from femepi._fem.schemes import SCHEMES
from femepi._fem.space import space_of
from femepi._fem.system import System
from femepi._model.functions import AtMost, Below, Pick
from femepi._model.infection import doses
from femepi._model.network import network_of
from femepi._model.parse import names_in
from femepi._model.program import TIME, build_program, maps_of
from femepi._model.scope import Scope
from femepi._simulation.constraints import Limits
from femepi._simulation.controls import Controls, zones_in
from femepi._simulation.cost import Cost
from femepi._simulation.declarations import Control, regions_of
from femepi._simulation.inputs.addresses import Readings
from femepi._simulation.movement.borders import Borders, conditions_of, extents
from femepi._simulation.movement.changing import ChangingMotions
from femepi._simulation.movement.mobility import Mobility
from femepi._simulation.movement.motions import Motion, motions_of
from femepi._simulation.movement.travel import Travel, travel_of
from femepi._simulation.setup import Setup, latest_end, timed
from femepi._simulation.values import Values

ACTING = "controls on"  # 0 in the baseline, where fixed controls rest at their minimum


class Problem:
    """`free` parameters can be changed and differentiated; `observed` expressions are recorded.

    Attributes:
        scope: Every definition, with data at the sites.
        controls: The controls that a plan sets, with `start` and `stop` as times.
        fixed: The names of the other declared controls.
        rates: Each compartment's rate for the program, with its borders: see `Borders.rate`.
        gains: The net flow, within the domain, into each compartment that has a border.
        integrands: The position of each recorded expression in a run's series.
    """

    def __init__(
        self, study: Setup, *, free: Sequence[str] = (), observed: Mapping[str, Any] | None = None
    ) -> None:
        self.study, self.model, self.free = study, study.model, tuple(free)
        self.space, self.network = space_of(study.domain), network_of(study.model)
        self.compartments = tuple(self.model.compartments)
        values = self.values = Values(self.space, study)
        self.timed = {name: timed(study, name) for name in study.controls}
        self.controls = {name: c for name, c in self.timed.items() if c.fixed is None}
        self.fixed = [name for name in self.timed if name not in self.controls]

        definitions = self._definitions()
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
            values.expression(c._expression, f"constraint {k}")
            for k, c in enumerate(study.constraints, 1)
        ]
        self.observed = {key: values.expression(v, key) for key, v in (observed or {}).items()}
        values.check_names([*definitions, *self.compartments, *self.controls])

        data = {**values.at_sites(), **standard_maps(self.space, 1), ACTING: 1.0}
        self.scope = Scope(definitions, data | extents(conditions), self.compartments)
        varying = [*self.compartments, *self.controls, ACTING, TIME.name]
        self.borders = Borders(conditions, self.scope, varying)
        inside = dict(zip(self.compartments, self.network.rates(), strict=True))
        self.rates = [self.borders.rate(name, rate) for name, rate in inside.items()]
        self.gains = {name: inside[name] for name in self.borders.names}
        self.changing = ChangingMotions(
            self.space,
            self.scope,
            self.motions,
            self.compartments,
            planned=self.controls,
            fixed=self.fixed,
        )
        self._check_roles()
        self.infections = sympy.Add(*(flow.rate for flow in self.network.infections()))
        self.doses = {name: doses(self.network.dosing(), name) for name in study.controls}
        self.limits = Limits(
            self.scope, self.space, study.constraints, self.constraints, self.controls
        )
        recorded = [
            *map(sympy.Symbol, self.compartments),
            *(self.running, self.final, self.infections, *self.doses.values()),
            *(*self.constraints, *self.limits.before.values(), *self.observed.values()),
            *self.gains.values(),
        ]
        self.integrands = {expression: k for k, expression in enumerate(dict.fromkeys(recorded))}
        self.start = Scope({**definitions, **self.initial}, {**self.scope.data, TIME.name: 0.0})

    @cached_property
    def readings(self) -> Readings:
        return Readings(self.limits.scope, [*self.rates, *self.integrands, *self.changing.outputs])

    @cached_property
    def mobility(self) -> Mobility:
        return Mobility(
            self.values,
            self.scope,
            self.changing.constant,
            self.borders,
            self.compartments,
            self.free,
            self.residents,
        )

    @cached_property
    def _changing(self) -> Changing | None:
        if not self.changing.outputs:
            return None
        start = self.at_start(initial=self.initial_state())
        end = latest_end(self.study) if self.study.end else 0.0
        return self.changing.discretised(
            self.residents, self.borders.key, start, end=end, free=self.free, groups=1
        )

    def movements_at(
        self, known: Mapping[str, Any], changes: Mapping[str, float] | None = None
    ) -> tuple[Movement, ...]:
        """All movement, with any that changes frozen at these time, states and controls."""
        constant = self.mobility.movements(changes)
        if self._changing is None:
            return constant
        return self.changing.frozen(self._changing, constant, known, 1)

    @cached_property
    def residents(self) -> Floats | None:
        """The density that movement leaves at rest, or None for plain diffusion."""
        domain = self.space.domain
        uses = self.start.reach(self.initial.values()) - self.start.definitions.keys()
        counted = any(map(_follows_census, self.study.initial.values()))
        census = domain.population if domain and ("population" in uses or counted) else None
        if self.model.movement == "plain" or (census is None and not self.model.movement):
            return None
        return self._people() if census is None else census[self.space.order]

    @cached_property
    def journeys(self) -> Travel | None:
        residents = self.residents
        if self.study.travel is None:
            return None
        names, people = self.compartments, self.network.people
        moving = {names[k] for m in self.mobility.movements() if m.flux.nnz for k in m.compartments}
        moving |= self.changing.motions.keys()
        return travel_of(
            self.study.travel,
            self.space,
            self._people() if residents is None else residents,
            compartments=self.compartments,
            mobile=[name for name in people if name in moving] or list(people),
            folder=self.study.folder,
        )

    @cached_property
    def travel(self) -> Coupling | None:
        return self.journeys.coupling(self.compartments) if self.journeys else None

    def _people(self) -> Floats:
        counted = np.isin(self.compartments, self.network.people)
        return self.initial_state()[:, counted].sum(axis=1)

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
            rates=self.rates,
            integrands=list(self.integrands),
            free=self.free,
            bound=bound,
            outputs=list(map(self.readings.read, self.changing.outputs)),
        )
        return System(
            space=self.space,
            program=program,
            constants=constants,
            fields=np.ascontiguousarray(np.transpose(fields), dtype=float),
            initial=self.initial_state(changes),
            movements=self.mobility.movements(changes),
            coupling=self.travel,
            fixed=self.borders.fixed(self.compartments),
            changing=self._changing,
            maps=maps_of(program, self.scope, bound),
        )

    def initial_state(self, changes: Mapping[str, float] | None = None) -> Floats:
        state = np.empty((self.space.nodes, len(self.compartments)))
        known = self.start.values(map(sympy.Symbol, self.compartments), changes or {})
        for k, name in enumerate(self.compartments):
            state[:, k] = self.space.sites.to_nodes(known[name])
            if not np.isfinite(state[:, k]).all():
                raise InputError(f"initial.{name} is not finite everywhere. Check its expression.")
            if (least := state[:, k].min()) < -1e-15 * state[:, k].max():
                raise InputError(
                    f"initial.{name} falls to {least:.4g}, and a number of people cannot be "
                    "negative. Lower what is subtracted, or spread it more widely."
                )
        return state

    def engine(self, system: System, grid: Grid) -> tuple[Engine, Controls]:
        layout = Controls(self.controls, self.space, grid)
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

    def at_start(self, bound: str = "min", initial: Floats | None = None) -> dict[str, Any]:
        """Time, states and controls at the sites at t = 0, with each control at a bound."""
        states = (self.controlled.initial if initial is None else initial)[self.space.sites.node].T
        zone = self.space.sites.zone
        return {
            TIME.name: 0.0,
            **dict(zip(self.compartments, states, strict=True)),
            **{
                name: getattr(control, bound) * zones_in(self.space, regions_of(control))[zone]
                for name, control in self.controls.items()
            },
        }

    def fixed_value(self, name: str, system: System, known: Mapping[str, Any]) -> Any:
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

    def _definitions(self) -> dict[str, sympy.Expr]:
        model, values = self.model, self.values
        for flow in self.network.flows:
            values.expression(flow.rate, f"flow {shown(flow.text)}")
        found = dict.fromkeys(set(model.controls) - set(self.timed), sympy.S.Zero)
        found |= {n: values.field(v, f"parameters.{n}") for n, v in model.parameters.items()}
        found |= {name: self._fixed(name, self.timed[name]) for name in self.fixed}
        for name, control in self.controls.items():
            with located(f"controls.{name}.where"):
                zones_in(self.space, regions_of(control))
        return found | self.network.definitions()

    def _fixed(self, name: str, control: Control) -> sympy.Expr:
        key, acting = f"controls.{name}", sympy.Symbol(ACTING)
        if control.start is not None:
            acting *= Below(control.start, TIME)
        if control.stop is not None:
            # Like a planned control, one that stops at the end still counts there.
            acting *= (AtMost if control.stop == self.study.end else Below)(TIME, control.stop)
        value = self.values.field(control.fixed, f"{key}.fixed", default=control.min)
        inside = self.values.indicator(regions_of(control), f"{key}.where")
        return inside * Pick(acting, control.min, value)

    def _check_roles(self) -> None:
        """Each expression may use only what is known where it is evaluated."""
        scope = self.scope
        moved = (value for motion in self.motions.values() for value in motion.expressions)
        acted_on = scope.reach([*self.rates, *moved])
        for name in self.timed:
            if name not in acted_on:
                raise InputError(
                    f"controls.{name} appears in no flow or movement, so it would do nothing. "
                    + suggest(name, self.model.controls or sorted(self.network.names_in_flows()))
                )
        planned = {*self.controls, ACTING}
        roles = [(f"initial.{name}", value, planned) for name, value in self.initial.items()]
        moving = planned | {*self.compartments}
        varying = {name for name, value in scope.data.items() if np.ndim(value)}
        roles.append(("objective.duration", self.duration, moving | varying))
        for key, expression, barred in roles:
            for name in sorted(names_in(expression) & scope.following(barred)):
                raise InputError(
                    f"{key} cannot depend on {name if ' ' not in name else 'a region'}, which "
                    "varies in a way that it may not. Use numbers and constant parameters."
                )


def _follows_census(value: Any) -> bool:
    """Whether this is a count that is laid out as the population is, and not at one place."""
    return isinstance(value, Mapping) and value.keys() == {"people"}


problem_of = once_each(Problem)
