"""Groups on Morocco, and travel and commuting among many districts. Times are processor times."""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from timing import Row, seconds

import femepi as fe


def by_age(count, size=10):
    """SEIR with vaccination by region. One group is the plain model, with no `mix`."""
    force = "mix(contacts, I/N)" if count > 1 else "I/N"
    flows = [f"S -> E: 0.3*S*{force}", "E -> I: 0.2*E", "I -> R: 0.1*I", "S -> R: u*S"]
    contacts = np.random.default_rng(0).random((count, count))
    contacts = {"age": ((contacts + contacts.T) / count).tolist()}
    return fe.Study(
        fe.Model(
            flows,
            parameters={"contacts": contacts} if count > 1 else {},
            diffusion=dict.fromkeys("SEIR", 50),
        ),
        fe.Study.load("morocco", settings={"domain.size": size}).domain,
        groups={"age": [f"band{k}" for k in range(count)]} if count > 1 else None,
        initial={"S": f"population/{count}", "I": "1e-4*S"},
        end=50,
        step=0.5,
        controls={"u": {"max": 0.02, "varies": "region", **({"by": "age"} if count > 1 else {})}},
        objective={"running": "I + 2e3*S*u**2"},
    )


def among_districts(side, force="I/N", **links):
    """SEIR on a square of districts 20 km wide."""
    regions = {
        f"d{i}_{j}": {"box": [20 * i, 20 * j, 20 * i + 20, 20 * j + 20]}
        for i in range(side)
        for j in range(side)
    }
    flows = [f"S -> E: 0.3*S*{force}", "E -> I: 0.2*E", "I -> R: 0.1*I", "S -> R: u*S"]
    return fe.Study(
        fe.Model(flows, diffusion=dict.fromkeys("SEIR", 5)),
        fe.Domain.rectangle(20 * side, 20 * side, size=8, regions=regions),
        initial={"S": "100 + x/10", "I": "0.01*exp(-(x + y)/100)"},
        end=50,
        step=0.5,
        controls={"u": {"max": 0.02, "varies": "time"}},
        objective={"running": "I + 2e3*S*u**2"},
        **links,
    )


def gradient_times(*studies, rounds=7):
    """The least of each on one thread. They take turns, so that a busy spell slows them all."""
    objectives = [study.reduced_objective() for study in studies]
    before, os.environ["FEMEPI_THREADS"] = os.environ.get("FEMEPI_THREADS", ""), "1"
    times = [
        [processor_time(o.value_and_gradient, 0.005) for o in objectives] for _ in range(rounds)
    ]
    os.environ["FEMEPI_THREADS"] = before
    return np.min(times, axis=0)


def processor_time(work, *args):
    start = time.process_time()
    work(*args)
    return time.process_time() - start


def compilation(count):
    """Writing and compiling every routine of a gradient but those that all studies share."""
    from femepi._native import compiler, kernels

    spent = []

    def timed(function):
        def call(*args):
            start = time.process_time()
            found = function(*args)
            spent.append(time.process_time() - start)
            return found

        return call

    with tempfile.TemporaryDirectory() as folder:
        os.environ["FEMEPI_CACHE"] = folder
        compiler._by_llvm = timed(compiler._by_llvm)
        for kind in ("values", "adjoint"):
            setattr(kernels.Writer, kind, timed(getattr(kernels.Writer, kind)))
        by_age(count, 40).reduced_objective().value_and_gradient(0.005)
    return sum(spent)


def groups(count=16, size=10):
    one, many = gradient_times(by_age(1, size), by_age(count, size))
    work = f"Gradient on Morocco with {count} groups, 100 steps"
    yield Row(work, seconds(many), f"with none {seconds(one)}", many / one, "≤ 20")
    times = []
    for each in (1, count):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            times.append(fresh.submit(compilation, each).result())
    one, many = times
    work = f"First compilation with {count} groups"
    yield Row(work, seconds(many), f"with none {seconds(one)}", many / one, "≤ 2")


def districts(side=30):
    force = "visited(present(I)/present(N))"
    none, *linked = gradient_times(
        among_districts(side),
        among_districts(side, travel={"gravity": 0.01}),
        among_districts(side, force, commuting={"gravity": 0.2, "share": 0.3}),
    )
    for kind, spent in zip(("travel", "commuting"), linked, strict=True):
        work = f"Gradient with gravity {kind} among {side**2} districts, 100 steps"
        yield Row(work, seconds(spent), f"with none {seconds(none)}", spent / none, "≤ 3")
