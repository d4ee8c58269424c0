"""Where the mesh's error in the objective comes from: residuals weighted by the adjoint.

With y the states, p their adjoints, f the flows and l the running cost, the error in J is, to
leading order, the integral over time of

    (f - dy/dt, p - Ip) - (d grad y, grad(p - Ip)) + what lumping misses of l + p (f - dy/dt),

plus what lumping misses of the final cost and of the initial data. Ip is the linear interpolant of
p. The difference p - Ip is taken as a quadratic bubble on each edge, whose height comes from
averaged gradients. So every term belongs to the midpoint of an edge.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import sympy
from scipy import sparse

from femepi._base.arrays import Floats
from femepi._fem.movement import Movement
from femepi._fem.space import Space
from femepi._geometry.meshes import triangles
from femepi._model.scope import Scope, Value
from femepi._public.study import Result
from femepi._simulation.problem import ACTING, Problem, problem_of


def node_errors(result: Result) -> Floats:
    """Each node's signed share of the exact J less the computed one, for the result's last case."""
    problem, case = problem_of(result.study), result.case
    space, names = problem.space, problem.compartments
    edges = _Edges(space)
    data = {**problem.scope.data, ACTING: float(case is result.controlled)}
    rates = problem.network.rates()

    count, parts = problem.groups.count, case.trace.split.fields if case.trace.split else {}

    def at_sites(fields: Iterable[Floats], frame: int) -> Floats:
        return np.column_stack([space.at_sites(field[frame]) for field in fields])

    def value_at(name: str, frame: int) -> Floats:
        if name in parts:
            return at_sites(parts[name], frame).T
        reach = problem.groups.mask(problem.timed[name].groups) if name in problem.timed else True
        value = space.at_sites(case.field(name)[frame])
        return value if np.all(reach) else np.outer(reach, value)

    def known_at(frame: int) -> dict[str, Value]:
        known = {**data, "t": case.frame_times[frame]}
        return known | {name: value_at(name, frame) for name in (*names, *problem.controls)}

    def lumping(expressions: list[sympy.Expr], frame: int) -> tuple[Floats, Floats]:
        """The expressions at the sites, and their midpoint values less the mean of the ends."""
        known = known_at(frame)
        scope, expressions = problem.scope.frozen(expressions, known)
        known = scope.data | known
        ends = _evaluated(scope, expressions, known, (count, len(space.sites.node)))
        middles = _evaluated(scope, expressions, edges.middles(known), (count, edges.count))
        return ends, middles - edges.mean(ends)

    # In the order of a state's columns. What exists once has a copy in each group.
    labels = problem.groups.labels or [""]
    columns = [f"{name}[{label}]" if name in parts else name for label in labels for name in names]
    states = [case.field(name) for name in columns]
    adjoints = [result.adjoint(n) / (count if n in problem.common else 1) for n in columns]
    total = _initial_errors(problem, edges, at_sites(adjoints, 0))
    before = None
    for frame, time in enumerate(case.frame_times):
        y, p = at_sites(states, frame), at_sites(adjoints, frame)
        ends, excess = lumping([*rates, problem.running], frame)
        bubble = edges.bubbles(p)
        flows, lumped = (part[..., :-1].reshape(len(part), -1) for part in (ends, excess))
        rate = edges.area * (excess[..., -1].sum(axis=1) + _dot(edges.mean(p) + bubble, lumped))
        if not frame or problem.changing.outputs:
            transport = [_Transport(edges, move) for move in problem.movements_at(known_at(frame))]
        rate += sum(part.errors(y, p, bubble) for part in transport)
        now = _Frame(time, y, flows, p, bubble, rate)
        if before is not None:
            total += _over_interval(edges, before, now)
        before = now
    total += edges.area * lumping([problem.final], -1)[1].sum(axis=(1, 2))
    shares = np.bincount(edges.nodes.ravel(), np.repeat(total / 2, 2), space.nodes)
    return np.nan_to_num(shares[space.rank], posinf=0, neginf=0)


class _Frame(NamedTuple):
    time: float
    states: Floats
    flows: Floats
    adjoints: Floats
    bubbles: Floats
    rate: Floats  # of the terms that hold no time derivative


def _over_interval(edges: "_Edges", start: _Frame, end: _Frame) -> Floats:
    span = end.time - start.time
    residual = span * (start.flows + end.flows) / 2 - (end.states - start.states)
    in_bubbles = _dot((start.bubbles + end.bubbles) / 2, edges.mean(residual))
    in_lumping = -_dot(edges.change(start.adjoints + end.adjoints) / 2, edges.change(residual)) / 4
    # A jump in the initial data smooths out in far less than the time between frames.
    rate = end.rate if start.time == 0 else (start.rate + end.rate) / 2
    return span * rate + edges.area * (in_bubbles + in_lumping)


class _Edges:
    """The mesh's edges as pairs of sites, so that one on a border counts once for each side."""

    def __init__(self, space: Space) -> None:
        domain, sites = space.domain, space.sites
        assert domain is not None
        self.space = space
        self.cells = space.cell_sites()
        ends, self.sides = triangles.edges_of(self.cells)
        self.first, self.second = ends.T
        self.nodes, self.count = sites.node[ends], len(ends)
        self.points = domain.points[space.order[sites.node]]
        self.cell_areas = domain.cell_areas
        self.area = self.summed(np.repeat(self.cell_areas[:, None] / 3, 3, axis=1))
        self.cotangents = triangles.cotangents(domain.points, domain.cells)
        self._bubbles = self._recovery()

    def mean(self, values: Floats) -> Floats:
        return (values[self.first] + values[self.second]) / 2

    def middles(self, known: Mapping[str, Value]) -> dict[str, Value]:
        """A scope's data at the midpoints."""
        placed = {name: v for name, v in known.items() if np.shape(v)[-1:] > (1,)}
        return {**known, **{name: self.mean(np.transpose(v)).T for name, v in placed.items()}}

    def change(self, values: Floats) -> Floats:
        return values[self.second] - values[self.first]

    def summed(self, on_sides: Floats) -> Floats:
        return np.bincount(self.sides.ravel(), on_sides.ravel(), self.count).astype(float)

    def bubbles(self, values: Floats) -> Floats:
        """How far the smooth field through these values rises above the chord at each midpoint."""
        return self._bubbles @ values

    def _recovery(self) -> sparse.csr_array:
        cells, size = self.cells, len(self.points)
        opposite = self.points[np.roll(cells, -2, axis=1)] - self.points[np.roll(cells, -1, axis=1)]
        # Area times the gradient of each corner's hat function.
        slopes = np.stack([-opposite[..., 1], opposite[..., 0]]) / 2
        rows = np.repeat(self.space.sites.node[cells], 3, axis=1).ravel()
        columns, (first, second) = np.tile(cells, 3).ravel(), self.nodes.T
        around = 3 * self.space.mass
        matrix = sparse.csr_array((self.count, size))
        for slope, along in zip(slopes, self.change(self.points).T, strict=True):
            entries = np.tile(slope, 3).ravel() / around[rows]
            gradient = sparse.csr_array((entries, (rows, columns)), (len(around), size))
            matrix += sparse.diags_array(along / 8) @ (gradient[first] - gradient[second])
        return matrix


