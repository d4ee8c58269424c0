"""Workers that stay for many rounds of one function, so that each keeps what it has built."""

from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import ExitStack
from typing import Any

from femepi._base.errors import InputError, SolverError, warn
from femepi._base.parallel import check_workers, connected, outcome_of
from femepi._base.worker import ONE_THREAD, Job, Outcome, run_case, run_own_case, start_worker

# A worker keeps its tapes between rounds, which loky would take for a leak and restart it for.
_ENVIRONMENT = {**ONE_THREAD, "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}

_MOST_TRIES = 3


class Crew(ExitStack):
    """`workers` local processes, an executor, or the Dask cluster at an address.

    A case goes to the worker that had its index before. If a worker is lost, its cases are given
    out again, so `function` must not depend on what it has kept. Use it in a `with`.
    """

    def __init__(
        self, function: Callable[[Any], Any], workers: int | None, executor: Executor | str | None
    ) -> None:
        super().__init__()
        check_workers(workers, executor)
        self._job, self._count = Job.of(function), workers or 1
        self._executor = None if isinstance(executor, str) else executor
        self._pools: dict[int, Any] = {}
        self._client = (
            self.enter_context(connected(executor)) if isinstance(executor, str) else None
        )
        if self._client is not None:
            job = self._job
            # A task, unlike scattered data, is made again when the worker that held it dies.
            self._shared = self._client.submit(Job, job.token, job.pickled, job.parent, pure=False)
        self.callback(self._dismiss)

    def round(self, cases: Mapping[int, Any]) -> dict[int, Outcome]:
        done: dict[int, Outcome] = {}
        for _ in range(_MOST_TRIES):
            left = [index for index in cases if index not in done or done[index].lost]
            if not left:
                break
            homes = sorted(self._client.nthreads()) if self._client is not None else []
            futures = {index: self._submit(index, cases[index], homes) for index in left}
            # The timeout lets Ctrl-C through on Windows.
            while self._client is None and wait(futures.values(), timeout=0.2).not_done:
                pass
            done |= {index: outcome_of(index, future) for index, future in futures.items()}
            for index in left if self._client is None else ():
                self._replace(index, futures[index])
        return {index: done[index] for index in cases}

    def _submit(self, index: int, case: Any, homes: list[str]) -> Any:
        if self._client is not None:
            home = {"workers": [homes[index % len(homes)]], "allow_other_workers": True}
            return self._client.submit(
                run_case, self._shared, index, case, pure=False, **(home if homes else {})
            )
        try:
            if self._executor is not None:
                return self._executor.submit(run_case, self._job, index, case)
            return self._pool(index % self._count).submit(run_own_case, index, case)
        except BrokenExecutor as error:
            future: Future[Outcome] = Future()
            future.set_exception(error)
            return future
        except RuntimeError as error:
            kind = SolverError if self._executor is None else InputError
            raise kind(f"the executor takes no work: {error}.") from None

    def _pool(self, place: int) -> Any:
        """Each worker is a pool of its own, so that its death touches no other."""
        import loky

        if place not in self._pools:
            self._pools[place] = loky.ProcessPoolExecutor(
                1, initializer=start_worker, initargs=(self._job, None), env=_ENVIRONMENT
            )
        return self._pools[place]

    def _replace(self, index: int, future: Future[Outcome]) -> None:
        """Give up the worker or executor of this case if it broke."""
        try:
            if not isinstance(future.exception(), BrokenExecutor):
                return
        except CancelledError:
            return
        if self._executor is not None:
            warn("the executor broke, so the work goes on in a local process.")
            self._executor = None
        elif (pool := self._pools.pop(index % self._count, None)) is not None:
            pool.shutdown(kill_workers=True)

    def _dismiss(self) -> None:
        while self._pools:
            self._pools.popitem()[1].shutdown(kill_workers=True)
