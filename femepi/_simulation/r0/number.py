"""The basic reproduction number of a study."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from femepi._base.arrays import Floats
from femepi._base.errors import FemepiError, InputError
from femepi._base.names import shown
from femepi._model.flows import Flow
from femepi._model.infection import reachable
from femepi._model.scope import Scope, Value
from femepi._simulation.movement.travel import SCALE
from femepi._simulation.problem import Problem
from femepi._simulation.r0.disease_free import origins
from femepi._simulation.r0.linearised import Entries
from femepi._simulation.r0.next_generation import NextGeneration
from femepi._simulation.r0.slopes import Slopes, travel_matrix
from femepi._simulation.r0.threshold import check_threshold

_TRACES = (0.0, 1e-60, 1e-30)
# NumPy and SciPy raise the last three for a matrix that they cannot handle.
_FAILURES = (FemepiError, MemoryError, ArithmeticError, RuntimeError, np.linalg.LinAlgError)


@dataclass(frozen=True, eq=False, repr=False)
class Threshold:
    """R0 and its operator. `ReproductionNumber` describes the fields."""

    value: float
    infected: tuple[str, ...]
    matrix: Floats | None
    _operator: NextGeneration
    caveat: str | None = None

    @cached_property
    def field(self) -> Floats | None:
        """On a mesh, the eigenfunction at the nodes: the share of new infections per km²."""
        space = self._operator.space
        return None if space.domain is None else self._operator.field()[space.rank]

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        return format(self.value, spec)

    def __repr__(self) -> str:
        return f"<R0 = {self.value:.6g}>"


def reproduction_number(problem: Problem) -> Threshold:
    state, known = _setting(problem, None)
    operator, infected = _operator(problem, state, known, None), problem.network.carriers
    matrix = None
    if problem.space.domain is None:
        count, own = len(problem.compartments), list(map(problem.compartments.index, infected))
        rows = [group * count + k for group in range(problem.groups.count) for k in own]
        whole = operator.local([0])[0] if operator.active else np.zeros((operator.width,) * 2)
        matrix = whole[np.ix_(rows, rows)]
    (caveat,) = _caveats(problem, known)
    return Threshold(operator.value(), infected, matrix, operator, caveat)


@dataclass(frozen=True)
class Verdict:
    """R0 as a result states it, without the operator's memory. `note` says why there is none."""

    value: float | None
    infected: tuple[str, ...]
    note: str | None


def verdict(problem: Problem) -> Verdict:
    try:
        found = reproduction_number(problem)
    except _FAILURES as error:
        known = isinstance(error, FemepiError)
        reason = str(error) if known else f"R0 could not be computed ({type(error).__name__})."
        return Verdict(None, problem.network.carriers, reason[0].upper() + reason[1:])
    return Verdict(found.value, found.infected, found.caveat)


