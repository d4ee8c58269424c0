"""The result of a study: the baseline, and the controlled case if there is one."""

from dataclasses import dataclass, field
from functools import cached_property

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._files.archive import package_versions
from femepi._geometry.meshes.terrain import Terrain
from femepi._simulation.controls import Schedule
from femepi._simulation.problem import problem_of
from femepi._simulation.r0.number import Verdict, verdict
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.comparison import Alternatives, Budgets
from femepi._simulation.records.digits import Digits
from femepi._simulation.records.spread import Spread
from femepi._simulation.setup import Setup


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The cases of a run. `Result` describes the fields."""

    study: Setup
    baseline: Simulation
    controlled: Simulation | None = None
    comparison: Alternatives | None = field(default=None, kw_only=True)
    budget_curve: Budgets | None = field(default=None, kw_only=True)
    scenarios: Spread | None = field(default=None, kw_only=True)
    _versions: dict[str, str] | None = field(default=None, kw_only=True)
    _adjoints: dict[str, dict[str, Floats]] = field(default_factory=dict, init=False)

    @property
    def objective(self) -> float:
        return self.case.objective

    @property
    def plan(self) -> dict[str, Schedule]:
        return self.case.plan

    @property
    def infections_averted(self) -> float | None:
        before, after = self.baseline.infections, self.case.infections
        return None if before is None or after is None else before - after

    @property
    def versions(self) -> dict[str, str]:
        """The versions of femepi, Python and the numerical packages that computed it."""

        return dict(self._versions or package_versions())

    @property
    def case(self) -> Simulation:
        return self.controlled or self.baseline

    @property
    def cases(self) -> dict[str, Simulation]:
        cases = {"baseline": self.baseline, "controlled": self.controlled}
        return {name: case for name, case in cases.items() if case is not None}

    @cached_property
    def _r0(self) -> Verdict:

        return verdict(problem_of(self.study))


def case_name(record: Record, case: str | None) -> str:
    return list(record.cases)[-1] if case is None else checks.choice(case, "case", record.cases)


def digits_of(record: Record) -> Digits:
    """How to write its figures, alike in both cases."""
    return Digits.of(record.cases.values())


def domain_for(record: Record, purpose: str) -> Terrain:
    if record.study.domain is None:
        raise InputError(
            f"{purpose} needs a mesh, and this study is well mixed. Add a domain, or use the "
            "totals."
        )
    return record.study.domain
