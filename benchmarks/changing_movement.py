"""Diffusion that follows the living, on Morocco: beside constant diffusion, and beside NGSolve.

With plain movement the cities spread out, so the coefficient changes far more than with
`population`, and the operator is frozen anew far more often.
"""

from functools import partial

import numpy as np
from peers import lombardy
from timing import Row, race, seconds, timed

import femepi as fe

END, TOLERANCE = 120, 1e-3
STEPS = (60, 84, 120, 168, 240, 336, 480, 672, 960, 1344)  # each is twice the last but one


def study_on(domain, movement, crowd="k*living"):
    healthy, ill = (f"{d}*{crowd}" for d in (lombardy.HEALTHY, lombardy.ILL))
    flows = [
        f"S -> E: {lombardy.BETA}*k*S*I/living",
        f"E -> I: {lombardy.ONSET}*E",
        f"I -> R: {lombardy.RECOVERY}*I",
        f"I -> D: {lombardy.DEATH}*I",
    ]
    lockdown = f"1 if t < {lombardy.LOCKDOWN} else {lombardy.LEFT}"
    model = fe.Model(
        flows,
        parameters={"k": lockdown, "living": "S + E + I + R"},
        diffusion={"S": healthy, "E": healthy, "I": ill, "R": healthy},
        movement=movement,
    )
    initial = {"S": "population", "I": {"people": 2000, "region": "Casablanca-Settat"}}
    return fe.Study(model, domain, initial=initial, end=END, output=fe.Output(frames=2))


def fields(study, steps):
    result = study.replace(step=END / steps).baseline()
    return np.array([result.field(name) for name in "SEIRD"]).swapaxes(0, 1)


def distance(state, other, mass):
    return (np.abs(state - other) @ mass / (other @ mass)).max()


def fewest(final, mass):
    """The steps that bring every last field within the tolerance, and the fields with twice those.

    The error of a run of second order is 4/3 of its distance from one with half the step.
    """
    finals = []
    for steps in STEPS:
        finals.append(final(steps))
        if len(finals) > 2 and 4 / 3 * distance(finals[-3], finals[-1], mass) <= TOLERANCE:
            return steps // 2, finals[-1]
    raise SystemExit("no number of steps is within the tolerance")


def changing_step(size=2.8):
    domain = fe.Domain.morocco(size=size)
    mass = domain.sites.mass
    for movement in ("population", "plain"):
        study = study_on(domain, movement)
        steps, _ = fewest(lambda steps, study=study: fields(study, steps)[-1], mass)
        # Each run of the first computes its factors afresh. The second has its own already.
        studies = (study, study_on(domain, movement, 400))
        runs = [partial(own.replace(step=END / steps).reduced_objective(), 0) for own in studies]
        slow, fast = np.divide(race(*runs, rounds=3), steps)
        work = f"Mean of {steps} steps, diffusion ∝ the living, `{movement}`, {len(mass):,} nodes"
        yield Row(work, seconds(slow), f"constant diffusion {seconds(fast)}", slow / fast, "≤ 4")


def changing_run(size=10):
    domain = fe.Domain.morocco(size=size)
    study, mass = study_on(domain, "plain"), domain.sites.mass
    (steps, ours), start = fewest(lambda n: fields(study, n)[-1], mass), fields(study, 60)[0]
    iterating, direct = (
        lombardy.with_ngsolve(domain.points, domain.cells, direct=d) for d in (False, True)
    )
    theirs, final = fewest(partial(iterating, start, END), mass)
    objective = study.replace(step=END / steps).reduced_objective()
    own, first = race(lambda: objective(0), lambda: iterating(start, END, theirs), rounds=2)
    second, _ = timed(lambda: direct(start, END, theirs))
    agreement = f"agrees to {distance(ours, final, mass):.0e}"
    for solver, peer in (("sparse Cholesky", second), ("conjugate gradients", first)):
        beside = f"NGSolve with {solver}, {seconds(peer)} in {theirs} steps ({agreement})"
        work = f"That run with `plain`, to 0.1% in time, {len(mass):,} nodes"
        yield Row(work, f"{seconds(own)} in {steps} steps", beside, peer / own, "≥ 10")
