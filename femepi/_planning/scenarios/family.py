"""A study's scenarios, as studies of their own."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

from femepi._simulation.setup import Setup


@dataclass(frozen=True, eq=False)
class Variant:
    name: str  # such as "scenario 2 (parameters.beta = 0.3)"
    settings: dict[str, object]
    study: Setup


@dataclass(frozen=True, eq=False)
class Family:
    """See `Spread`. A study without scenarios has an empty one."""

    planned: Sequence[Variant] = ()
    unseen: Sequence[Variant] = ()
    chosen: str = ""
    risk: str | float = "mean"
    workers: int | None = None
    executor: Executor | str | None = None

    def __bool__(self) -> bool:
        return bool(self.planned or self.unseen)

    def changed(self, change: Callable[[Setup], Setup]) -> "Family":
        """Without the unseen scenarios."""
        planned = [replace(one, study=change(one.study)) for one in self.planned]
        return replace(self, planned=planned, unseen=())


ALONE = Family()
