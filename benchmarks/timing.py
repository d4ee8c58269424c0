"""Timing, and the rows of the table."""

import time
from dataclasses import dataclass


def timed(work):
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


def race(*works, rounds=5):
    """The least time of each. They take turns, so that a busy spell slows them all."""
    times = [[timed(work)[0] for work in works] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def coarsest(sizes, solve, reference, tolerance):
    """The first size whose answer is within the tolerance, if the next size's is too."""
    answers = {}

    def within(size):
        if size not in answers:
            answers[size] = solve(size)
        return abs(answers[size] / reference - 1) <= tolerance

    for k, size in enumerate(sizes):
        if all(map(within, sizes[k : k + 2])):
            return size
    raise SystemExit(f"no answer is within {tolerance} of {reference}: {answers}")


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"


@dataclass
class Row:
    work: str
    ours: str
    peer: str = ""
    ratio: float | None = None
    target: str = ""

    def __str__(self):
        ratio = "" if self.ratio is None else f"{self.ratio:.3g}"
        return f"| {self.work} | {self.ours} | {self.peer} | {ratio} | {self.target} |"
