"""Refining a mesh only where that makes the objective more exact."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from femepi._base import checks, progress
from femepi._base.arrays import Floats, Ints
from femepi._base.errors import (
    CoarseFrontWarning,
    InputError,
    SolverError,
    collected_warnings,
    warn,
)
from femepi._experiments import refining
from femepi._experiments.convergence import require_study, sentence
from femepi._experiments.indicators import node_errors
from femepi._experiments.mesh_error import Round, lost_detail, measured, solved
from femepi._experiments.printing import adaptation_text
from femepi._files.publishing import publishing
from femepi._files.writing import write_json, write_records
from femepi._public.domain import Domain
from femepi._public.study import Study
from femepi._simulation.declarations import Output
from femepi._simulation.problem import problem_of
from femepi._storage.study_text import write_study

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FORMAT = 1
MOST_NODES = 500_000
_MOST_ROUNDS = 40
_BULK = 0.6  # the share of the estimated error whose cells are split: the nodes then about double


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Adaptation:
    """What `adapt` returns. Print it for the table.

    Attributes:
        study: The study on the adapted mesh, `study.domain`.
        objective: J on that mesh.
        error: How far the mesh may leave `objective` from its limit.
        converged: False if `max_nodes` stopped the refinement short of the tolerance.
        notes: What the error leaves out.
    """

    study: Study
    objective: float
    error: float
    converged: bool
    notes: tuple[str, ...]
    _case: str
    _tolerance: float
    _rounds: tuple[Round, ...]

    def table(self) -> "pd.DataFrame":
        """A row for each mesh: `nodes`, `objective`, the adjoint's signed `estimate` of the exact
        J less that, the same from a `check` with every cell split, and the bound `error`."""
        import pandas as pd

        return pd.DataFrame(map(asdict, self._rounds))

    def summary(self) -> dict[str, object]:
        """The content of `adaptation.json`."""
        last = self._rounds[-1]
        return {
            "format": FORMAT,
            "title": self.study.title,
            "case": self._case,
            "converged": self.converged,
            "tolerance": self._tolerance,
            "nodes": last.nodes,
            "objective": {
                "given": self._rounds[0].objective,
                "finest": last.objective,
                "extrapolated": last.objective + last.check,
                "error": last.error,
            },
            "rounds": [asdict(one) for one in self._rounds],
            "notes": list(self.notes),
        }

    def plot(self) -> "Figure":
        """The adapted mesh, and the error against the number of nodes."""
        from femepi._views.pictures.experiments.refinement import adaptation_figure

        assert self.study.domain is not None
        rows = [*map(asdict, self._rounds)]
        return adaptation_figure(self.study.title, self.study.domain, rows, self._tolerance)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `adapted.toml`, its mesh `adapted.vtu`, and `adaptation.json`, `.csv`, `.png`."""
        from femepi._views.pictures.style import save_figure

        with publishing(Path(folder), "adaptation") as draft:
            write_study(self.study, draft.top / "adapted.toml")
            write_json(draft.top / "adaptation.json", self.summary())
            write_records(draft.top / "adaptation.csv", [*map(asdict, self._rounds)])
            save_figure(self.plot(), draft.top / "adaptation.png", dpi=170)

    def __str__(self) -> str:
        return adaptation_text(self.study.title, self._case, self._rounds, self.notes)

    def __repr__(self) -> str:
        nodes = self._rounds[-1].nodes
        return f"<Adaptation: J = {self.objective:.7g} ± {self.error:.2g} on {nodes:,} nodes>"


def adapt(
    study: Study, *, tolerance: float = 1e-3, max_nodes: int | None = None, optimum: bool = False
) -> Adaptation:
    """Split the cells that put most error in J, until its relative error is within `tolerance`.

    Args:
        study: It needs a mesh, which may be coarse, and an objective.
        tolerance: The error that the mesh may leave in J, as a share of J.
        max_nodes: Stop, with a warning, before the mesh has more nodes than this.
        optimum: Adapt to the controlled case, optimised on each mesh, and not to the baseline.
    """
    require_study(study, optimum=optimum)
    checks.positive(tolerance, "tolerance")
    if study.domain is None:
        raise InputError("a well-mixed study has no mesh to adapt. Add a domain.")
    if problem_of(study).running == problem_of(study).final == 0:
        raise InputError(
            'the mesh is adapted to the objective, so add one, as in objective.running = "I".'
        )
    if max_nodes is not None:
        checks.integer(max_nodes, "max_nodes", len(study.domain.points))
    if study.step is None and tolerance < (study.tolerance or 1e-3):
        study = study.replace(tolerance=tolerance)
    rounds, result = list[Round](), None
    # The estimate speaks for J, which a warning about the front's width does not.
    collecting = collected_warnings(dropping=CoarseFrontWarning)
    with progress.task("adapting", unit="mesh") as advance, collecting as warnings:
        while True:
            warnings.clear()
            result = solved(study.replace(output=Output()), optimum, result)
            shares = node_errors(result)
            rounds.append(last := measured(result, shares))
            if len(rounds) == 1:
                doubts = lost_detail(result, last, tolerance)
            advance(1, f"{last.nodes:,} nodes, J = {last.objective:.7g} ± {last.error:.2g}")
            if converged := last.error <= tolerance * abs(last.objective):
                break
            if max_nodes is None or len(rounds) >= _MOST_ROUNDS:
                _require_hope(rounds, tolerance)
            if (finer := _finer(study, shares, max_nodes)) is None:
                break
            study = finer
    messages = warnings + doubts
    if not converged:
        messages.append(
            f"within {max_nodes:,} nodes the error in J falls only to {last.error:.2g}, which is "
            f"more than {tolerance:g} of J. Allow more nodes."
        )
    for message in dict.fromkeys(messages):
        warn(message)
    return Adaptation(
        study=study,
        objective=last.objective,
        error=last.error,
        converged=converged,
        notes=(*[refining.HELD_FIXED] * refining.has_maps(study), *map(sentence, doubts)),
        _case="controlled" if optimum else "baseline",
        _tolerance=tolerance,
        _rounds=tuple(rounds),
    )


def _finer(study: Study, shares: Floats, max_nodes: int | None) -> Study | None:
    """The study with its worst cells split; fewer of them if the nodes would be too many."""
    assert study.domain is not None
    worst = _worst_cells(study.domain, shares)
    for part in (1, 2, 4):
        finer = refining.refined(study, worst[: -(-len(worst) // part)])
        if max_nodes is None or (finer.domain and len(finer.domain.points) <= max_nodes):
            return finer
    return None


def _worst_cells(domain: Domain, shares: Floats) -> Ints:
    errors = (np.abs(shares) / domain.sites.mass)[domain.cells].mean(axis=1) * domain.cell_areas
    order = np.argsort(-errors, kind="stable")
    if not errors.any():
        return order
    return order[: np.searchsorted(np.cumsum(errors[order]), _BULK * errors.sum()) + 1]


def _require_hope(rounds: list[Round], tolerance: float) -> None:
    """Once the mesh has its shape, the error falls only in proportion to the nodes."""
    last = rounds[-1]
    out_of_reach = last.nodes * last.error > 2 * MOST_NODES * tolerance * abs(last.objective)
    shaped = len(rounds) >= 5 and last.nodes > 5000
    if (shaped and out_of_reach) or last.nodes > MOST_NODES or len(rounds) >= _MOST_ROUNDS:
        raise SolverError(
            f"J is {last.objective:.7g} ± {last.error:.2g} on {last.nodes:,} nodes, and a relative "
            f"error of {tolerance:g} is out of reach. Raise the tolerance, or give the most nodes "
            "to use."
        )
