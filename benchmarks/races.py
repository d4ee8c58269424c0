"""femepi beside its peers. Answers are checked before anything is timed."""

from functools import cache

import numpy as np
from morocco_steps import DIFFUSION, STEP, study_on_morocco
from peers import euler_steps, scenarios, squares, tuberculosis
from timing import Row, coarsest, race, seconds, timed

import femepi as fe

SQUARE_SIZES = (2, 1.5, 1, 0.7, 0.5)


def step():
    steps = 20
    study = study_on_morocco(2.8, steps)
    domain, result = study.domain, study.baseline()
    start, end = np.swapaxes([result.field(name)[[0, -1]] for name in DIFFUSION], 0, 1)
    objective = study.reduced_objective()
    works, notes = [lambda: objective(0)], []
    for build in (euler_steps.with_superlu, euler_steps.with_ngsolve):
        setup, advance = timed(
            lambda b=build: b(domain.points, domain.cells, [*DIFFUSION.values()], STEP)
        )
        mass = domain.sites.mass
        difference = (np.abs(advance(start, steps) - end) @ mass / (end @ mass)).max()
        assert difference < 1e-3, difference
        works.append(lambda advance=advance: advance(start, steps))
        notes.append(f"set-up {seconds(setup)}, agrees to {difference:.0e}")
    ours, *peers = np.divide(race(*works, rounds=3), steps)
    work = f"IMEX Euler step, {len(domain.points):,} nodes"
    for name, peer, note in zip(("SuperLU and NumPy", "NGSolve"), peers, notes, strict=True):
        yield Row(work, seconds(ours), f"{name} {seconds(peer)} ({note})", peer / ours, "≥ 15")


def baseline():
    def ours(size):
        study = fe.Study.load("siwihr_square", settings={"domain.size": size})
        return study.baseline().baseline.final["I"]

    def peer(cells):
        solve = squares.baseline_with_pypde(cells)
        return solve, solve()

    size = coarsest(SQUARE_SIZES, ours, 106_968, 1e-3)
    cells = coarsest((30, 60), lambda n: timed_once(peer, n)[1][1], 106_968, 1e-3)
    compiling, (solve, _) = timed_once(peer, cells)
    study = fe.Study.load("siwihr_square", settings={"domain.size": size})

    def stepped(steps):
        return study.replace(step=50 / steps).baseline().baseline.final["I"]

    steps = coarsest((25, 35, 50, 70, 100), stepped, 106_968, 1e-3)
    *mine, theirs = race(lambda: stepped(steps), lambda: ours(size), solve, rounds=15)
    other = f"py-pde {seconds(theirs)} on {cells} × {cells} (compiling {seconds(compiling)})"
    hows = (f"in {steps} steps at {size} km", "meshing and choosing its own step")
    for time, how, target in zip(mine, hows, ("≥ 3", "≥ 5"), strict=True):
        work = "`siwihr_square` baseline, to 0.1% in I"
        yield Row(work, f"{seconds(time)} {how}", other, theirs / time, target)


def optimum():
    def ours(size):
        return fe.Study.load("siwihr_square", settings={"domain.size": size}).optimize().objective

    def peer(cells):
        solve = squares.optimum_with_jax(cells)
        return solve, solve()

    size = coarsest(SQUARE_SIZES, ours, 1_831_500, 1e-3)
    cells = coarsest((30, 60), lambda n: timed_once(peer, n)[1][1], 1_831_500, 1e-3)
    first, (solve, _) = timed_once(peer, cells)
    mine, theirs = race(lambda: ours(size), solve, rounds=2)
    yield Row(
        "`siwihr_square` optimum, to 0.1% in J",
        f"{seconds(mine)} at {size} km",
        f"JAX {seconds(theirs)} on {cells} × {cells} (compiling {seconds(first - theirs)})",
        theirs / mine,
        "≥ 20",
    )


def control():
    def ours(steps):
        study = fe.Study.load("tuberculosis", settings={"time.step": 5 / steps} if steps else {})
        return study.optimize().objective

    counts = (25, 35, 50, 70, 100, 140)
    steps = coarsest(counts, ours, 5152.0731, 1e-4)
    intervals = coarsest(counts, lambda n: tuberculosis.with_casadi(n)(), 5152.0731, 1e-4)
    *mine, theirs = race(
        lambda: ours(steps),
        lambda: ours(None),
        lambda: tuberculosis.with_casadi(intervals)(),
        rounds=9,
    )
    peer = f"CasADi and Ipopt {seconds(theirs)} on {intervals} intervals"
    for time, how in zip(mine, (f"in {steps} steps", "choosing its own step"), strict=True):
        yield Row(
            "`tuberculosis` optimum, to 0.01%",
            f"{seconds(time)} {how}",
            peer,
            theirs / time,
            "≥ 10",
        )


def sweep():
    flows = ["S -> E: beta*S*I/N", "E -> I: sigma*E", "I -> R: gamma*I"]
    parameters = {"beta": 0.3, "sigma": scenarios.SIGMA, "gamma": 0.1}
    model = fe.Model(compartments=[*"SEIR"], flows=flows, parameters=parameters)
    initial = dict(zip("SEIR", scenarios.START, strict=True))
    grid = {"parameters.beta": scenarios.BETAS, "parameters.gamma": scenarios.GAMMAS}
    exact = scenarios.reference()

    def worst(infections):
        return 1 + np.abs(infections / exact - 1).max()

    def ours(**options):
        study = fe.Study(model=model, initial=initial, end=scenarios.END, **options)
        return fe.sweep(study, grid)["baseline.infections"]

    step = coarsest((2, 1.6, 1.25, 1, 0.8, 0.5, 0.4), lambda h: worst(ours(step=h)), 1, 1e-4)
    assert worst(ours(tolerance=1e-4)) < 1 + 1e-4
    solver = cache(scenarios.with_diffrax)
    tolerances = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6)
    rtol = coarsest(tolerances, lambda r: worst(solver(r, peaks=False)()[0]), 1, 1e-4)
    peers = [solver(rtol, peaks=peaks) for peaks in (True, False)]
    assert all(worst(peer()[0]) < 1 + 1e-4 for peer in peers)
    *mine, daily, last = race(
        lambda: ours(step=step), lambda: ours(tolerance=1e-4), *peers, rounds=9
    )
    for time, how in zip(mine, (f"in steps of {step}", "choosing their own steps"), strict=True):
        for theirs, what in ((daily, "with daily peaks"), (last, "for the last state alone")):
            yield Row(
                "1,000 well-mixed scenarios, to 0.01% in infections",
                f"{seconds(time)} {how}",
                f"diffrax {seconds(theirs)} {what}, at rtol {rtol:g}",
                theirs / time,
                "≥ 3",
            )


@cache
def timed_once(work, argument):
    return timed(lambda: work(argument))
