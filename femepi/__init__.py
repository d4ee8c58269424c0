"""Finite elements for epidemics in space: spread, optimal control and fitting on real maps."""

import ast
from importlib import import_module
from typing import TYPE_CHECKING

from femepi._base.version import __version__ as __version__

# The public surface, and the only list of it. Type checkers and editors follow these imports. A
# program reads them from the source and makes each on first use, so the command starts at once.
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
else:
    _EXPORTS = {
        alias.name: statement.module
        for block in ast.parse(__spec__.loader.get_source(__name__)).body
        if isinstance(block, ast.If)
        for statement in block.body
        for alias in statement.names
    }
    __all__ = sorted(_EXPORTS)

    def __getattr__(name: str) -> object:
        if name not in _EXPORTS:
            raise AttributeError(f"module 'femepi' has no attribute {name!r}")
        return getattr(import_module(_EXPORTS[name]), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
