"""One function over many cases: in local processes, on an executor, or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import closing
from queue import Empty, SimpleQueue
from typing import Any

from femepi._base import cgroups, checks, memory
from femepi._base.errors import InputError, warn
from femepi._base.names import shown
from femepi._base.worker import ONE_THREAD, Job, Outcome, run_case, run_own_case, start_worker

MOST_WORKERS = 1024
_CONNECT_SECONDS = 10
_WORKER_BYTES = 400_000_000  # a process with its libraries, and room for a small case
_DIED = "its worker process died twice, perhaps for want of memory."

Cases = dict[int, Any]
Outcomes = Generator[Outcome, None, None]


def map_cases(
    function: Callable[[Any], Any],
    cases: Iterable[Any],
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
    """Each worker is a pool of its own, so that its death touches only the case that it had."""
    import loky

    waiting = deque(cases)
    running: dict[Future[Outcome], tuple[int, Any]] = {}
    pools: list[Any] = []
    died_once: set[int] = set()

    def give_next(pool: Any = None) -> None:
        if not waiting:
            return
        if pool is None:
            pool = loky.ProcessPoolExecutor(
                1, initializer=start_worker, initargs=(job, share), env=ONE_THREAD
            )
            pools.append(pool)
        index = waiting.popleft()
        try:
            future = pool.submit(run_own_case, index, cases[index])
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        running[future] = index, pool

    try:
        for _ in range(count):
            give_next()
        while running:
            # The timeout lets Ctrl-C through on Windows.
            for future in wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done:
                index, pool = running.pop(future)
                if not isinstance(future.exception(), BrokenExecutor):
                    give_next(pool)
                    yield outcome_of(index, future)
                    continue
                pools.remove(pool)
                pool.shutdown(kill_workers=True)
                if index in died_once:
                    give_next()
                    yield Outcome(index, error=_DIED, lost=True)
                else:
                    died_once.add(index)
                    waiting.append(index)
                    give_next()
    finally:
        for pool in pools:
            pool.shutdown(kill_workers=True)


def _on_executor(job: Job, cases: Cases, executor: Executor) -> Outcomes:
    left = dict(cases)
    futures: dict[Future[Outcome], int] = {}
    finished: SimpleQueue[Future[Outcome]] = SimpleQueue()
    try:
        for index, case in cases.items():
            try:
                future = executor.submit(run_case, job, index, case)
            except BrokenExecutor:
                break
            except RuntimeError as error:
                raise InputError(f"the executor takes no work: {error}.") from None
            futures[future] = index
            future.add_done_callback(finished.put)
        while futures:
            try:
                future = finished.get(timeout=0.2)  # lets Ctrl-C through on Windows
            except Empty:
                continue
            index = futures.pop(future)
            if future.cancelled() or not isinstance(future.exception(), BrokenExecutor):
                del left[index]
                yield outcome_of(index, future)
    finally:
        for future in futures:
            future.cancel()
    if left:
        warn(f"the executor broke, so the {len(left)} cases left run in local processes.")
        yield from _in_processes(job, left, None)


def connected(address: str) -> Any:
    """A Dask client, to be used in a `with`."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a scheduler address needs Dask. Install it with: pip install distributed"
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {shown(address)} ({error}). "
            "Give the address that `dask scheduler` prints, such as tcp://HOST:8786."
        ) from None
    if not client.nthreads():
        warn(f"the scheduler at {address} has no workers yet; the cases wait for one.")
    return client


def _on_cluster(job: Job, cases: Cases, address: str) -> Outcomes:
    with connected(address) as client:
        import distributed

        # A task, unlike scattered data, is made again when the worker that held it dies.
        shared = client.submit(Job, job.token, job.pickled, job.parent, pure=False)
        futures = {
            client.submit(run_case, shared, index, case, key=f"femepi-{job.token}-{index}"): index
            for index, case in cases.items()
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            yield outcome_of(futures.pop(future), future)


def outcome_of(index: int, future: Any) -> Outcome:
    """A case catches its own errors, so any error here is one of the workers or the network."""
    from asyncio import CancelledError

    try:
        return future.result()
    except (Exception, CancelledError) as error:
        return Outcome(index, error=f"{type(error).__name__}: {error}", lost=True)