def r0_of_copies(problem: Problem) -> tuple[Floats, list[str | None]] | None:
    """R0 and its caveat in each copy of a well-mixed study, or None if any of them lacks it."""
    try:
        state, known = _setting(problem, None)
        values = _operator(problem, state, known, None).radii(np.arange(problem.space.nodes))
    except _FAILURES:
        return None
    caveats = _caveats(problem, known)
    return values, caveats * (len(values) // len(caveats))


def defined_r0(problem: Problem, changes: Mapping[str, float] | None = None) -> float | None:
    """R0, with other values for free parameters if given; None where there is none to be had."""
    try:
        return _operator(problem, *_setting(problem, changes), changes).value()
    except _FAILURES:
        return None


def operator_at(problem: Problem, time: float, state: Floats) -> NextGeneration:
    """For a few cases among those who are not infected in this state of a run."""
    if not problem.network.carriers:
        raise InputError("R0 needs the infected compartments. List them in model.infected.")
    known = problem.at_start(initial=state) | {"t": time}
    if "N" in problem.scope.definitions:
        # The infected still take up their share of everyone's contacts.
        known["N"] = problem.scope.evaluate(sympy.Symbol("N"), known)
    healthy = [name not in problem.network.carriers for name in problem.compartments]
    state = state * np.tile(healthy, problem.groups.count)
    return _operator(problem, state, known | problem.at_sites(state), None)


def _setting(
    problem: Problem, changes: Mapping[str, float] | None
) -> tuple[Floats, dict[str, Value]]:
    """The disease-free state at the nodes, and with it time and the controls at the sites."""
    if not problem.network.carriers:
        raise InputError("R0 needs the infected compartments. List them in model.infected.")
    known: dict[str, Value] = {"t": 0.0, **(changes or {})}
    for name, control in problem.timed.items():
        inside = problem.acts(name)
        known[name] = control.min * (1.0 if np.all(inside) else inside)
    if not (initial := problem.initial_state(changes)).any():
        raise InputError("R0 is not defined where nobody lives. Give the initial values.")
    state = _disease_free(problem, initial, known)
    return state, known | problem.at_sites(state)


def _operator(
    problem: Problem, state: Floats, known: dict[str, Value], changes: Mapping[str, float] | None
) -> NextGeneration:
    space, groups = problem.space, problem.groups.count
    names = [f"{name} {g}" if g else name for g in range(groups) for name in problem.compartments]
    # A model written in shares, as Ross and Macdonald's is, has no compartment for the healthy.
    people = state.sum(axis=1) if state.any() else np.ones(space.nodes)
    new, others = _linearised(problem, known)
    births, transitions = new.entries, others.entries

    feeds = [(names[j], names[i]) for i, j in transitions if i != j]
    passing = reachable({names[j] for _, j in births}, [(b, a) for a, b in feeds])
    order = sorted(passing, key=lambda name: (-len(reachable([name], feeds)), name))
    active = [names.index(name) for name in order]
    transitions = {key: v for key, v in transitions.items() if {names[k] for k in key} <= passing}
    for k in active:
        exits = transitions.get((k, k), np.zeros(space.nodes))
        # A rate per resident vanishes on empty land, where it concerns nobody.
        transitions[k, k] = np.where((people == 0) & (exits <= 0), exits.max(), exits)
    travel = None
    if journeys := problem.journeys:
        moving = [name in journeys.compartments for name in problem.compartments]
        travel = travel_matrix(journeys.links, problem.scope.evaluate(SCALE, known), moving, groups)
    operator = NextGeneration(
        space,
        len(names),
        active,
        births,
        transitions,
        people,
        [move.absorbing(space.mass) for move in problem.movements_at(known, changes)],
        travel,
        new.remainder,
        others.remainder,
    )
    check_threshold(operator, _whole_system(problem, known), names)
    return operator


def _whole_system(problem: Problem, known: dict[str, Value]) -> Entries:
    """The Jacobian of the infected and of all that feeds them, whatever they were taken to be.

    The susceptible are left out, as their growth is that of the population.
    """
    network, names, scope = problem.network, problem.compartments, problem.scope
    rates = dict(zip(names, network.rates(), strict=True))
    sources = {flow.source for flow in network.entering(network.carriers) if flow.source}
    susceptible = {name for name in sources if np.any(known[name])}
    slopes = _slopes(problem, known)
    rows = list(network.carriers)
    for row in rows:
        before = scope.evaluate(rates[row], known)
        for name in sorted(scope.reach([rates[row]]) & set(names) - susceptible):
            # Most rates reach every compartment through N, and a slope costs more than a value.
            raised = known | {name: 2 * known[name] + 1e-3}
            if name not in rows and np.array_equal(scope.evaluate(rates[row], raised), before):
                continue
            if slopes.add(row, name, rates[row]):
                rows += [name] * (name not in rows)
    return slopes.entries


def _slopes(problem: Problem, known: dict[str, Value]) -> Slopes:
    return Slopes(problem.scope, problem.space, problem.compartments, problem.groups.count, known)


def _caveats(problem: Problem, known: dict[str, Value]) -> list[str | None]:
    """Why R0 would be another at a later time, with no infection and no control.

    There is one answer, or one for each copy of a well-mixed study.
    """
    network, scope = problem.network, problem.scope
    scope = Scope({n: v for n, v in scope.definitions.items() if n not in problem.timed}, {})
    infected = set(network.carriers)
    flows = [flow for flow in network.flows if {flow.source, flow.target} & infected]
    used = scope.reach(flow.rate for flow in flows if scope.reach([flow.rate]) & infected)
    hosts = used & set(problem.compartments) - infected
    flows = [f for f in network.flows if {f.source, f.target} & hosts and f not in flows]
    leaving = map(problem.borders.outflow, infected)
    moving = problem.changing.motions
    used |= scope.reach(e for name in infected & moving.keys() for e in moving[name].expressions)
    used |= scope.reach([SCALE] if problem.journeys else [])
    if "t" in used | scope.reach([*(flow.rate for flow in flows), *leaving]):
        return ["It holds only for time 0, as rates change with time."]
    if hosts & set(problem.borders.names):
        return ["It holds only for time 0, as the uninfected cross the border."]
    copies = problem.space.nodes if problem.space.domain is None else 1
    restless = np.zeros(copies, bool)
    for name in hosts:
        into = sum(problem.scope.evaluate(f.arriving, known) for f in flows if f.target == name)
        out = sum(problem.scope.evaluate(f.leaving, known) for f in flows if f.source == name)
        apart = np.abs(into - out) > 1e-3 * np.abs(into + out) + 1e-100
        restless |= apart if copies > 1 else np.any(apart)
    note = "It holds only for time 0, as the uninfected population is not at rest."
    return [note if own else None for own in restless.tolist()]


def _disease_free(problem: Problem, initial: Floats, known: dict[str, Value]) -> Floats:
    """The initial state, with the infected and those past infection back where they came from."""
    names, infected = problem.compartments, problem.network.carriers
    # A flow that only a control drives, such as vaccination, is no route while that is zero.
    anyone = known | {name: 1 + k / 7 for k, name in enumerate(names)}
    flows = [f for f in problem.network.flows if np.any(problem.scope.evaluate(f.rate, anyone))]
    flows += [flow for flow in problem.network.entering(infected) if flow not in flows]
    initial = initial.reshape(-1, len(names))  # a row for each node and group
    state = initial.copy()
    for name, sources in origins(flows, infected).items():
        state[:, names.index(name)] = 0
        if columns := [names.index(source) for source in sources]:
            shares = initial[:, columns] + 1e-200
            shares /= shares.sum(axis=1, keepdims=True)
            state[:, columns] += shares * initial[:, [names.index(name)]]
    return state.reshape(problem.space.nodes, -1)


def _linearised(problem: Problem, known: dict[str, Value]) -> tuple[Slopes, Slopes]:
    """F and V: the slopes of new infections, and of all other losses, in the infected."""
    network, scope = problem.network, problem.scope
    infected, new = network.carriers, _new_infections(problem)
    if not new:
        raise InputError(
            f"R0 is not defined, as no flow brings new cases into {', '.join(infected)}. "
            "Check model.infected."
        )
    births, transitions = _slopes(problem, known), _slopes(problem, known)
    for flow in network.flows:
        both = (flow.source, flow.leaving, 1), (flow.target, flow.arriving, -1)
        ends = [(end, rate, sign) for end, rate, sign in both if end and end in infected]
        for name in sorted(scope.reach([flow.rate]) & set(infected)) if ends else ():
            added: list[Floats] = []
            for end, rate, sign in ends:
                slopes, sign = (births, 1) if flow in new else (transitions, sign)
                added += slopes.add(end, name, rate, sign)
            finite = all(np.isfinite(slope).all() for slope in added)
            if not finite or (flow in new and _steep(problem, flow, name, known)):
                raise InputError(
                    f"R0 is not defined, as the flow {shown(flow.text)} has no finite slope at "
                    f"{name} = 0."
                )
    for row in set(infected) & set(problem.borders.names):
        for name in infected:
            transitions.add(row, name, problem.borders.outflow(row))
    return births, transitions


def _new_infections(problem: Problem) -> list[Flow]:
    """Infections of the healthy, and infected births. Shedding a pathogen is a transition."""
    network = problem.network
    found = network.entering(network.carriers)
    entered = {flow.target for flow in found}
    return found + [
        flow
        for flow in network.flows
        if flow.source is None and flow.target in network.carriers
        if flow.target in entered or not found
    ]


def _steep(problem: Problem, flow: Flow, name: str, known: dict[str, Value]) -> bool:
    """Whether incidence rises like a root, whose infinite slope the scope would give as zero."""
    at_zero, low, high = (problem.scope.evaluate(flow.rate, known | {name: v}) for v in _TRACES)
    return bool(np.any((low - at_zero) / _TRACES[1] > 1.001 * (high - at_zero) / _TRACES[2]))
