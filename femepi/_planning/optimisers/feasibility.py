"""A first look at a problem through simple plans, and the message for one with no solution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femepi._base.arrays import Bools, Floats
from femepi._base.errors import InputError, SolverError
from femepi._planning.optimisers.ensemble import Ensemble, Reading
from femepi._planning.optimisers.rows import Rows
from femepi._simulation.cautions import listed
from femepi._simulation.limits import Samples, Side

FEASIBLE = 1e-4  # the most by which a constraint is exceeded, relative to its bound
_SHARES = (1 / 4, 1 / 16, 1 / 64, 1 / 256)  # an optimum often lies far below a control's max
_BISECTIONS = 6


class InfeasibleError(InputError):
    """No plan within the controls' bounds meets the constraints."""


@dataclass(frozen=True)
class Probe:
    """A plan that was run. It is built again when wanted, as a plan can be very large."""

    plan: Callable[[], Floats]
    value: float
    beyond: Floats  # by how much each row is over its bound


class Survey:
    """Simple plans. They show the scales, offer a start, and set a standard for the optimum.

    Attributes:
        uniform: The baseline, then plans that are the same at all times, from the strongest down.
        sizes: The most that each side's expression reaches.
        unlike: The best plan of each shape in time, and the strongest, as further starts.
        scale: What each row's excess is relative to.
    """

    def __init__(self, objective: Ensemble, *, thorough: bool) -> None:
        self._objective, self._layout = objective, objective.layout
        rows = self.rows = objective.rows
        self.sizes = np.zeros(len(rows.sides))
        self.idle = objective.read(self._layout.lower)
        for limit, samples in zip(rows.limits, self.idle.samples, strict=True):
            limit.attained(samples)
        self._probes = [self._recorded(lambda: self._layout.lower, self.idle)]
        self._full = self._try(self._steady, 1.0)
        for share in _SHARES if thorough else ():
            self._try(self._steady, share)
        self.uniform = list(self._probes)
        scales = [side.scale(size) for side, size in zip(rows.sides, self.sizes, strict=True)]
        self.scale = np.array(scales)[rows.owner] * rows.shares
        self._check_start()
        self.unlike = dict(zip(["full action"], self.uniform[1:2], strict=False))
        shapes = {"steady": self._steady, "early": self._early, "late": self._late}
        for name, shape in shapes.items() if thorough else ():
            known = len(self._probes)
            self._explore(shape)
            for probe in sorted(self._probes[known:], key=self._rank)[:1]:
                self.unlike[f"{name} action"] = probe

    @property
    def unreached(self) -> tuple[int, ...]:
        """The constraints whose expression was zero under every plan."""
        numbers = np.array([side.limit.number for side in self.rows.sides])
        return tuple(np.setdiff1d(numbers, numbers[self.sizes > 0]).tolist())

    def add(self, plan: Floats) -> None:
        self._try(lambda _: plan, 1)

    def best(self) -> Probe:
        """The feasible plan with the least J, or else the one that is nearest to feasible."""
        return min(self._probes, key=self._rank)

    def standard(self) -> Probe | None:
        """The best plan that is feasible."""
        return best if self._worst(best := self.best()) <= 1e-9 else None

    def _rank(self, probe: Probe) -> tuple[float, float]:
        return max(self._worst(probe), 1e-9), probe.value

    def _worst(self, probe: Probe) -> float:
        return float((probe.beyond / self.scale).max(initial=0)) if len(self.scale) else 0.0

    def _steady(self, share: float) -> Floats:
        return self._layout.lower + share * (self._layout.upper - self._layout.lower)

    def _early(self, share: float) -> Floats:
        """Full action for this share of the time, and then none."""
        layout, parts = self._layout, {}
        for name, block in layout.blocks.items():
            edges = layout.times[block.edges] / layout.times[-1]
            parts[name] = np.clip((share - edges[:-1]) / np.diff(edges), 0, 1)[:, None]
        return layout.lower + layout.vector(parts) * (layout.upper - layout.lower)

    def _late(self, share: float) -> Floats:
        return self._layout.lower + (self._layout.upper - self._early(1 - share))

    def _explore(self, shape: Callable[[float], Floats]) -> None:
        """Try some strengths, and close in on any at which the plans cease to be feasible."""
        tried = {share: self._try(shape, share) for share in (0.25, 0.5, 0.75)}
        tried |= {0.0: self.uniform[0], 1.0: self._full}

        def feasible(probe: Probe | None) -> bool:
            return probe is not None and self._worst(probe) <= 1e-9

        good = {s: probe.value for s, probe in tried.items() if probe and feasible(probe)}
        if not good:
            return
        inside = min(good, key=good.__getitem__)
        for outside in {inside - 0.25, inside + 0.25} & (tried.keys() - good.keys()):
            near, far = inside, outside
            for _ in range(_BISECTIONS):
                middle = (near + far) / 2
                near, far = (middle, far) if feasible(self._try(shape, middle)) else (near, middle)

    def _try(self, shape: Callable[[float], Floats], share: float) -> Probe | None:
        try:
            probe = self._recorded(lambda: shape(share), self._objective.read(shape(share)))
        except SolverError:
            return None  # a guess may be too strong for the step, or leave J undefined
        if not np.isfinite(probe.beyond).all():
            return None
        self._probes.append(probe)
        return probe

    def _recorded(self, plan: Callable[[], Floats], found: Reading) -> Probe:
        sizes = [np.abs(found.samples[k]).max() for k in self.rows.limit_of]
        if sizes:
            self.sizes = np.fmax(self.sizes, np.nan_to_num(sizes, posinf=0))
        return Probe(plan, found.value, self.rows.values(found.samples))

    def _check_start(self) -> None:
        rows = self.rows
        for k, side, row in zip(rows.limit_of, rows.sides, rows.starts, strict=True):
            limit, first = side.limit, self.idle.samples[k][0]
            bound = float(np.ravel(side.bound)[0])
            settled = limit.times is not None or (limit.peak and not limit.controls)
            if settled and side.sign * (first - bound) > FEASIBLE * self.scale[row]:
                raise InfeasibleError(
                    f"{limit.label} cannot be met: it is already {first:,.6g} at the start, "
                    f"against a {side.key} of {bound:,.6g}. "
                    + ("Raise its max." if side.sign > 0 else "Lower its min.")
                )


