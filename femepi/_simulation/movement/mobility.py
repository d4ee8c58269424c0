"""A study's constant diffusion, drift and borders, as operators for the engine."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy
from scipy import sparse

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, located, warn
from femepi._fem.movement import Movement
from femepi._fem.transport.custom import form_movement
from femepi._fem.transport.edges import IDENTITY, NOTABLE, Edges
from femepi._fem.transport.triangulation import Triangulation
from femepi._model.scope import Scope
from femepi._simulation.movement.borders import Borders
from femepi._simulation.movement.motions import Motion
from femepi._simulation.values import Values

_NUDGE = 1e-60  # the imaginary step that carries a derivative
_UNRESOLVED = 0.3  # of the diffusion, added by fitting where an edge is twice diffusion over drift

Changes = Mapping[str, float] | None


class Mobility:
    """`needs` holds every name on which the operators depend."""

    def __init__(
        self,
        values: Values,
        scope: Scope,
        motions: Mapping[str, Motion],
        borders: Borders,
        compartments: Sequence[str],
        free: Collection[str],
        residents: Floats | None,
    ) -> None:
        self.space, self.residents = values.space, residents
        self._motions, self._borders = motions, borders
        self._compartments, self._free = compartments, set(free)
        inside = scope.reach(e for motion in motions.values() for e in motion.expressions)
        self.needs = inside | scope.reach(borders.leaks)
        self._scope = Scope(scope.definitions, values.at_cells(inside) if self.space.domain else {})
        self._fitted: dict[str, tuple[Floats, Edges]] = {}
        # Compartments that move alike share one factorisation, under the name of the first.
        self._groups: dict[str, list[int]] = {}
        for name in motions:
            alike = (first for first in self._groups if self._alike(first, name))
            self._groups.setdefault(next(alike, name), []).append(compartments.index(name))

    def movements(self, changes: Changes = None) -> tuple[Movement, ...]:
        """The same tuple each time, unless `changes` bear on the movement."""
        return self._build(changes) if changes and changes.keys() & self.needs else self._usual

    def slopes(self, parameter: str, changes: Mapping[str, float]) -> tuple[Movement, ...]:
        """The derivative of `movements` in a parameter."""
        found = []
        leaks = parameter in self._scope.reach(self._borders.leaks)
        for name, members in self._groups.items() if self.space.domain else ():
            if parameter in self._scope.reach(self._motions[name].expressions):
                change = self._slope(name, parameter, changes)
            elif leaks and name in self._borders.names:
                change = self._still
            else:
                continue
            change = replace(change, compartments=tuple(members))
            found.append(self._borders.slope(name, change, parameter, changes))
        return tuple(found)

    @cached_property
    def _usual(self) -> tuple[Movement, ...]:
        return self._build(None)

    @cached_property
    def _still(self) -> Movement:
        return Movement((), sparse.csr_array((self.space.nodes,) * 2))

    def _alike(self, first: str, second: str) -> bool:
        a, b = self._motions[first], self._motions[second]
        if a.form is not b.form or self._borders.key(first) != self._borders.key(second):
            return False
        shapes = [(len(motion.diffusion), len(motion.velocity)) for motion in (a, b)]
        return shapes[0] == shapes[1] and all(map(self._equal, a.expressions, b.expressions))

    def _equal(self, a: sympy.Expr, b: sympy.Expr) -> bool:
        if self._scope.reach([a, b]) & self._free:
            return a == b
        return np.array_equal(self._scope.evaluate(a), self._scope.evaluate(b))

    def _build(self, changes: Changes) -> tuple[Movement, ...]:
        built = []
        for name, members in self._groups.items():
            motion = self._motions[name]
            diffusion, velocity = self._coefficients(name, changes)
            if not self.space.domain:
                continue
            free = self._scope.reach(motion.expressions) & self._free
            if motion.form is not None:
                closed = self._borders.closed(name, self.space.nodes)
                with located(f"diffusion.{name}"):
                    movement = form_movement(
                        self.space, (), motion.form, closed, self._borders.held(name)
                    )
            elif free or any(map(np.any, (*diffusion, *velocity))):
                movement = self._movement(name, diffusion, velocity, cautious=not changes)
            elif self._borders.key(name):
                movement = self._still
            else:
                continue
            movement = replace(movement, compartments=tuple(members))
            built.append(self._borders.applied(name, movement, changes))
        return tuple(built)

    def _coefficients(self, name: str, changes: Changes) -> tuple[list[Floats], list[Floats]]:
        """The entries of the diffusion and of the velocity: numbers, or one for each cell."""
        motion = self._motions[name]
        diffusion, velocity = (
            [self._scope.evaluate(entry, changes) for entry in part]
            for part in (motion.diffusion, motion.velocity)
        )
        for key, entries in (("diffusion", diffusion), ("drift", velocity)):
            if not all(np.isfinite(entry).all() for entry in entries):
                raise InputError(f"{key}.{name} is not finite everywhere. Check its expression.")
        require_positive(diffusion, f"diffusion.{name}")
        return diffusion, velocity

    def _movement(
        self, name: str, diffusion: list[Floats], velocity: list[Floats], *, cautious: bool
    ) -> Movement:
        if len(diffusion) == 1 and not velocity:
            return Movement.diffusion(self.space, (), diffusion[0], self.residents)
        edges, tensors, flow = self._on_edges(name, diffusion, velocity)
        flux = edges.flux(tensors, flow)
        if cautious:
            self._caution(name, edges, tensors, flux)
        movement = Movement.among((), flux, self._residents_of(name))
        return replace(movement, symmetric=not velocity, wide=bool(len(edges.mesh.flipped)))

    def _slope(self, name: str, parameter: str, changes: Mapping[str, float]) -> Movement:
        motion, (diffusion, velocity) = self._motions[name], self._coefficients(name, changes)
        slopes = [self._scope.slope(entry, parameter, changes) for entry in motion.expressions]
        if len(diffusion) == 1 and not velocity:
            return Movement.diffusion_slope(self.space, (), diffusion[0], slopes[0], self.residents)
        pairs = zip(diffusion + velocity, slopes, strict=True)
        nudged: list[np.ndarray] = [value + 1j * _NUDGE * slope for value, slope in pairs]
        split = len(diffusion)
        edges, tensors, flow = self._on_edges(name, nudged[:split], nudged[split:])
        change = edges.flux(tensors, flow).imag / _NUDGE
        return Movement.among((), change, self._residents_of(name))

    def _residents_of(self, name: str) -> Floats | None:
        """Drift alone has no map to leave at rest."""
        return self.residents if any(e != 0 for e in self._motions[name].diffusion) else None

    def _on_edges(
        self, name: str, diffusion: list[Floats], velocity: list[Floats]
    ) -> tuple[Edges, Floats, Floats | None]:
        """The edges that suit the diffusion, and the tensors and velocities on their cells."""
        domain = self.space.domain
        assert domain is not None
        each = np.ones(len(domain.cells))
        flow = np.array([entry * each for entry in velocity]) if velocity else None
        if len(diffusion) < 3:
            return self._own_edges, IDENTITY * sum(diffusion) * each, flow
        tensors = np.array([entry * each for entry in diffusion])
        last = self._fitted.get(name)
        if last is None or not np.array_equal(last[0], tensors.real):
            mesh = Triangulation.fitted(domain, tensors.real)
            closed = self._borders.closed(name, self.space.nodes)
            last = self._fitted[name] = tensors.real, Edges(self.space, mesh, closed)
        carried = last[1].mesh.carried
        return last[1], carried(tensors), flow if flow is None else carried(flow)

    @cached_property
    def _own_edges(self) -> Edges:
        assert self.space.domain is not None
        return Edges(self.space, Triangulation.own(self.space.domain))

    def _caution(self, name: str, edges: Edges, tensors: Floats, flux: sparse.csr_array) -> None:
        motion, fixed = self._motions[name], self._borders.held(name)
        if len(motion.diffusion) == 3 and (share := edges.added(tensors, fixed)) > NOTABLE:
            warn(
                f"diffusion.{name} is raised along the border, and where the tensor turns or "
                "jumps, to keep values non-negative. Averaged over the domain, that adds "
                f"{share:.0%} in its slowest direction. A smaller domain.size lowers it in step."
            )
        edges.check_easing(tensors, f"diffusion.{name}")
        if motion.velocity:
            own, added = edges.spread(tensors, flux)
            if added > _UNRESOLVED * own:
                warn(
                    f"the mesh does not resolve drift.{name}, which spreads people as a diffusion "
                    f"of about {added:.2g} would, beside their own of {own:.2g}. "
                    "Lower domain.size, best to below diffusion over speed."
                )


def slowest(diffusion: Sequence[Floats]) -> Floats | float:
    """The diffusion in its slowest direction, from none, one or three entries."""
    if len(diffusion) < 3:
        return sum(diffusion)
    xx, xy, yy = diffusion
    return (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)


def require_positive(diffusion: Sequence[Floats], key: str) -> None:
    """Of one coefficient, or of a tensor's entries xx, xy and yy."""
    if len(diffusion) == 1 and np.min(diffusion[0]) < 0:
        raise InputError(
            f"{key} is negative ({np.min(diffusion[0]):g}). Give a diffusion coefficient "
            "of zero or more, or leave it out for a compartment that does not move."
        )
    if len(diffusion) == 3:
        least = slowest(diffusion)
        # Entries that were typed to a few digits may miss zero by that much.
        if np.any(least < -1e-6 * np.abs(diffusion[0] + diffusion[2])):
            raise InputError(
                f"{key} is not a positive tensor: in one direction it is {np.min(least):.3g}. "
                "Neither xx nor yy may be negative, and xy² may not exceed xx times yy."
            )
