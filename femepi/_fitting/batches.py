"""Many small jobs, here or on workers, with the same answers either way."""

import contextlib
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from femepi._base import progress
from femepi._base.errors import SolverError
from femepi._base.parallel import map_cases
from femepi._base.worker import one_blas_thread

Case = TypeVar("Case")
Value = TypeVar("Value")

_WORTH_WORKERS = 6.0  # seconds; a process takes about two to start
_BATCH = 0.3  # seconds


@dataclass(frozen=True)
class Pool:
    workers: int | None = None
    executor: Executor | str | None = None

    def map(
        self, job: Callable[[Case], Value], cases: Sequence[Case], seconds: float, label: str
    ) -> list[Value | SolverError]:
        """Each case's value, or the `SolverError` that it met. Each takes about `seconds`."""
        quick = self.workers is None and seconds * len(cases) < _WORTH_WORKERS
        batch, found = partial(_each, job), []
        with one_blas_thread(), progress.task(label, len(cases), "run") as advance:
            if self.executor is None and (quick or self.workers == 1):
                for case in cases:
                    found += batch([case])
                    advance()
                return found
            size = max(1, min(math.ceil(_BATCH / (seconds + 1e-3)), len(cases) // 16))
            batches = [cases[first : first + size] for first in range(0, len(cases), size)]
            done: dict[int, list[Value | SolverError]] = {}
            outcomes = map_cases(batch, batches, workers=self.workers, executor=self.executor)
            with contextlib.closing(outcomes):
                for outcome in outcomes:
                    if outcome.error is not None:
                        raise SolverError(f"a worker failed during the {label}: {outcome.error}")
                    done[outcome.index] = outcome.value
                    advance(len(outcome.value))
        return [value for index in sorted(done) for value in done[index]]


def _each(job: Callable[[Case], Value], cases: Sequence[Case]) -> list[Value | SolverError]:
    found: list[Value | SolverError] = []
    for case in cases:
        try:
            found.append(job(case))
        except SolverError as error:
            # A fresh one holds no traceback, and so none of the run's arrays.
            found.append(SolverError(str(error)))
    return found
