"""How a plan was found."""

from dataclasses import dataclass, field

from femepi._base.arrays import Floats


@dataclass(frozen=True)
class Attained:
    """A constraint at the optimum.

    Its `price` is the fall in J for one more unit of the bound that binds, so that of a `min` is
    negative. A bound that was not given is None.

    Attributes:
        meaning: The bound that binds or is nearest, in a planner's words.
        place: With `each`, the region or group in which it is tightest.
        scenario: The scenario in which it is.
        time: For a `cumulative` one, the time of its value and bounds.
        size: The largest magnitude of its values and bounds.
        parts: With `each`, the same for every region or group, whose prices add up to its own.
    """

    label: str
    value: float
    max: float | None
    price: float
    min: float | None = None
    meaning: str = ""
    place: str = ""
    scenario: str = ""
    time: float | None = None
    size: float = field(default=0.0, repr=False)
    parts: tuple["Attained", ...] = field(default=(), repr=False)

    @property
    def binding(self) -> tuple[str, ...]:
        """The regions or groups in which it binds, from the dearest down."""
        parts = sorted(self.parts, key=lambda part: -abs(part.price))
        return tuple(part.label for part in parts if part.price)


@dataclass(frozen=True)
class Start:
    """A starting plan, and the J that it led to: None if it led to no optimum."""

    name: str
    objective: float | None


@dataclass(frozen=True)
class Fairness:
    """The least J without the `constraints` on each region's or group's share, counted from 1."""

    constraints: tuple[int, ...]
    objective: float
    price: float  # how much higher J is with them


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
        coarse_evaluations: Those of them that were on a coarser mesh or longer steps.
        residual: The relative distance in L² between the plan and the one that the optimality
            condition gives for its own states and adjoints.
        remaining: How much J could still fall, to first order. None in results stored without it.
        history: (gradients so far, J, relative gap) for each iterate.
        constraints: Each constraint's `value`, `min`, `max` and shadow `price`.
        end_search: J against the end time, if that was free.
        starts: Where each starting plan led, if there were several, on `start_nodes` nodes.
        fairness: The price of the constraints with `each` that hold a control.
    """

    optimizer: str
    evaluations: int
    residual: float
    history: tuple[tuple[int, float, float], ...]
    constraints: tuple[Attained, ...] = ()
    end_search: EndSearch | None = None
    remaining: float | None = None
    starts: tuple[Start, ...] = ()
    start_nodes: int | None = None
    fairness: Fairness | None = None
    coarse_evaluations: int = 0
    _multipliers: tuple[Floats, ...] = field(default=(), compare=False, repr=False)
