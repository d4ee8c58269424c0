"""Steps and gradients on Morocco, from 100,000 to a million nodes."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
from timing import Row, race, seconds, timed

import femepi as fe

STEP = 0.25
DIFFUSION = {"S": 20, "Iw": 20, "I": 20, "H": 10, "R": 20}


def study_on_morocco(size, steps, scheme="euler"):
    time = {"end": steps * STEP, "step": STEP, "scheme": scheme}
    settings = {"domain.size": size, "time": time, "diffusion": DIFFUSION}
    return fe.Study.load("morocco", settings={**settings, "model.movement": "plain"})


def gradient():
    for scheme in ("euler", "imex2"):
        objective = study_on_morocco(2.8, 100, scheme).reduced_objective()
        objective.value_and_gradient(0.005)
        forward, both = race(
            lambda o=objective: o(0.005), lambda o=objective: o.value_and_gradient(0.005)
        )
        work = f"Objective and gradient, 100 steps of `{scheme}`, 101,656 nodes"
        yield Row(work, seconds(both), f"a forward run {seconds(forward)}", both / forward, "≤ 2.5")


def scale():
    small = study_on_morocco(2.8, 100).reduced_objective()
    setup, large = timed(lambda: study_on_morocco(0.888, 40).reduced_objective())
    nodes = [objective._functional.engine.system.space.nodes for objective in (small, large)]
    yield Row(f"Meshing, assembly and factors, {nodes[1]:,} nodes", seconds(setup), target="< 60 s")
    few, many = np.divide(race(lambda: small(0), lambda: large(0)), [100, 40])
    smaller = f"{seconds(few)} on {nodes[0]:,} nodes"
    yield Row(f"IMEX Euler step, {nodes[1]:,} nodes", seconds(many), smaller, many / few, "≤ 13")
    rate, limit = traffic(large._functional.engine) / many / 1e9, bandwidth() / 1e9
    reading = f"two threads read memory at {limit:.0f} GB/s"
    yield Row("Data that this step must read and write", f"{rate:.0f} GB/s", reading, rate / limit)


def memory():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        time, peaks = fresh.submit(two_long_gradients).result()
    ours = f"{seconds(time)}; peak {peaks[0]:.2f} GB, and {peaks[1]:.2f} GB after a second"
    yield Row("A gradient over 400 steps, a million nodes", ours, target="≤ 4 GB")


def two_long_gradients():
    objective, peaks = study_on_morocco(0.888, 400).reduced_objective(), []
    for plan in (0.005, 0.01):
        time, _ = timed(lambda plan=plan: objective.value_and_gradient(plan))
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
    return time, peaks


def traffic(engine):
    """Bytes of an Euler step if each array crosses once, and those that change cross both ways."""
    read = engine.packing.weights.nbytes * 2 + engine.writer.operations.fields.nbytes
    for group in engine.writer._implicit._groups:
        arrays = [*vars(group.factor.sides[0]).values(), *group.scales, group.work, group.work]
        read += sum(array.nbytes for array in arrays)
    return read + 4 * 8 * engine.writer.size  # the state and the rates


def bandwidth():
    halves = np.ones((2, 40_000_000))
    with ThreadPoolExecutor(2) as pool:
        return halves.nbytes / race(lambda: list(pool.map(np.max, halves)))[0]
