"""How far a study's figures are from their limit as the step and the mesh are refined.

The step is halved on the study's own mesh, where runs are cheap, and then the mesh is halved at the
shortest step. Apart, each error shows its own order, and neither can hide the other.
"""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from femepi._base import checks, progress
from femepi._base.errors import InputError, collected_warnings, warn
from femepi._base.names import shown
from femepi._experiments.levels import Run, runs_of
from femepi._experiments.printing import convergence_text, with_error
from femepi._experiments.richardson import VERDICTS, Estimate, Trend, trend
from femepi._fem.schemes import SCHEMES
from femepi._files.publishing import publishing
from femepi._files.writing import write_json, write_records
from femepi._geometry.meshes.sizing import require_nodes
from femepi._public.study import Study
from femepi._simulation.declarations import Output
from femepi._simulation.setup import has_free_end

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 1
MOST_LEVELS = 12
_ROUND_OFF = 1e-11
_NEGLIGIBLE = 0.2  # of an error: a part below this does not decide the verdict


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Convergence:
    """What `converge` returns. Print it for the tables.

    Attributes:
        objective: The `Estimate` of J.
        totals: The same for each compartment at the end, infections, the peak and doses.
        notes: What the estimates leave out, and which of them not to trust.
    """

    objective: Estimate
    totals: dict[str, Estimate]
    notes: tuple[str, ...]
    _title: str
    _case: str
    _levels: int
    _runs: tuple[Run, ...]

    def table(self) -> "pd.DataFrame":
        """A row for each run, with its mesh size, nodes, step and figures."""
        import pandas as pd

        return pd.DataFrame(self._rows())

    def summary(self) -> dict[str, object]:
        """The content of `convergence.json`."""
        return {
            "format": FORMAT,
            "title": self._title,
            "case": self._case,
            "objective": asdict(self.objective),
            "totals": {name: asdict(estimate) for name, estimate in self.totals.items()},
            "runs": self._rows(),
            "notes": list(self.notes),
        }

    def plot(self) -> "Figure":
        """The change in each figure at each halving, beside the expected slope."""
        from femepi._views.pictures.experiments.refinement import convergence_figure

        runs, levels, found = self._runs, self._levels, self.objective
        return convergence_figure(
            self._title,
            f"J = {with_error(found.extrapolated, found.error)}, {found.verdict}",
            [run.step for run in runs[:levels]],
            [run.size or 0 for run in runs[levels - 1 :]],
            {
                name: [run.figures[name] for run in runs]
                for name, estimate in self._estimates.items()
                if estimate.verdict != "unchanged"
            },
        )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `convergence.json`, `.csv` and `.png`."""
        from femepi._views.pictures.style import save_figure

        with publishing(Path(folder), "convergence") as draft:
            write_json(draft.top / "convergence.json", self.summary())
            write_records(draft.top / "convergence.csv", self._rows())
            save_figure(self.plot(), draft.top / "convergence.png", dpi=150)

    def __str__(self) -> str:
        return convergence_text(
            self._title, self._case, self._levels, self._runs, self._estimates, self.notes
        )

    def __repr__(self) -> str:
        found = self.objective
        return f"<Convergence: J = {found.extrapolated:.7g} ± {found.error:.2g}, {found.verdict}>"

    @property
    def _estimates(self) -> dict[str, Estimate]:
        return {"objective": self.objective, **self.totals}

    def _rows(self) -> list[dict[str, float | None]]:
        return [{"size": r.size, "nodes": r.nodes, "step": r.step, **r.figures} for r in self._runs]


def converge(
    study: Study, *, levels: int = 3, optimum: bool = False, nested: bool = False
) -> Convergence:
    """Halve the step and the mesh size `levels - 1` times each, and estimate the limits.

    Args:
        study: Its mesh and step are the coarsest level.
        levels: Three give an observed order, and four show whether it is steady.
        optimum: Follow the controlled case, optimised afresh in each run, and not the baseline.
        nested: Split the cells, in place of meshing the map afresh at each size. A mesh that was
            read from a file, or that the study's arrays belong to, is always split.
    """
    require_study(study, optimum=optimum)
    if checks.integer(levels, "levels", 2) > MOST_LEVELS:
        raise InputError(f"levels can be at most {MOST_LEVELS}, not {levels}. Three often do.")
    if study.domain is not None:
        require_nodes(
            len(study.domain.points) * 4 ** (levels - 1), "Use fewer levels, or raise domain.size."
        )
    runs, notes = [], list[str]()
    count = levels if study.domain is None else 2 * levels - 1
    with progress.task("refining", count, "run") as advance, collected_warnings() as warnings:
        for run in runs_of(study.replace(output=Output(frames=2)), levels, optimum, nested, notes):
            runs.append(run)
            advance(1, f"J = {run.figures['objective']:.7g}")
            # Only what is still wrong with the finest run matters.
            last, warnings[:] = list(warnings), []
    order = SCHEMES[study.scheme].order
    # The second-order scheme is of third order in the reactions.
    in_time = (order, 3 if order == 2 else order)
    estimates = {name: _estimate(runs, name, levels, in_time) for name in runs[0].figures}
    if unsettled := [name for name, found in estimates.items() if found.verdict == "unsettled"]:
        last.append(
            f"these do not settle over the last levels, so their errors may be far larger than "
            f"estimated: {', '.join(unsettled)}. Add a level, or start from a finer mesh or step."
        )
    for message in dict.fromkeys(last):
        warn(message)
    return Convergence(
        objective=estimates.pop("objective"),
        totals=estimates,
        notes=tuple(dict.fromkeys([*notes, *map(sentence, last)])),
        _title=study.title,
        _case="controlled" if optimum else "baseline",
        _levels=levels,
        _runs=tuple(runs),
    )


def require_study(study: Study, *, optimum: bool) -> None:
    if not isinstance(study, Study):
        raise InputError(f"study must be a femepi.Study, not {shown(study)}. See Study.load.")
    if optimum and not (study.controls or has_free_end(study)):
        raise InputError("the study has no control and no free end, so it has no optimum.")


def sentence(message: str) -> str:
    return message[0].upper() + message[1:]


def _estimate(runs: list[Run], name: str, levels: int, in_time: tuple[int, int]) -> Estimate:
    values = [run.figures[name] for run in runs]
    # J is stationary at the optimum, so an inexact plan moves it far less than it moves the totals.
    slack = max(run.slack for run in runs) ** (2 if name == "objective" else 1)
    noise = max(_ROUND_OFF, slack) * max(map(abs, values))
    step, mesh = trend(values[:levels], in_time, noise), trend(values[levels - 1 :], (2, 2), noise)
    error = step.error + mesh.error
    deciding: list[Trend] = [part for part in (step, mesh) if part.error >= _NEGLIGIBLE * error]
    return Estimate(
        given=values[0],
        finest=values[-1],
        extrapolated=values[-1] + step.correction + mesh.correction,
        error=max(error, noise),
        mesh_order=mesh.order,
        step_order=step.order,
        verdict=max((part.verdict for part in deciding), key=VERDICTS.index),
    )
