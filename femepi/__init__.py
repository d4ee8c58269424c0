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
    from femepi._control.layout import Schedule as Schedule
    from femepi._control.optimum import Solver as Solver
    from femepi._control.reduced import ReducedObjective as ReducedObjective
    from femepi._control.spec import Constraint as Constraint
    from femepi._control.spec import Control as Control
    from femepi._control.spec import Objective as Objective
    from femepi._experiments.adaptive import adapt as adapt
    from femepi._experiments.convergence import converge as converge
    from femepi._experiments.reproduce import reproduce as reproduce
    from femepi._experiments.sweep import sweep as sweep
    from femepi._geometry.domain import Domain as Domain
    from femepi._model.model import Model as Model
    from femepi._results.comparison import BudgetCurve as BudgetCurve
    from femepi._results.comparison import Comparison as Comparison
    from femepi._results.result import Result as Result
    from femepi._results.simulation import Output as Output
    from femepi._results.simulation import Simulation as Simulation
    from femepi._study.fitting import Fit as Fit
    from femepi._study.study import Study as Study

# The public surface. Each name is imported on first use, so that the command starts at once.
_EXPORTS = {
    "BudgetCurve": "_results.comparison",
    "Comparison": "_results.comparison",
    "Constraint": "_control.spec",
    "Control": "_control.spec",
    "Domain": "_geometry.domain",
    "FemepiError": "_base.errors",
    "FemepiWarning": "_base.errors",
    "Fit": "_study.fitting",
    "InputError": "_base.errors",
    "Model": "_model.model",
    "Objective": "_control.spec",
    "Output": "_results.simulation",
    "ReducedObjective": "_control.reduced",
    "Result": "_results.result",
    "Schedule": "_control.layout",
    "Simulation": "_results.simulation",
    "Solver": "_control.optimum",
    "SolverError": "_base.errors",
    "Study": "_study.study",
    "adapt": "_experiments.adaptive",
    "converge": "_experiments.convergence",
    "reproduce": "_experiments.reproduce",
    "show_progress": "_base.progress",
    "sweep": "_experiments.sweep",
}
__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'femepi' has no attribute {name!r}")
    return getattr(import_module(f"femepi.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
