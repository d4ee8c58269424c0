"""Finite elements for epidemics in space: spread, optimal control and fitting on real maps."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from femepi._base.version import __version__ as __version__

if TYPE_CHECKING:
    from femepi._base.errors import FemepiError as FemepiError

# The public surface. Each name is imported on first use, so that the command starts at once.
_EXPORTS = {
    "Constraint": "_control.spec",
    "Control": "_control.spec",
    "Domain": "_geometry.domain",
    "Fit": "_study.fitting",
    "FemepiError": "_base.errors",
    "FemepiWarning": "_base.errors",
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
