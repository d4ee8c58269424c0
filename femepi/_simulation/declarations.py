"""What a user declares: controls, the objective, constraints, the solver and the output."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from femepi._base import checks
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.names import shown

OPTIMIZERS = ("lbfgs", "sweep")
VARIES = ("space-time", "time", "region")
KINDS = ("total", "peak", "final", "cumulative")
RULES = ("by population", "by incidence", "oldest first", "most contacts first", "equal shares")
MOST_STARTS, MOST_SCENARIOS = 200, 1000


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
    fixed: Unchecked = None
    period: float | None = None
    start: Unchecked = None
    stop: Unchecked = None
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
        name: What J counts, as a plural such as `"deaths"`, for pictures and the report.
    """

    running: str | float = 0
    final: str | float = 0
    duration: str | float = 0
    groups: str | Sequence[str] | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.name is not None:
            checks.text(self.name, "name")


@dataclass(frozen=True, kw_only=True, eq=False)
class Constraint:
    """Bounds on one of `total`, `peak`, `final` and `cumulative`. Equal bounds make an equality.

    Args:
        total: An expression integrated over space and time, such as `"u*S"` for doses.
        peak: An expression integrated over space, and bounded at every time.
        final: An expression integrated over space at the end.
        cumulative: An expression integrated over space and up to each time.
        min: The lower bound.
        max: The upper bound. Those of `cumulative` may vary, as `{"times": ..., "values": ...}`.
        each: `"region"`, the groups' key or a list of both: it holds in every one of them.
        per: `"population"`, if the bounds are for each resident of the place and groups concerned.
        name: What to call it where it binds, such as `"hospital beds"`.
        where: A region or a list of them to integrate over, in place of the whole domain.
        groups: The groups to add up, in place of all.
    """

    max: Unchecked = None
    total: str | None = None
    peak: str | None = None
    where: str | Sequence[str] | None = None
    final: str | None = None
    cumulative: str | None = None
    each: str | Sequence[str] | None = None
    per: str | None = None
    name: str | None = None
    min: Unchecked = None
    groups: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        given = {k: v for k in ("min", "max") if (v := getattr(self, k)) is not None}
        if not given or sum(getattr(self, kind) is not None for kind in KINDS) != 1:
            raise InputError(
                "a constraint needs max or min, and exactly one of total, peak, final and "
                "cumulative."
            )
        varying = [key for key, bound in given.items() if isinstance(bound, Mapping)]
        if varying and self.cumulative is None:
            raise InputError(
                f"{varying[0]} must be a number, as only the bounds of cumulative vary in time. "
                "For a peak, divide its expression by a parameter that varies."
            )
        steady = [key for key in given if self.cumulative is None or np.isscalar(given[key])]
        bounds = [checks.number(given[key], key) for key in steady]
        if bounds and bounds[-1] < bounds[0]:
            raise InputError(f"max ({self.max:g}) is below min ({self.min:g}). Swap them.")
        if self.each is not None and not each_of(self):
            raise InputError('each is empty. Write each = "region", or leave it out.')
        if self.name is not None:
            checks.text(self.name, "name")
        if self.per is not None:
            checks.choice(self.per, "per", ("population",))
        if self.where is not None and not regions_of(self):
            raise InputError("where is empty. Name a region, or leave it out.")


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
        starts: The number of starting plans: by default one, and up to five if well mixed.
    """

    optimizer: str = "lbfgs"
    tolerance: float | None = None
    max_evaluations: int | None = None
    memory: float | None = None
    starts: int | None = None

    def __post_init__(self) -> None:
        checks.choice(self.optimizer, "optimizer", OPTIMIZERS)
        if self.max_evaluations is not None:
            checks.integer(self.max_evaluations, "max_evaluations")
        if self.starts is not None and checks.integer(self.starts, "starts") > MOST_STARTS:
            raise InputError(f"starts can be at most {MOST_STARTS}, not {self.starts}.")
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
        rules: The rules to compare with, in place of those that suit the study.
    """

    frames: int | None = None
    adjoint: bool = False
    compare: bool = False
    budgets: Sequence[float] | bool = False
    rules: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.rules is not None:
            names = (checks.choice(n, "rules", RULES) for n in checks.texts(self.rules, "rules"))
            object.__setattr__(self, "rules", tuple(dict.fromkeys(names)))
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


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenarios:
    """Other values for a study's keys, from one of `vary`, `table` and `fit`. One plan serves all.

    Args:
        vary: Dotted keys, each with a list. The lists run side by side.
        table: A file or data frame with a column for each key.
        fit: A `Fit` or its folder, whose refits are the scenarios.
        samples: How many of the refits to take: by default 20.
        risk: J over the scenarios: `"mean"`, `"worst"`, or a number for the mean of that worst
            share. With `"central"`, the plan is for the study as written, and is tried on them.
        unseen: Like `vary`: scenarios to try the plan on, that it is not made for.
    """

    vary: Mapping[str, Unchecked] | None = None
    table: Unchecked = None
    fit: Unchecked = None
    samples: int | None = None
    risk: str | float = "mean"
    unseen: Mapping[str, Unchecked] | None = None

    def __post_init__(self) -> None:
        if sum(source is not None for source in (self.vary, self.table, self.fit)) != 1:
            raise InputError(
                "give exactly one of vary, table and fit, as in "
                'vary = { "parameters.beta" = [0.2, 0.3] }.'
            )
        if self.samples is not None and self.fit is None:
            raise InputError("samples counts the refits of a fit. Give fit, or leave it out.")
        if self.samples is not None:
            checks.integer(self.samples, "samples")
        if self.risk not in ("mean", "worst", "central") and not (
            checks.is_number(self.risk) and 0 < float(self.risk) <= 1
        ):
            raise InputError(
                f'risk must be "mean", "worst", "central" or a share above 0 and up to 1, such as '
                f"0.2 for the worst fifth, not {shown(self.risk)}."
            )


def regions_of(declared: Control | Constraint) -> tuple[str, ...]:
    return () if declared.where is None else checks.texts(declared.where, "where")


def kind_of(constraint: Constraint) -> str:
    return next(kind for kind in KINDS if getattr(constraint, kind) is not None)


def each_of(constraint: Constraint) -> tuple[str, ...]:
    return () if constraint.each is None else checks.texts(constraint.each, "each")


def expression_of(constraint: Constraint) -> str:
    return getattr(constraint, kind_of(constraint))


def among_of(constraint: Constraint) -> str:
    groups = constraint.groups
    return "" if groups is None else f" among {', '.join(map(str, np.ravel(groups)))}"


def text_of(constraint: Constraint) -> str:
    kind = kind_of(constraint)
    noun = {"final": "final value", "cumulative": "running total"}.get(kind, kind)
    if kind == "peak" and constraint.min is not None:
        noun = "least value" if constraint.max is None else "level"
    what = f"{noun} of {expression_of(constraint)}" + " for each resident" * bool(constraint.per)
    if constraint.each:
        what += f", by {' and '.join(each_of(constraint))}"
    what += among_of(constraint)
    return f"{what} in {', '.join(regions_of(constraint))}" if regions_of(constraint) else what
