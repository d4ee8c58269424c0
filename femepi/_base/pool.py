"""Where cases run: in local processes, on an executor, or on a Dask cluster."""

import uuid
from collections.abc import Mapping
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack
from typing import TYPE_CHECKING

from femepi._base.errors import InputError, SolverError, warn
from femepi._base.names import shown
from femepi._base.worker import ONE_THREAD, Job, Outcome, run_case, run_own_case, start_worker

if TYPE_CHECKING:
    import distributed
    import loky

POLL_SECONDS = 0.2  # a wait without a timeout does not let Ctrl-C through on Windows
_CONNECT_SECONDS = 10


class Pool(ExitStack):
    """The workers of one job. Use it in a `with`, which stops those that it started.

    Each local process has a `place` and is a pool of its own, so that its death touches no other.
    It starts when it is first given a case, and may use `share` bytes.
    """

    def __init__(
        self,
        job: Job,
        executor: Executor | str | None = None,
        share: int | None = None,
        environment: Mapping[str, str] = ONE_THREAD,
    ) -> None:
        super().__init__()
        self._job, self._share, self._environment = job, share, environment
        self._processes: dict[int, loky.ProcessPoolExecutor] = {}
        self.executor = None if isinstance(executor, str) else executor
        self.client: distributed.Client | None = None
        if isinstance(executor, str):
            self.client = self.enter_context(_connected(executor))
            # A task, unlike scattered data, is made again when the worker that held it dies.
            self._shared = self.client.submit(Job, job.token, job.pickled, job.parent, pure=False)

    def submit(self, index: int, case: object, place: int = 0, home: str = "") -> Future[Outcome]:
        """`home` is the address of the Dask worker that should have the case, if it is alive."""
        if self.client is not None:
            wish = {"workers": [home], "allow_other_workers": True} if home else {}
            key = f"femepi-{uuid.uuid4().hex}"
            return self.client.submit(run_case, self._shared, index, case, key=key, **wish)
        try:
            if self.executor is not None:
                return self.executor.submit(run_case, self._job, index, case)
            return self._process(place).submit(run_own_case, index, case)
        except BrokenExecutor as error:
            future: Future[Outcome] = Future()
            future.set_exception(error)
            return future
        except RuntimeError as error:
            kind = SolverError if self.executor is None else InputError
            raise kind(f"the executor takes no work: {error}.") from None

    def dismiss(self, place: int) -> None:
        if (process := self._processes.pop(place, None)) is not None:
            process.shutdown(kill_workers=True)

    def _process(self, place: int) -> "loky.ProcessPoolExecutor":
        import loky

        if place not in self._processes:
            self._processes[place] = loky.ProcessPoolExecutor(
                1,
                initializer=start_worker,
                initargs=(self._job, self._share),
                env=self._environment,
            )
            self.callback(self.dismiss, place)
        return self._processes[place]


def broke(future: Future[Outcome]) -> bool:
    """Whether the process or the executor of a finished case is of no more use."""
    return not future.cancelled() and isinstance(future.exception(), BrokenExecutor)


def outcome_of(index: int, future: Future[Outcome]) -> Outcome:
    """A case catches its own errors, so any error here is one of the workers or the network."""
    from asyncio import CancelledError

    try:
        return future.result()
    except (Exception, CancelledError) as error:
        return Outcome(index, error=f"{type(error).__name__}: {error}", lost=True)


def _connected(address: str) -> "distributed.Client":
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