class _Transport:
    """The jumps in one movement's flux across edges, and the couplings that the solver dropped.

    Its conductance is read off the solver's matrix, so that every kind of movement is served.
    """

    def __init__(self, edges: _Edges, movement: Movement) -> None:
        space = edges.space
        self.edges, self.columns = edges, list(movement.compartments)
        self.density = np.broadcast_to(movement.density, space.nodes)[space.sites.node, None]
        ours, unit = movement.flux.sum(axis=1), (-space.stiffness(1.0)).maximum(0).sum(axis=1)
        at_sites = (ours / np.maximum(unit, 1e-300))[space.sites.node]
        cells, cot = edges.cells, edges.cotangents
        conductance = at_sites[cells].mean(axis=1)

        # The bubble on side k has the mean gradient of -4/3 of the opposite corner's hat function.
        entries, columns = [], []
        following, preceding = np.roll(cot, -1, axis=1), np.roll(cot, -2, axis=1)
        for shift, weight in ((0, -preceding), (1, -following), (2, following + preceding)):
            entries.append(2 / 3 * conductance[:, None] * weight)
            columns.append(np.roll(cells, -shift, axis=1))
        places = np.tile(edges.sides.ravel(), 3), np.ravel(columns)
        self.jumps = sparse.csr_array((np.ravel(entries), places), (edges.count, len(at_sites)))

        _, whole = np.unique(triangles.edge_keys(*edges.nodes.T), return_inverse=True)
        coupling = np.bincount(whole, edges.summed(conductance[:, None] * cot / 2))
        self.dropped = (np.maximum(-coupling, 0) / np.bincount(whole))[whole]

    def errors(self, states: Floats, adjoints: Floats, bubbles: Floats) -> Floats:
        edges, level = self.edges, states[:, self.columns] / self.density
        added = self.dropped * _dot(edges.change(adjoints[:, self.columns]), edges.change(level))
        return _dot(bubbles[:, self.columns], self.jumps @ level) + added


def _initial_errors(problem: Problem, edges: _Edges, adjoints: Floats) -> Floats:
    """The adjoint times the initial data, less the same for the nodal values that stand for it."""
    scope, symbols = problem.start.frozen(list(map(sympy.Symbol, problem.compartments)), {})
    middles, count = edges.middles(scope.data), problem.groups.count
    nodal = problem.baseline.initial[problem.space.sites.node]
    at_ends = _evaluated(scope, symbols, {}, (count, len(nodal))).reshape(nodal.shape) - nodal
    between = _evaluated(scope, symbols, middles, (count, edges.count))
    between = between.reshape(edges.count, -1) - edges.mean(nodal)
    exact = _dot(edges.mean(adjoints) + edges.bubbles(adjoints), between)
    return edges.area * (exact - edges.mean(_dot(adjoints, at_ends)))


def _evaluated(
    scope: Scope,
    expressions: list[sympy.Expr],
    known: Mapping[str, Floats | float],
    shape: tuple[int, int],
) -> Floats:
    """As (places, groups, expressions), for a `shape` of groups and places."""
    known = scope.values(expressions, known)
    return np.transpose([np.broadcast_to(scope.evaluate(e, known), shape) for e in expressions])


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->i", first, second)
