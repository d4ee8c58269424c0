"""The runs of a convergence study, and the figures taken from each."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from femepi._base.errors import InputError
from femepi._experiments import refining
from femepi._fem.grid import Grid
from femepi._public.study import Study
from femepi._simulation.records.case import Simulation
from femepi._simulation.setup import has_free_end, latest_end
from femepi._simulation.time.segments import MAX_STEPS, Pace

_MOST_GROUPS = 6  # that get a row each


@dataclass(frozen=True, kw_only=True)
class Run:
    size: float | None
    nodes: int
    grid: Grid
    figures: dict[str, float]
    slack: float  # about how far the optimiser stopped from the best plan, as a share

    @property
    def step(self) -> float:
        """The longest."""
        return float(Pace.of(self.grid))


def runs_of(
    study: Study, levels: int, optimum: bool, nested: bool, notes: list[str]
) -> Iterator[Run]:
    """The study as given, then with ever shorter steps, then on ever finer meshes."""
    reach = (study.solver.tolerance or 1e-6) ** 0.5

    def run(study: Study) -> Run:
        case = (study.run() if optimum else study.baseline()).case
        domain, figures = study.domain, _figures(case)
        return Run(
            size=domain.size if domain else None,
            nodes=len(domain.points) if domain else 1,
            grid=Grid.through(case.times),
            figures=figures | ({"end time": case.end} if optimum and has_free_end(study) else {}),
            slack=min(case.optimisation.residual, reach) if case.optimisation else 0.0,
        )

    first = run(study)
    if max(latest_end(study) / first.step, first.grid.steps) * 2 ** (levels - 1) > MAX_STEPS:
        raise InputError(
            f"halving a step of {first.step:.3g} for {levels} levels would pass the limit of "
            f"{MAX_STEPS:,} steps. Use fewer levels, or raise time.step."
        )
    yield first
    for level in range(1, levels):
        yield run(study := study.replace(step=Pace.of(first.grid.finer(2**level))))
    if study.domain is None:
        return
    for _ in range(1, levels):
        if nested or (finer := refining.remeshed(study)) is None:
            notes += [refining.HELD_FIXED] * refining.has_maps(study)
            finer = refining.refined(study)
        yield run(study := finer)


def _figures(case: Simulation) -> dict[str, float]:
    figures = {"objective": case.objective}
    figures |= {f"final {name}": total for name, total in case.final.items()}
    if case.infections is not None:
        figures |= {"infections": case.infections, "peak infected": _peak(case)}
        groups = case.groups if len(case.groups) <= _MOST_GROUPS else {}
        figures |= {f"infections {label}": own.infections or 0.0 for label, own in groups.items()}
    return figures | {f"doses {name}": doses for name, doses in case.doses.items()}


def _peak(case: Simulation) -> float:
    """The top of a quartic, as the largest value at a step has no regular order."""
    infected = case.trace.by_zone("infected").sum(axis=1)
    top = int(infected.argmax())
    if not 2 <= top < len(infected) - 2:
        return float(infected[top])
    if np.ptp(steps := np.diff(case.times[top - 2 : top + 3])) > 1e-6 * steps[0]:
        return float(infected[top])
    curve = np.polyfit(np.arange(-2, 3), infected[top - 2 : top + 3], 4)
    return float(np.polyval(curve, np.linspace(-1, 1, 2001)).max())
