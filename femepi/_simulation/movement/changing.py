"""The diffusion and drift that change during a run, as outputs of the program."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence

import numpy as np
import sympy

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError, SolverError
from femepi._fem.changing.edges import Changing, Edges, Transport
from femepi._fem.changing.frozen import check
from femepi._fem.movement import Movement
from femepi._fem.space import Space
from femepi._fem.transport.triangulation import Triangulation
from femepi._model.courses import Given
from femepi._model.functions import AtMost, Below, Whole
from femepi._model.parse import names_in
from femepi._model.program import TIME
from femepi._model.scope import Scope, Value
from femepi._simulation.movement.motions import Motion

Known = Mapping[str, Value]  # time, states and controls at the sites


class ChangingMotions:
    """Each motion that uses time, a state, or a control that is `planned` or `fixed`.

    Attributes:
        constant: The motions, with nothing left of those that change.
        outputs: The distinct coefficients of those that change. Without a domain there is none.
    """

    def __init__(
        self,
        space: Space,
        scope: Scope,
        motions: Mapping[str, Motion],
        compartments: Sequence[str],
        *,
        planned: Collection[str],
        fixed: Collection[str],
    ) -> None:
        self._space, self._scope, self._compartments = space, scope, compartments
        self._steering = {*compartments, *planned}
        live = {TIME.name, *self._steering, *fixed}
        # Operators are known at the sites, where only these coefficients are evaluated.
        self.motions = {
            name: motion
            for name, motion in motions.items()
            if scope.reach(motion.expressions) & live or scope.operators(motion.expressions)
        }
        self.constant = {**motions, **dict.fromkeys(self.motions, Motion())}
        for name, motion in self.motions.items():
            if motion.form is not None:
                raise InputError(
                    f"drift.{name} changes during a run, so diffusion.{name} cannot be a bilinear "
                    "form. Give it as a value or a tensor."
                )
        used = (value for motion in self.motions.values() for value in motion.expressions)
        self.outputs = list(dict.fromkeys(used)) if space.domain else []

    def discretised(
        self,
        residents: Floats | None,
        borders: Callable[[str], Hashable],
        start: Known,
        *,
        end: float,
        free: Collection[str],
        groups: int,
    ) -> Changing:
        """Compartments share a factor if they move alike and `borders` is equal for them."""
        scope, width, count = self._scope, len(self._compartments), len(self.outputs)
        alike: dict[tuple[Motion, Hashable, int], list[int]] = {}
        for name, motion in self.motions.items():
            apart = bool(scope.reach(motion.expressions) & self._steering)
            apart = apart or any(np.ndim(scope.evaluate(e, start)) > 1 for e in motion.expressions)
            for group in range(groups):
                columns = alike.setdefault((motion, borders(name), group * apart), [])
                columns.append(group * width + self._compartments.index(name))
        transports = []
        for (motion, _, group), columns in alike.items():
            descent = () if motion.down is None else (motion.strength, motion.down)
            diffusion, velocity, down = (
                tuple(group * count + self.outputs.index(value) for value in part)
                for part in (motion.diffusion, motion.velocity, descent)
            )
            cells = self._cells(diffusion, start, end, groups) if len(diffusion) > 1 else None
            transports.append(Transport(tuple(sorted(columns)), diffusion, velocity, down, cells))
        used = scope.reach(self.outputs)
        steered = bool(used & self._steering)
        return Changing(
            Edges(self._space, transports, residents),
            stepwise=not steered and _is_stepwise(scope, self.outputs),
            steered=steered,
            estimated=bool(used & set(free)),
        )

    def frozen(
        self, changing: Changing, movements: Sequence[Movement], known: Known, groups: int
    ) -> tuple[Movement, ...]:
        """All movement at one moment. `movements` are those of the constant motions."""
        values, operators = self._values(known, groups), changing.edges.operators(movements)
        for law in changing.edges.laws:
            name = self._compartments[law.columns[0] % len(self._compartments)]
            try:
                check(law, values, name, float(known[TIME.name]))
            except SolverError as error:
                raise InputError(str(error)) from None
        return (*changing.edges.others(movements), *(own.movement(values) for own in operators))

    def _values(self, known: Known, groups: int) -> Floats:
        shape = (groups, len(self._space.sites.node))
        rows = [np.broadcast_to(self._scope.evaluate(e, known), shape) for e in self.outputs]
        return np.stack(rows, axis=1).reshape(-1, shape[1])

    def _cells(self, entries: Sequence[int], start: Known, end: float, groups: int) -> Ints | None:
        """Cells that suit a tensor's mean shape over the run, unless the domain's own do.

        Every compartment is given a few people everywhere, as the tensor may vanish with it.
        """
        space, total = self._space, np.zeros((3, len(self._space.sites.node)))
        assert space.domain is not None
        few = 1e-3 * max(np.mean(start[name]) for name in self._compartments)
        known = {**start, **{name: start[name] + few for name in self._compartments}}
        for time in np.linspace(0, end, 7):
            tensors = self._values(known | {TIME.name: time}, groups)[list(entries)]
            with np.errstate(all="ignore"):
                shapes = tensors / (tensors[0] + tensors[2])
                total += np.where(shapes[0] * shapes[2] >= shapes[1] ** 2 - 1e-9, shapes, 0)
        on_cells = total[:, space.cell_sites()].mean(axis=2)
        fitted = Triangulation.fitted(space.domain, on_cells, space.sites.cell_zone)
        return fitted.cells if len(fitted.flipped) else None


def _is_stepwise(scope: Scope, expressions: Collection[sympy.Expr]) -> bool:
    """Whether these use time only in switches, and in data that hold from one time to the next."""
    gliding = {TIME.name}

    def glides(node: sympy.Expr) -> bool:
        held = isinstance(node, Given) and not node.course.lines
        if held or isinstance(node, Below | AtMost | Whole) or not names_in(node) & gliding:
            return False
        return node.is_Symbol or any(map(glides, node.args))

    for name in scope.order:
        if glides(scope.definitions[name]):
            gliding.add(name)
    return not any(map(glides, expressions))
