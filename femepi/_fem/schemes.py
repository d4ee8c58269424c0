"""Time-stepping schemes as tables of stages."""

from dataclasses import dataclass, field
from math import sqrt


@dataclass(frozen=True)
class Stage:
    """Y = Σ states[j] Y_j + dt Σ rates[j] f(Y_j), followed by the implicit solve if `solved`.

    Stage 0 is the state at the start of the step, and the last stage the state at its end. The
    reactions f are evaluated at a stage that has a `time`, a fraction of the step, and integrands
    there count with `weight`. `remainders` are like `rates`, for the part of changing movement that
    is not in the solves.
    """

    states: dict[int, float] = field(default_factory=dict)
    rates: dict[int, float] = field(default_factory=dict)
    solved: bool = False
    time: float | None = None
    weight: float = 0.0
    remainders: dict[int, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Scheme:
    """Every solve is with I + gamma dt A, for the movement operator A: one factorisation serves."""

    gamma: float
    stages: tuple[Stage, ...]
    order: int
    fallback: "Scheme | None" = None  # repeats any step that would leave a negative value


_G = 1 - 1 / sqrt(2)

# Half a step of movement, a full step of reactions by the third-order method of Shu and Osher, and
# another half step. A half step is an average of one and two implicit solves, so nothing in it is
# negative. Totals keep third order; only the shape of the spread drops to first, for this step.
_ONCE = 2 - 1 / (2 * _G)
_POSITIVE = Scheme(
    _G,
    (
        Stage(time=0),
        Stage({0: 1}, solved=True),
        Stage({0: _ONCE, 1: 1 - _ONCE}, solved=True, time=0, weight=1 / 6),
        Stage({2: 1}, {2: 1}, time=1, weight=1 / 6),
        Stage({2: 3 / 4, 3: 1 / 4}, {3: 1 / 4}, time=1 / 2, weight=2 / 3),
        Stage({2: 1 / 3, 4: 2 / 3}, {4: 2 / 3}),
        Stage({5: 1}, solved=True),
        Stage({5: _ONCE, 6: 1 - _ONCE}, solved=True),
    ),
    order=1,
)

# The L-stable implicit part and the stage times of Ascher, Ruuth and Spiteri's (2,3,2) scheme. The
# explicit weights are the third-order ones for those times, which allows far longer steps when the
# error comes from exponential growth. Stage 2 gets A Y_1 from stage 1's equation, not a product.
_B1 = 1 / (6 * _G * (1 - _G))
_B2 = 1 / 2 - _G * _B1
_B0 = 1 - _B1 - _B2
_A21 = 1 / (6 * _G * _B2)
_A20 = 1 - _A21
# A remainder of movement may be stiff, so it must not enter after the last solve. It takes the
# weights of their (2,2,2) scheme, which has the same stage times.
_DELTA = 1 - 1 / (2 * _G)
_IMEX2 = Scheme(
    _G,
    (
        Stage(time=0, weight=_B0),
        Stage({0: 1}, {0: _G}, solved=True, time=_G, weight=_B1, remainders={0: _G}),
        Stage(
            {0: 2 - 1 / _G, 1: 1 / _G - 1},
            {0: _A20 - (1 - _G), 1: _A21},
            solved=True,
            time=1,
            weight=_B2,
            remainders={0: _DELTA - (1 - _G), 1: 1 - _DELTA},
        ),
        Stage({2: 1}, {0: _B0 - _A20, 1: _B1 - _A21, 2: _B2}),
    ),
    order=2,
    fallback=_POSITIVE,
)

_EULER = Scheme(
    1.0, (Stage(time=0, weight=1), Stage({0: 1}, {0: 1}, solved=True, remainders={0: 1})), order=1
)

SCHEMES = {"imex2": _IMEX2, "euler": _EULER}
