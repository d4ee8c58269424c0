"""The basic reproduction number of a study."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import FemepiError, InputError
from femepi._base.names import shown
from femepi._model.flows import Flow
from femepi._model.infection import reachable
from femepi._model.scope import Scope
from femepi._simulation.controls import zones_in
from femepi._simulation.declarations import regions_of
from femepi._simulation.problem import Problem
from femepi._simulation.r0.disease_free import origins
from femepi._simulation.r0.next_generation import NextGeneration
from femepi._simulation.r0.threshold import check_threshold

_Entries = dict[tuple[int, int], Floats]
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
        rows = [problem.compartments.index(name) for name in infected]
        whole = operator.local([0])[0] if operator.active else np.zeros((operator.width,) * 2)
        matrix = whole[np.ix_(rows, rows)]
    caveat = _caveat(problem, known)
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


def defined_r0(problem: Problem, changes: Mapping[str, float] | None = None) -> float | None:
    """R0, with other values for free parameters if given; None where there is none to be had."""
    try:
        return _operator(problem, *_setting(problem, changes), changes).value()
    except _FAILURES:
        return None


def _setting(
    problem: Problem, changes: Mapping[str, float] | None
) -> tuple[Floats, dict[str, Any]]:
    """The disease-free state at the nodes, and with it time and the controls at the sites."""
    names, space = problem.compartments, problem.space
    if not problem.network.carriers:
        raise InputError("R0 needs the infected compartments. List them in model.infected.")
    known: dict[str, Any] = {"t": 0.0, **(changes or {})}
    for name, control in problem.timed.items():
        inside = zones_in(space, regions_of(control))
        known[name] = control.min * (1.0 if inside.all() else inside[space.sites.zone])
    if not (initial := problem.initial_state(changes)).any():
        raise InputError("R0 is not defined where nobody lives. Give the initial values.")
    state = _disease_free(problem, initial, known)
    return state, known | dict(zip(names, state[space.sites.node].T, strict=True))


def _operator(
    problem: Problem, state: Floats, known: dict[str, Any], changes: Mapping[str, float] | None
) -> NextGeneration:
    names, space = problem.compartments, problem.space
    # A model written in shares, as Ross and Macdonald's is, has no compartment for the healthy.
    people = state.sum(axis=1) if state.any() else np.ones(space.nodes)
    births, transitions = _linearised(problem, known)

    feeds = [(names[j], names[i]) for i, j in transitions if i != j]
    passing = reachable({names[j] for _, j in births}, [(b, a) for a, b in feeds])
    order = sorted(passing, key=lambda name: (-len(reachable([name], feeds)), name))
    active = [names.index(name) for name in order]
    transitions = {key: v for key, v in transitions.items() if set(key) <= set(active)}
    for k in active:
        exits = transitions.get((k, k), np.zeros(space.nodes))
        # A rate per resident vanishes on empty land, where it concerns nobody.
        transitions[k, k] = np.where((people == 0) & (exits <= 0), exits.max(), exits)
    operator = NextGeneration(
        space,
        len(names),
        active,
        births,
        transitions,
        people,
        [move.absorbing(space.mass) for move in problem.movements_at(known, changes)],
        problem.travel,
    )
    check_threshold(operator, _whole_system(problem, known), names)
    return operator


def _whole_system(problem: Problem, known: dict[str, Any]) -> _Entries:
    """The Jacobian of the infected and of all that feeds them, whatever they were taken to be.

    The susceptible are left out, as their growth is that of the population.
    """
    network, names, scope = problem.network, problem.compartments, problem.scope
    rates = dict(zip(names, network.rates(), strict=True))
    sources = {flow.source for flow in network.entering(network.carriers) if flow.source}
    susceptible = {name for name in sources if np.any(known[name])}
    entries: _Entries = {}
    rows = list(network.carriers)
    for row in rows:
        before = scope.evaluate(rates[row], known)
        for name in sorted(scope.reach([rates[row]]) & set(names) - susceptible):
            # Most rates reach every compartment through N, and a slope costs more than a value.
            raised = known | {name: 2 * known[name] + 1e-3}
            if name not in rows and np.array_equal(scope.evaluate(rates[row], raised), before):
                continue
            if np.any(slope := scope.slope(rates[row], name, known)):
                entries[names.index(row), names.index(name)] = problem.space.sites.to_nodes(slope)
                rows += [name] * (name not in rows)
    return entries


def _caveat(problem: Problem, known: dict[str, Any]) -> str | None:
    """Why R0 would be another at a later time, with no infection and no control."""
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
    if "t" in used | scope.reach([*(flow.rate for flow in flows), *leaving]):
        return "It holds only for time 0, as rates change with time."
    if hosts & set(problem.borders.names):
        return "It holds only for time 0, as the uninfected cross the border."
    moved = {flow: problem.scope.evaluate(flow.rate, known) for flow in flows}
    for name in hosts:
        into, out = (
            sum(rate for flow, rate in moved.items() if getattr(flow, end) == name)
            for end in ("target", "source")
        )
        if np.any(np.abs(into - out) > 1e-3 * np.abs(into + out) + 1e-100):
            return "It holds only for time 0, as the uninfected population is not at rest."
    return None


def _disease_free(problem: Problem, initial: Floats, known: dict[str, Any]) -> Floats:
    """The initial state, with the infected and those past infection back where they came from."""
    names, infected = problem.compartments, problem.network.carriers
    # A flow that only a control drives, such as vaccination, is no route while that is zero.
    anyone = known | {name: 1 + k / 7 for k, name in enumerate(names)}
    flows = [f for f in problem.network.flows if np.any(problem.scope.evaluate(f.rate, anyone))]
    flows += [flow for flow in problem.network.entering(infected) if flow not in flows]
    state = initial.copy()
    for name, sources in origins(flows, infected).items():
        state[:, names.index(name)] = 0
        if columns := [names.index(source) for source in sources]:
            shares = initial[:, columns] + 1e-200
            shares /= shares.sum(axis=1, keepdims=True)
            state[:, columns] += shares * initial[:, [names.index(name)]]
    return state


def _linearised(problem: Problem, known: dict[str, Any]) -> tuple[_Entries, _Entries]:
    """F and V: the slopes of new infections, and of all other losses, in the infected."""
    network, names, scope = problem.network, problem.compartments, problem.scope
    infected, new = network.carriers, _new_infections(problem)
    if not new:
        raise InputError(
            f"R0 is not defined, as no flow brings new cases into {', '.join(infected)}. "
            "Check model.infected."
        )
    births: _Entries = {}
    transitions: _Entries = {}
    for flow in network.flows:
        ends = [
            (end, sign) for end, sign in ((flow.source, 1), (flow.target, -1)) if end in infected
        ]
        for name in sorted(scope.reach([flow.rate]) & set(infected)) if ends else ():
            slope = scope.slope(flow.rate, name, known)
            if not np.isfinite(slope).all() or (flow in new and _steep(problem, flow, name, known)):
                raise InputError(
                    f"R0 is not defined, as the flow {shown(flow.text)} has no finite slope at "
                    f"{name} = 0."
                )
            for end, sign in ends if np.any(slope) else ():
                entries, sign = (births, 1) if flow in new else (transitions, sign)
                key = (names.index(end), names.index(name))
                entries[key] = entries.get(key, 0) + sign * problem.space.sites.to_nodes(slope)
    for row in set(infected) & set(problem.borders.names):
        for name in infected:
            if np.any(slope := scope.slope(problem.borders.outflow(row), name, known)):
                key = (names.index(row), names.index(name))
                transitions[key] = transitions.get(key, 0) + problem.space.sites.to_nodes(slope)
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


def _steep(problem: Problem, flow: Flow, name: str, known: dict[str, Any]) -> bool:
    """Whether incidence rises like a root, whose infinite slope the scope would give as zero."""
    at_zero, low, high = (problem.scope.evaluate(flow.rate, known | {name: v}) for v in _TRACES)
    return bool(np.any((low - at_zero) / _TRACES[1] > 1.001 * (high - at_zero) / _TRACES[2]))
