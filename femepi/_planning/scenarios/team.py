"""Asking the same of every scenario, side by side, with the same answers wherever they run."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from femepi._base import progress
from femepi._base.crew import Crew
from femepi._base.errors import FemepiError, SolverError, collected_warnings, warn
from femepi._base.parallel import check_workers, usual_workers
from femepi._base.worker import one_blas_thread
from femepi._fem.grid import Grid
from femepi._geometry.meshes.terrain import Terrain
from femepi._planning.optimisers.ensemble import Answer, Asked, Ensemble
from femepi._planning.scenarios.bench import Bench, Stage
from femepi._planning.scenarios.family import Family
from femepi._simulation.limits import Limit
from femepi._simulation.problem import Problem
from femepi._simulation.risk import Risk

CENTRAL = 0  # the study as written; then come the planned scenarios, and the unseen ones
_WORTH_WORKERS = 30_000  # nodes times groups times scenarios
_MEMORY = 1.6  # GB for the gradients of all scenarios


class Team(ExitStack):
    """Use it in a `with`.

    Attributes:
        planned: The studies that a plan is for: the central one, if there is no other.
    """

    def __init__(self, problem: Problem, family: Family, coarse: Terrain | None = None) -> None:
        super().__init__()
        check_workers(family.workers, family.executor)
        self.problem, self.family, self.coarse = problem, family, coarse
        self.variants = dict(enumerate([*family.planned, *family.unseen], 1))
        self.planned = list(self.variants)[: len(family.planned)] or [CENTRAL]
        self.unseen = list(self.variants)[len(family.planned) :]
        studies = [problem.study, *(one.study for one in self.variants.values())]
        self.bench = Bench(studies, coarse, problem)
        self._crew: Crew | None = None
        self._warned: set[str] = set()
        self.enter_context(one_blas_thread())
        if not family:
            return
        work = problem.space.nodes * problem.groups.count * len(family.planned)
        workers = family.workers or (usual_workers() if work >= _WORTH_WORKERS else 1)
        workers = min(workers, len(family.planned or family.unseen))
        if family.executor is not None or workers > 1:
            local = workers if family.executor is None else None
            self._crew = self.enter_context(Crew(self.bench, local, family.executor))

    def ask(self, method: Callable[..., Answer], asked: Asked) -> list[Answer]:
        """A method of `Bench` for each of these studies. The first failure, in order, is raised."""
        if len(asked) == 1 and CENTRAL in asked:
            return [method(self.bench, CENTRAL, *asked[CENTRAL])]
        away = {k: (k, method, own) for k, own in asked.items() if k != CENTRAL and self._crew}
        outcomes = self._crew.round(away) if self._crew and away else {}
        answers = []
        for number, arguments in asked.items():
            with self._in(number):
                if (outcome := outcomes.get(number)) is None:
                    answers.append(method(self.bench, number, *arguments))
                    continue
                for message in outcome.warnings:
                    warn(message)
                if outcome.error is not None:
                    raise SolverError(f"its worker failed again and again: {outcome.error}")
                if isinstance(outcome.value, FemepiError):
                    raise outcome.value
                answers.append(outcome.value)
        return answers

    def each(
        self, method: Callable[..., Answer], numbers: Iterable[int], *same: object
    ) -> list[Answer]:
        return self.ask(method, dict.fromkeys(numbers, same))

    def limits(self, number: int, grid: Grid, coarse: bool = False) -> list[Limit]:
        with self._in(number):
            limits = self.bench.problem(number, coarse).located_limits(grid.times)
        if number == CENTRAL:
            return limits
        return [limit.in_scenario(self.variants[number].name) for limit in limits]

    def stage(
        self, grid: Grid, numbers: Sequence[int], *, coarse: bool, without: tuple[int, ...]
    ) -> Stage:
        memory = 1e9 * (self.problem.study.solver.memory or _MEMORY) / len(numbers)
        return Stage(grid, coarse, without, memory if len(numbers) > 1 else None)

    def ensemble(self, stage: Stage, numbers: Sequence[int]) -> Ensemble:
        def ask(method: Callable[..., Answer], asked: Asked) -> list[Answer]:
            return self.ask(Bench.member, {numbers[k]: (stage, method, *asked[k]) for k in asked})

        limits = [stage.kept(self.limits(k, stage.grid, stage.coarse)) for k in numbers]
        lead = self.bench.functional(CENTRAL, stage)
        return Ensemble(lead, limits, Risk.named(self.family.risk), ask)

    @contextmanager
    def _in(self, number: int) -> Iterator[None]:
        """Errors and warnings name their scenario, and a warning is given once."""
        if number == CENTRAL:
            yield
            return
        name = self.variants[number].name
        try:
            with collected_warnings() as caught, progress.show_progress(False):
                yield
        except FemepiError as error:
            raise type(error)(f"in {name}, {error}") from None
        for message in caught:
            if message not in self._warned:
                self._warned.add(message)
                warn(f"in {name}, {message}")
