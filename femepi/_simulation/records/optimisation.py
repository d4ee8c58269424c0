"""How a plan was found."""

from dataclasses import dataclass, field

from femepi._base.arrays import Floats


@dataclass(frozen=True)
class Attained:
    """A constraint at the optimum.

    Its `price` is the fall in J for one more unit of the bound that binds, so that of a `min` is
    negative. A bound that was not given is None.
    """

    label: str
    value: float
    max: float | None
    price: float
    min: float | None = None


@dataclass(frozen=True, kw_only=True)
class EndSearch:
    """The least J against the end time, and where its minimum lies.

    Attributes:
        end: The best end time.
        kind: `"interior minimum"`, `"lower bound"`, `"upper bound"` or, where the constraints
            cannot be met beyond it, `"limit of feasibility"`.
        curve: (end, J, dJ/d end) for every feasible end that was tried, in order.
        stationary: (end, J, `"minimum"` or `"maximum"`) for each stationary point.
    """

    end: float
    kind: str
    curve: tuple[tuple[float, float, float], ...]
    stationary: tuple[tuple[float, float, str], ...]


@dataclass(frozen=True, kw_only=True)
class Optimisation:
    """How a plan was found. It has converged: an optimiser that does not raises `SolverError`.

    Attributes:
        optimizer: Its name.
        evaluations: The gradients computed.
        residual: The relative distance in L² between the plan and the one that the optimality
            condition gives for its own states and adjoints.
        remaining: How much J could still fall, to first order. None in results stored without it.
        history: (gradients so far, J, relative gap) for each iterate.
        constraints: Each constraint's `value`, `min`, `max` and shadow `price`.
        end_search: J against the end time, if that was free.
    """

    optimizer: str
    evaluations: int
    residual: float
    history: tuple[tuple[int, float, float], ...]
    constraints: tuple[Attained, ...] = ()
    end_search: EndSearch | None = None
    remaining: float | None = None
    _multipliers: tuple[Floats, ...] = field(default=(), compare=False, repr=False)
