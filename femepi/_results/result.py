"""The result of a study: the baseline, and the controlled case if there is one."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._control.layout import Schedule
from femepi._results.comparison import BudgetCurve, Comparison
from femepi._results.simulation import Simulation, _named

if TYPE_CHECKING:
    import pandas as pd
    import pyvista
    from matplotlib.figure import Figure

    from femepi._geometry.domain import Domain
    from femepi._study.reproduction import Verdict
    from femepi._study.study import Study


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `Study.run`, `optimize`, `simulate` and `baseline` return. Print it for the headlines.

    Its own methods speak of the controlled case, or of the baseline if there is no other.
    `comparison` and `budget_curve` are there if the study's `Output` asks for them.
    """

    study: "Study"
    baseline: Simulation
    controlled: Simulation | None = None
    comparison: Comparison | None = field(default=None, kw_only=True)
    budget_curve: BudgetCurve | None = field(default=None, kw_only=True)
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

    def plan_table(self) -> "pd.DataFrame":
        """The doses by region and period, as in `plan.csv`. `Study.simulate` takes it back."""
        import pandas as pd

        from femepi._study.plan_table import plan_rows

        if self.controlled is None:
            raise InputError("this result is only a baseline, so it has no plan.")
        header, rows = plan_rows(self.study._problem, self.controlled)
        return pd.DataFrame(rows, columns=header)

    def field(self, name: str, *, time: float | None = None) -> Floats:
        """See `Simulation.field`."""
        return self._case.field(name, time=time)

    def adjoint(self, name: str, *, time: float | None = None, case: str | None = None) -> Floats:
        """The change in J for one more person in a compartment, at the nodes and frames."""
        case = self._key(case)
        return self._cases[case]._at_time(_named(self._adjoint_fields(case), name), time)

    def sample(
        self,
        name: str,
        at: object,
        *,
        lonlat: bool = False,
        time: float | None = None,
        case: str | None = None,
    ) -> "pd.DataFrame | pd.Series":
        """A compartment, a control or `"infected"` at some places, at every frame or one `time`.

        A place is a town's name or a pair: x and y in km, or with `lonlat` longitude and latitude.
        `at` is one place, a list of them, or a mapping from labels to places.
        """
        from femepi._results.sampling import sample

        return sample(self, self._cases[self._key(case)], name, at, lonlat, time)

    def to_pyvista(
        self, *, time: float | None = None, case: str | None = None, adjoint: bool | None = None
    ) -> "pyvista.UnstructuredGrid":
        """A `pyvista.UnstructuredGrid` with ParaView's arrays, at `time` or else at the end."""
        from femepi._results.viewer import to_pyvista

        return to_pyvista(self, self._key(case), time, adjoint)

    def view(self, name: str | None = None, *, show: bool = True) -> "pyvista.Plotter":
        """Open the cases side by side, with a time slider. Returns the `pyvista.Plotter`."""
        from femepi._results.viewer import view

        return view(self, name, show)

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

    def save_vtkhdf(
        self, path: str | os.PathLike[str], *, case: str | None = None, adjoint: bool | None = None
    ) -> None:
        """Write one case's time series as a single `.vtkhdf` file for ParaView."""
        from femepi._results.vtkhdf import write_vtkhdf

        write_vtkhdf(self, path, self._key(case), adjoint)

    def save_geojson(self, path: str | os.PathLike[str]) -> None:
        """Write each region's outline with its infections, peak, doses and final totals."""
        from femepi._results.regional import write_geojson

        write_geojson(self, path)

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write one offline HTML page for someone who will not run the code."""
        from femepi._reporting.report import write_report

        write_report(self, Path(path))

    def save_animation(self, path: str | os.PathLike[str], *, name: str | None = None) -> None:
        """Write the maps of `name`, by default the infected, as a `.gif` or, by ffmpeg, `.mp4`."""
        from femepi._reporting.animation import write_animation

        write_animation(self, Path(path), name)

    def save_figures(
        self,
        folder: str | os.PathLike[str],
        *,
        formats: str | Sequence[str] = ("pdf", "png"),
        maps: str | Sequence[str] | None = None,
    ) -> list[Path]:
        """Write figures for a paper as `"pdf"`, `"svg"` or `"png"`, and return their paths.

        `maps` names the compartments and controls to map: by default the infected and the controls.
        """
        from femepi._reporting.figures import write_figures

        return write_figures(self, Path(folder), formats, maps)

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

    @cached_property
    def _r0(self) -> "Verdict":
        from femepi._study.reproduction import verdict

        return verdict(self.study._problem)

    def _key(self, case: str | None) -> str:
        return list(self._cases)[-1] if case is None else checks.choice(case, "case", self._cases)

    def _mesh(self, purpose: str) -> "Domain":
        if self.study.domain is None:
            raise InputError(
                f"{purpose} needs a mesh, and this study is well mixed. Add a domain, or use the "
                "totals."
            )
        return self.study.domain

    def _adjoint_fields(self, case: str) -> dict[str, Floats]:
        from femepi._study.running import adjoint_fields

        problem = self.study._problem
        if problem.running == problem.final == 0:
            raise InputError("adjoints measure changes in J, so the study needs an objective.")
        if case not in self._adjoints:
            found = adjoint_fields(problem, self._cases[case], controlled=case == "controlled")
            self._adjoints[case] = found
        return self._adjoints[case]
