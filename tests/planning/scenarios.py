"""Small studies. They share one model, so that few kernels are compiled."""

import femepi as fe

FLOWS = ["S -> I: beta*S*I/N", "I -> H: 0.02*I", "I -> R: 0.1*I", "H -> R: 0.1*H", "S -> R: u*S"]
MODEL = fe.Model(FLOWS, parameters={"beta": 0.35}, diffusion={"S": 1, "I": 1, "R": 1})
INFECTIONS = "beta*S*I/N"
THIRDS = {
    "West": {"box": [0, 0, 7, 10]},
    "Middle": {"box": [7, 0, 14, 10]},
    "Étang": {"box": [14, 0, 20, 10]},
}


def budget(most=3e5, **options):
    return fe.Constraint(total="u*S", max=most, **options)


def capacity(most=8e3, **options):
    return fe.Constraint(peak="u*S", max=most, **options)


def beds(most, **options):
    return fe.Constraint(peak="H", max=most, **options)


def town(running=INFECTIONS, constraints=(), **control):
    """A million people, well mixed."""
    return fe.Study(
        MODEL,
        initial={"S": 999_000, "I": 1000},
        end=120,
        step=1,
        controls={"u": fe.Control(**{"max": 0.05, **control})},
        objective=fe.Objective(running=running),
        constraints=constraints,
    )


def strip(running=INFECTIONS, constraints=(), size=2.5, **control):
    """A million people in three regions, with an outbreak in the west."""
    return fe.Study(
        MODEL,
        fe.Domain.rectangle(20, 10, size=size, regions=THIRDS),
        initial={"S": "4000 + 100*x", "I": "20*exp(-(x**2 + y**2)/9)"},
        end=84,
        step=0.5,
        controls={"u": fe.Control(**{"max": 0.05, **control})},
        objective=fe.Objective(running=running),
        constraints=constraints,
    )


def weekly(**options):
    return strip(INFECTIONS, [budget(), capacity()], varies="region", period=7, **options)


def attained(result):
    return result.controlled.optimisation.constraints
