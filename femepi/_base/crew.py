"""Workers that stay for many rounds of one function, so that each keeps what it has built."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor, wait

from femepi._base.errors import warn
from femepi._base.parallel import check_workers
from femepi._base.pool import POLL_SECONDS, Pool, broke, outcome_of
from femepi._base.worker import ONE_THREAD, Job, Outcome

# A worker keeps its tapes between rounds, which loky would take for a leak and restart it for.
_ENVIRONMENT = {**ONE_THREAD, "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}

_MOST_TRIES = 3


class Crew(Pool):
    """`workers` local processes, an executor, or the Dask cluster at an address.

    A case goes to the worker that had its index before. If a worker is lost, its cases are given
    out again, so `function` must not depend on what it has kept. Use it in a `with`.
    """

    def __init__(
        self, function: Callable[..., object], workers: int | None, executor: Executor | str | None
    ) -> None:
        check_workers(workers, executor)
        super().__init__(Job.of(function), executor, environment=_ENVIRONMENT)
        self._count = workers or 1

    def round(self, cases: Mapping[int, object]) -> dict[int, Outcome]:
        done: dict[int, Outcome] = {}
        for _ in range(_MOST_TRIES):
            left = [index for index in cases if index not in done or done[index].lost]
            if not left:
                break
            local = self.client is None
            homes = (self.client and sorted(self.client.nthreads())) or [""]
            futures = {
                k: self.submit(k, cases[k], k % self._count, homes[k % len(homes)]) for k in left
            }
            while local and wait(futures.values(), POLL_SECONDS).not_done:
                pass
            for index, future in futures.items():
                done[index] = outcome_of(index, future)
                if local and broke(future):
                    self.dismiss(index % self._count)
                    if self.executor is not None:
                        warn("the executor broke, so the work goes on in a local process.")
                        self.executor = None
        return {index: done[index] for index in cases}