def infeasible(rows: Rows, samples: Samples, exceeded: Bools) -> InfeasibleError:
    """`samples` are those of the plan that comes nearest, and `exceeded` marks the sides."""
    bounds: dict[tuple[int, int], list[tuple[Side, Floats]]] = {}
    for s in np.flatnonzero(exceeded).tolist():
        side = rows.sides[s]
        own = bounds.setdefault((side.limit.number, side.sign), [])
        own.append((side, samples[rows.limit_of[s]]))
    failed, names, reached = [], {}, []
    for own in bounds.values():
        side, values = max(own, key=lambda one: one[0].excess(one[1]).max() / one[0].scale(0))
        limit, places = side.limit, dict.fromkeys(one.limit.place for one, _ in own)
        names[limit.number] = limit.title + (f" in {listed(places)}" if limit.place else "")
        where = "".join(f" in {name}" for name in (limit.place, limit.scenario) if name)
        failed.append(side)
        reached.append(side.against(values) + where)
    remedy = "Raise that max" if failed[0].sign > 0 else "Lower that min"
    return InfeasibleError(
        f"the problem is infeasible: no plan was found that meets {' and '.join(names.values())}"
        f"{' together' if len(names) > 1 else ''}. The nearest reaches {', and '.join(reached)}. "
        f"{'Loosen one of these' if len(failed) > 1 else remedy}, or let the controls do more."
    )
