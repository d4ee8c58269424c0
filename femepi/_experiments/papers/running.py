"""Variants of a bundled study, run under one progress bar."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from femepi._base import progress
from femepi._experiments.mesh_error import solved
from femepi._public.study import Result, Study
from femepi._simulation.records.case import Simulation
from femepi._storage.study_files import BUNDLED


@dataclass(frozen=True)
class Runs:
    source: str
    advance: Callable[..., None]

    def __call__(
        self, settings: Mapping[str, object], *, start: Result | None = None, baseline: bool = False
    ) -> Result:
        # By path, so that a user's file of the same name cannot stand in for it.
        study = Study.load(str(BUNDLED / f"{self.source}.toml"), settings=settings)
        result = solved(study, optimum=not baseline, earlier=start)
        self.advance()
        return result


@contextmanager
def runs_of(source: str, count: int) -> Iterator[Runs]:
    with progress.task(source, count, "run") as advance:
        yield Runs(source, advance)


def controlled(result: Result) -> Simulation:
    assert result.controlled is not None
    return result.controlled


def extrapolated(coarse: float, fine: float) -> float:
    """The limit of a second-order value, from two meshes of which one has half the size."""
    return fine + (fine - coarse) / 3
