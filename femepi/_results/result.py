"""The result of a study: the baseline, and the controlled case if there is one."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._control.layout import Schedule
from femepi._results.simulation import Simulation, _named

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from femepi._study.study import Study


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `Study.run`, `optimize`, `simulate` and `baseline` return. Print it for the headlines.

    Its own methods speak of the controlled case, or of the baseline if there is no other.
    """

    study: "Study"
    baseline: Simulation
    controlled: Simulation | None = None
    _versions: dict[str, str] | None = field(default=None, kw_only=True)
    _adjoints: dict[str, dict[str, Floats]] = field(default_factory=dict, init=False)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Result":
        """Read what `save` wrote. Its `study` can be run again, without the original files."""
        from femepi._results.store import load_result

        return load_result(Path(folder))

    @property
    def objective(self) -> float:
        return self._case.objective

    @property
    def plan(self) -> dict[str, Schedule]:
        return self._case.plan

    @property
    def infections_averted(self) -> float | None:
        before, after = self.baseline.infections, self._case.infections
        return None if before is None or after is None else before - after

    @property
    def versions(self) -> dict[str, str]:
        """The versions of femepi, Python and the numerical packages that computed it."""
        from femepi._base.archive import package_versions

        return dict(self._versions or package_versions())

    def totals(
        self, name: str | None = None, *, by: str | None = None
    ) -> "pd.DataFrame | pd.Series":
        """See `Simulation.totals`."""
        return self._case.totals(name, by=by)

    def field(self, name: str, *, time: float | None = None) -> Floats:
        """See `Simulation.field`."""
        return self._case.field(name, time=time)

    def adjoint(self, name: str, *, time: float | None = None, case: str | None = None) -> Floats:
        """The change in J for one more person in a compartment, at the nodes and frames."""
        case = case or list(self._cases)[-1]
        return _named(self._cases, case)._at_time(_named(self._adjoint_fields(case), name), time)

    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        from femepi._results.summary import summary

        return summary(self)

    def plot(self) -> "Figure":
        """Maps and curves of the baseline beside the plan. It needs no display."""
        from femepi._results.overview import overview

        return overview(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the summary, tables, figure, files for ParaView, and the result itself."""
        from femepi._results.store import save_result

        save_result(self, Path(folder))

    def __str__(self) -> str:
        from femepi._results.headlines import headlines

        return headlines(self)

    def __repr__(self) -> str:
        return (
            f"<Result: {', '.join(f'{k} J = {c.objective:.7g}' for k, c in self._cases.items())}>"
        )

    @property
    def _case(self) -> Simulation:
        return self.controlled or self.baseline

    @property
    def _cases(self) -> dict[str, Simulation]:
        cases = {"baseline": self.baseline, "controlled": self.controlled}
        return {name: case for name, case in cases.items() if case is not None}

    def _adjoint_fields(self, case: str) -> dict[str, Floats]:
        from femepi._study.running import adjoint_fields

        problem = self.study._problem
        if problem.running == problem.final == 0:
            raise InputError("adjoints measure changes in J, so the study needs an objective.")
        if case not in self._adjoints:
            found = adjoint_fields(problem, self._cases[case], controlled=case == "controlled")
            self._adjoints[case] = found
        return self._adjoints[case]
