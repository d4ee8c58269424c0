"""Finite elements for epidemics in space: spread, optimal control and fitting on real maps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from femepi._base.version import __version__ as __version__

if TYPE_CHECKING:
    from femepi._base.errors import FemepiError as FemepiError
    from femepi._base.errors import FemepiWarning as FemepiWarning
    from femepi._base.errors import InputError as InputError
    from femepi._base.errors import SolverError as SolverError
    from femepi._base.progress import show_progress as show_progress
    from femepi._experiments.adaptive import adapt as adapt
    from femepi._experiments.convergence import converge as converge
    from femepi._experiments.papers.reproducing import reproduce as reproduce
    from femepi._experiments.sweeping import sweep as sweep
    from femepi._model.model import Model as Model
    from femepi._public.comparison import BudgetCurve as BudgetCurve
    from femepi._public.comparison import Comparison as Comparison
    from femepi._public.domain import Domain as Domain
    from femepi._public.objective import ReducedObjective as ReducedObjective
    from femepi._public.study import Fit as Fit
    from femepi._public.study import Result as Result
    from femepi._public.study import Study as Study
    from femepi._simulation.controls import Schedule as Schedule
    from femepi._simulation.declarations import Constraint as Constraint
    from femepi._simulation.declarations import Control as Control
    from femepi._simulation.declarations import Objective as Objective
    from femepi._simulation.declarations import Output as Output
    from femepi._simulation.declarations import Scenarios as Scenarios
    from femepi._simulation.declarations import Solver as Solver
    from femepi._simulation.records.case import Simulation as Simulation

# The public surface. Each name is imported on first use, so that the command starts at once.
_EXPORTS = {
    "BudgetCurve": "_public.comparison",
    "Comparison": "_public.comparison",
    "Constraint": "_simulation.declarations",
    "Control": "_simulation.declarations",
    "Domain": "_public.domain",
    "FemepiError": "_base.errors",
    "FemepiWarning": "_base.errors",
    "Fit": "_public.study",
    "InputError": "_base.errors",
    "Model": "_model.model",
    "Objective": "_simulation.declarations",
    "Output": "_simulation.declarations",
    "ReducedObjective": "_public.objective",
    "Result": "_public.study",
    "Scenarios": "_simulation.declarations",
    "Schedule": "_simulation.controls",
    "Simulation": "_simulation.records.case",
    "Solver": "_simulation.declarations",
    "SolverError": "_base.errors",
    "Study": "_public.study",
    "adapt": "_experiments.adaptive",
    "converge": "_experiments.convergence",
    "reproduce": "_experiments.papers.reproducing",
    "show_progress": "_base.progress",
    "sweep": "_experiments.sweeping",
}
__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'femepi' has no attribute {name!r}")
    return getattr(import_module(f"femepi.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
