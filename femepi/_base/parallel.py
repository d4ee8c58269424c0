"""One function over many cases: in local processes, on an executor, or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import closing
from queue import Empty, SimpleQueue
from typing import TypeVar

from femepi._base import cgroups, checks, memory
from femepi._base.errors import InputError, warn
from femepi._base.names import shown
from femepi._base.pool import POLL_SECONDS, Pool, broke, outcome_of
from femepi._base.worker import Job, Outcome

MOST_WORKERS = 1024
_WORKER_BYTES = 400_000_000  # a process with its libraries, and room for a small case
_DIED = "its worker process died twice, perhaps for want of memory."

Case = TypeVar("Case")
Cases = Mapping[int, object]
Outcomes = Generator[Outcome, None, None]


def map_cases(
    function: Callable[[Case], object],
    cases: Iterable[Case],
    *,
    workers: int | None = None,
    executor: Executor | str | None = None,
) -> Outcomes:
    """Yield an `Outcome` of `function(case)` for each case, as they finish.

    `executor` is a `concurrent.futures` executor, which is left open, or the address of a Dask
    scheduler. Without one, `workers` local processes do the work, by default one for each core.
    Each worker, thread or process, has its own copy of `function` and keeps it between cases.
    Closing the generator (use `contextlib.closing`) stops the work that is left.
    """
    check_workers(workers, executor)
    numbered = dict(enumerate(cases))
    job = Job.of(function)
    if executor is None or not numbered:
        return _in_processes(job, numbered, workers)
    if isinstance(executor, str):
        return _on_cluster(job, numbered, executor)
    return _on_executor(job, numbered, executor)


def check_workers(workers: int | None, executor: Executor | str | None) -> None:
    if workers is not None and checks.integer(workers, "workers") > MOST_WORKERS:
        raise InputError(f"workers can be at most {MOST_WORKERS}, not {workers}.")
    if executor is None:
        return
    if not isinstance(executor, Executor | str):
        raise InputError(
            "executor must be a concurrent.futures executor or the address of a Dask scheduler, "
            f"not {shown(executor)}. For a Dask client, give client.scheduler.address."
        )
    if workers is not None:
        raise InputError("give workers (local processes) or an executor or scheduler, not both.")


def usual_workers() -> int:
    """One for each core, as far as the memory goes."""
    import loky

    return min(loky.cpu_count(), cgroups.cores(), memory.available() // _WORKER_BYTES)


def _in_processes(job: Job, cases: Cases, workers: int | None) -> Outcomes:
    """Workers share the memory equally. Cases too large for that wait for fewer workers."""
    count = workers or usual_workers()
    while cases:
        count = max(1, min(count, len(cases)))
        share = memory.available() // count if count > 1 else None
        crowded = {}
        with closing(_in_pools(job, cases, count, share)) as outcomes:
            for outcome in outcomes:
                if outcome.crowded:
                    crowded[outcome.index] = cases[outcome.index]
                else:
                    yield outcome
        cases, count = crowded, count // 2


def _in_pools(job: Job, cases: Cases, count: int, share: int | None) -> Outcomes:
    """Each worker has one case at a time, so that its death touches only that case."""
    waiting = deque(cases)
    running: dict[Future[Outcome], tuple[int, int]] = {}
    died_once: set[int] = set()

    def give_next(place: int) -> None:
        if waiting:
            index = waiting.popleft()
            running[pool.submit(index, cases[index], place)] = index, place

    with Pool(job, share=share) as pool:
        for place in range(count):
            give_next(place)
        while running:
            for future in wait(running, POLL_SECONDS, FIRST_COMPLETED).done:
                index, place = running.pop(future)
                if died := broke(future):
                    pool.dismiss(place)
                if died and index not in died_once:
                    died_once.add(index)
                    waiting.append(index)
                    give_next(place)
                    continue
                give_next(place)
                yield Outcome(index, error=_DIED, lost=True) if died else outcome_of(index, future)


def _on_executor(job: Job, cases: Cases, executor: Executor) -> Outcomes:
    left, pool = dict(cases), Pool(job, executor)
    futures: dict[Future[Outcome], int] = {}
    finished: SimpleQueue[Future[Outcome]] = SimpleQueue()
    try:
        for index, case in cases.items():
            futures[future := pool.submit(index, case)] = index
            future.add_done_callback(finished.put)
        while futures:
            try:
                future = finished.get(timeout=POLL_SECONDS)
            except Empty:
                continue
            index = futures.pop(future)
            if not broke(future):
                del left[index]
                yield outcome_of(index, future)
    finally:
        for future in futures:
            future.cancel()
    if left:
        warn(f"the executor broke, so the {len(left)} cases left run in local processes.")
        yield from _in_processes(job, left, None)


def _on_cluster(job: Job, cases: Cases, address: str) -> Outcomes:
    with Pool(job, address) as pool:
        import distributed

        futures = {pool.submit(index, case): index for index, case in cases.items()}
        for future in distributed.as_completed(futures, loop=pool.client and pool.client.loop):
            yield outcome_of(futures.pop(future), future)
