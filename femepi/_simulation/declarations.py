"""What a user declares: controls, the objective, constraints, the solver and the output."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femepi._base import checks
from femepi._base.errors import InputError
from femepi._base.names import shown

OPTIMIZERS = ("lbfgs", "sweep")
VARIES = ("space-time", "time", "region")
KINDS = ("total", "peak", "final")


@dataclass(frozen=True, kw_only=True, eq=False)
class Control:
    """A rate that the optimiser chooses between `min` and `max`, or a `fixed` one to simulate.

    Args:
        min: Its value in the baseline, and outside `start` to `stop`.
        max: Its upper bound.
        where: A region or a list of them. The control is zero elsewhere.
        varies: `"space-time"`, `"time"` (the same everywhere) or `"region"` (by region and time).
        fixed: A value in any form that a parameter takes, in place of optimising.
        period: The length of time for which each value is held, counted from `start`.
        start: The time or date at which it begins.
        stop: The time or date at which it ends.
        by: The groups' key, such as `"age"`, for a value in each group in place of one for all.
        groups: The groups that it reaches. It is zero in the others.
    """

    min: float = 0.0
    max: float | None = None
    where: str | Sequence[str] | None = None
    varies: str = "space-time"
    fixed: Any = None
    period: float | None = None
    start: Any = None
    stop: Any = None
    by: str | None = None
    groups: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        checks.number(self.min, "min")
        checks.choice(self.varies, "varies", VARIES)
        if self.max is None and self.fixed is None:
            raise InputError("a control needs max, to be optimised, or fixed, to be simulated.")
        if self.max is not None and checks.number(self.max, "max") < self.min:
            raise InputError(f"max ({self.max:g}) is below min ({self.min:g}). Swap them.")
        if self.where is not None and not checks.texts(self.where, "where"):
            raise InputError("where is empty. Name a region, or leave it out.")
        if self.period is not None:
            checks.positive(self.period, "period")


@dataclass(frozen=True, kw_only=True)
class Objective:
    """The cost J to minimise.

    Args:
        running: Integrated over space and time.
        final: Integrated over space at the end.
        duration: A plain function of the end time `t`.
        groups: The groups to add up, in place of all.
    """

    running: str | float = 0
    final: str | float = 0
    duration: str | float = 0
    groups: str | Sequence[str] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Constraint:
    """Bounds on one of `total`, `peak` and `final`. Equal bounds make an equality.

    Args:
        total: An expression integrated over space and time, such as `"u*S"` for doses.
        peak: An expression integrated over space, and bounded at every time.
        final: An expression integrated over space at the end.
        min: The lower bound.
        max: The upper bound.
        where: A region or a list of them to integrate over, in place of the whole domain.
        groups: The groups to add up, in place of all.
    """

    max: float | None = None
    total: str | None = None
    peak: str | None = None
    where: str | Sequence[str] | None = None
    final: str | None = None
    min: float | None = None
    groups: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        bounds = [
            checks.number(v, k) for k in ("min", "max") if (v := getattr(self, k)) is not None
        ]
        if not bounds or sum(getattr(self, kind) is not None for kind in KINDS) != 1:
            raise InputError(
                "a constraint needs max or min, and exactly one of total, peak and final."
            )
        if bounds[-1] < bounds[0]:
            raise InputError(f"max ({self.max:g}) is below min ({self.min:g}). Swap them.")
        if self.where is not None and not regions_of(self):
            raise InputError("where is empty. Name a region, or leave it out.")

    @property
    def _kind(self) -> str:
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @property
    def _expression(self) -> Any:
        return getattr(self, self._kind)

    @property
    def _text(self) -> str:
        noun = {"total": "total", "peak": "peak", "final": "final value"}[self._kind]
        if self._kind == "peak" and self.min is not None:
            noun = "least value" if self.max is None else "level"
        what = f"{noun} of {self._expression}"
        if self.groups is not None:
            what += f" among {', '.join(map(str, np.ravel(self.groups)))}"
        return f"{what} in {', '.join(regions_of(self))}" if regions_of(self) else what


@dataclass(frozen=True, kw_only=True)
class Solver:
    """Settings of the optimiser.

    Args:
        optimizer: `"lbfgs"`, or `"sweep"` for the forward-backward sweep.
        tolerance: The decrease of J still to be had, relative to the lesser of J and its fall from
            the baseline. By default 1e-6.
        max_evaluations: The most gradients for one minimisation: by default 1,000, and 10,000
            with constraints or a cost that is linear in a control.
        memory: GB for the states that a gradient keeps. Beyond it, they are computed again.
    """

    optimizer: str = "lbfgs"
    tolerance: float | None = None
    max_evaluations: int | None = None
    memory: float | None = None

    def __post_init__(self) -> None:
        checks.choice(self.optimizer, "optimizer", OPTIMIZERS)
        if self.max_evaluations is not None:
            checks.integer(self.max_evaluations, "max_evaluations")
        for key in ("tolerance", "memory"):
            if getattr(self, key) is not None:
                checks.positive(getattr(self, key), key)


@dataclass(frozen=True, kw_only=True)
class Output:
    """What a result keeps.

    Args:
        frames: The most times at which fields are kept: by default 41, and fewer beyond 250,000
            nodes. Totals are kept at every step.
        adjoint: Whether the files for ParaView hold the adjoint fields too.
        compare: Whether `Study.run` sets the plan beside no action and the proportional rules.
        budgets: Budgets at which `Study.run` optimises again, or True for a default range.
    """

    frames: int | None = None
    adjoint: bool = False
    compare: bool = False
    budgets: Sequence[float] | bool = False

    def __post_init__(self) -> None:
        if self.frames is not None:
            checks.integer(self.frames, "frames", 2)
        for key in ("adjoint", "compare"):
            if not isinstance(getattr(self, key), bool):
                raise InputError(f"{key} must be true or false, not {shown(getattr(self, key))}.")
        if not isinstance(self.budgets, bool):
            if not isinstance(self.budgets, list | tuple | np.ndarray):
                raise InputError(f"budgets must be a list of numbers, not {shown(self.budgets)}.")
            numbers = tuple(checks.number(budget, "each budget") for budget in self.budgets)
            object.__setattr__(self, "budgets", numbers)

    def _frames_on(self, nodes: int) -> int:
        return self.frames or int(np.clip(1e7 // nodes + 1, 5, 41))


def regions_of(declared: Control | Constraint) -> tuple[str, ...]:
    return () if declared.where is None else checks.texts(declared.where, "where")
