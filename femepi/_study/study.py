"""A study: a model on a domain, its initial data, and the question to answer."""

import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femepi._base import checks
from femepi._base.errors import InputError, located
from femepi._base.names import shown
from femepi._control.optimum import Solver
from femepi._control.reduced import ReducedObjective
from femepi._control.spec import Constraint, Control, Objective
from femepi._geometry.domain import Domain
from femepi._model.flows import check_name
from femepi._model.model import Model
from femepi._results.comparison import BudgetCurve, Comparison
from femepi._results.result import Result
from femepi._results.simulation import Output
from femepi._solver.schemes import SCHEMES
from femepi._study import alternatives, plans
from femepi._study.cautions import check_roles
from femepi._study.optimising import optimise
from femepi._study.problem import Problem
from femepi._study.running import run_baseline
from femepi._study.stepping import StepChooser

if TYPE_CHECKING:
    from femepi._study.equations import Equations
    from femepi._study.fitting import Fit
    from femepi._study.reproduction import ReproductionNumber


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Everything a study file can say. Without a domain, the population is well mixed.

    Args:
        model: The compartments, flows, parameters and diffusion.
        domain: A `Domain` or an `skfem.Mesh`.
        initial: People per km² in each compartment, in any form that a parameter takes, or a count
            such as `{"people": 100, "town": "Casablanca"}`. Expressions may use `population` and
            other compartments. Well mixed, the values are head counts.
        end: The end time, or `{"min": a, "max": b}` to optimise it.
        step: The time step. By default it is chosen to meet `tolerance`.
        tolerance: The relative time error allowed: 1e-3 on a mesh, 1e-5 well mixed.
        scheme: `"imex2"`, of second order, or `"euler"`.
        start: The date of time 0, so that other times can be dates.
        time_unit: The name of the unit of time, such as `"day"`, for labels only.
        controls: A `Control` for each name.
        objective: The cost to minimise.
        constraints: Limits on totals and peaks.
        travel: Journeys between regions, on top of diffusion.
        fitting: The data and unknowns for `fit`.
        solver: Settings of the optimiser.
        output: What a result keeps.
        title: A heading for figures and the report.
        folder: Where relative paths start.
    """

    model: Model
    domain: Domain | None = None
    _: KW_ONLY
    initial: Mapping[str, Any] = field(default_factory=dict)
    end: Any = None
    step: float | None = None
    tolerance: float | None = None
    scheme: str = "imex2"
    start: Any = None
    time_unit: str | None = None
    controls: Mapping[str, Control] = field(default_factory=dict)
    objective: Objective = field(default_factory=Objective)
    constraints: Sequence[Constraint] = ()
    travel: Mapping[str, Any] | None = None
    fitting: Mapping[str, Any] | None = None
    solver: Solver = field(default_factory=Solver)
    output: Output = field(default_factory=Output)
    title: str = ""
    folder: Path = field(default_factory=Path.cwd)

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if not isinstance(self.model, Model):
            raise InputError(f"model must be a femepi.Model, not {shown(self.model)}.")
        if self.domain is not None and not isinstance(self.domain, Domain):
            put("domain", Domain.from_mesh(self.domain))
        put("folder", Path(self.folder).absolute())
        put("initial", checks.table(self.initial, "initial", self.model.compartments))
        put("end", _checked_end(self.end))
        put("start", _checked_date(self.start, "time.start"))
        for key in ("step", "tolerance"):
            if getattr(self, key) is not None:
                checks.positive(getattr(self, key), f"time.{key}")
        checks.choice(self.scheme, "time.scheme", SCHEMES)
        checks.text(self.title, "title")
        if self.time_unit is not None:
            checks.text(self.time_unit, "time.unit")
        for key, kind in (("objective", Objective), ("solver", Solver), ("output", Output)):
            put(key, checks.built(kind, getattr(self, key), key))
        controls = checks.table(self.controls, "controls")
        put("controls", {n: checks.built(Control, c, f"controls.{n}") for n, c in controls.items()})
        for name in self.controls:
            if check_name(name, "control") in (*self.model.compartments, *self.model.parameters):
                raise InputError(
                    f"controls.{name} is already a compartment or a parameter. Remove one of them."
                )
        if not isinstance(self.constraints, list | tuple):
            raise InputError(
                "constraints must be a list. In a file, head each with [[constraints]]."
            )
        numbered = enumerate(self.constraints, 1)
        put(
            "constraints",
            tuple(checks.built(Constraint, c, f"constraint {k}") for k, c in numbered),
        )

    @classmethod
    def load(
        cls, source: str | os.PathLike[str], *, settings: Mapping[str, Any] | None = None
    ) -> "Study":
        """Read a study file, or a bundled study by name. `settings` change it, by dotted keys."""
        from femepi._study.files import load_study

        return load_study(source, settings or {})

    def replace(self, **changes: Any) -> "Study":
        """A copy with other values for some of the arguments."""
        return replace(self, **changes)

    def with_settings(self, settings: Mapping[str, Any]) -> "Study":
        """A copy changed by the study file's dotted keys, as in `{"parameters.beta": 0.3}`."""
        from femepi._study.tables import changed

        return changed(self, settings)

    def run(self) -> Result:
        """Optimise if there is anything to optimise, or else simulate; then follow `output`."""
        if self.output.compare:
            alternatives.dosing(self._problem)
        planned = self._problem.controls or self._free_end
        return alternatives.with_alternatives(self.optimize() if planned else self.simulate())

    def baseline(self) -> Result:
        """Simulate with every control at its minimum. A free end is taken at its latest."""
        return run_baseline(self._problem)

    def simulate(self, plan: Any = None) -> Result:
        """The baseline, beside the fixed controls and `plan`, if there are any.

        `plan` is an earlier result from any mesh, a `Schedule` for each control, or a table of
        doses like `plan.csv`, as a path or a data frame.
        """
        return plans.simulate(self._problem, plan)

    def optimize(self, *, start: Any = None) -> Result:
        """The baseline and the best plan, searched from the plan `start` if one is given."""
        return optimise(self._problem, plans.resolved_plan(self._problem, start)[0])

    def compare(self, plan: Any = None) -> Comparison:
        """A plan beside no action, and beside its doses shared by population and by incidence.

        `plan` is anything that `simulate` takes. By default it is the optimal one.
        """
        alternatives.dosing(self._problem)
        if not (isinstance(plan, Result) and plan.study in (self, self._problem.study)):
            plan = self.optimize() if plan is None else self.simulate(plan)
        return alternatives.compare(plan)

    def budget_curve(
        self, budgets: Iterable[float] | None = None, *, constraint: int | None = None
    ) -> BudgetCurve:
        """The optimum for each budget: by default, from none to twice the study's own.

        The budget is the `max` of the `constraint` with this number, counting from 1. By default
        it is the first `total` that holds a control or, if there is none, the doses.
        """
        return alternatives.budget_curve(self, budgets, constraint)

    def reduced_objective(self) -> ReducedObjective:
        """J and its exact gradient as functions of one vector, for checks or another optimiser."""
        grid = StepChooser(self._problem, self._longest).choose(at_bounds=True)
        return self._problem.reduced(grid)

    def equations(self) -> "Equations":
        """The state system, adjoint system and control characterisation, as text and LaTeX."""
        from femepi._study.equations import equations_of

        return equations_of(self._problem)

    def r0(self) -> "ReproductionNumber":
        """The basic reproduction number with every control at its minimum, and its map."""
        from femepi._study.reproduction import reproduction_number

        check_roles(self._problem)
        return reproduction_number(self._problem)

    def fit(
        self, *, bootstrap: int = 0, seed: int = 0, workers: int | None = None, executor: Any = None
    ) -> "Fit":
        """Estimate the unknowns of `fitting`, with intervals from `bootstrap` refits."""
        from femepi._study.fitting import fit_study

        return fit_study(self, bootstrap=bootstrap, seed=seed, workers=workers, executor=executor)

    def __repr__(self) -> str:
        names = ", ".join(self.model.compartments)
        return f"<Study {self.title!r}: {names} on {self.domain or 'one well-mixed node'}>"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_problem"}

    @cached_property
    def _problem(self) -> Problem:
        # It gets a copy, as a cycle would keep the factors in memory after the study has gone.
        return Problem(replace(self))

    @property
    def _free_end(self) -> bool:
        return isinstance(self.end, Mapping)

    @property
    def _shortest(self) -> float:
        return self.end["min"] if self._free_end else self._longest

    @property
    def _longest(self) -> float:
        if self.end is None:
            raise InputError("the study has no end time. Give time.end, as in end = 100.")
        return self.end["max"] if self._free_end else self.end

    def _timed(self, name: str) -> Control:
        """The control with its start and stop as times."""
        control, key = self.controls[name], f"controls.{name}"
        start, stop = (self._time(getattr(control, k), f"{key}.{k}") for k in ("start", "stop"))
        if stop is not None and stop <= (start or 0):
            raise InputError(f"{key}.stop must come after its start.")
        if self._free_end and control.fixed is None and (start or stop or control.period):
            raise InputError(
                f"{key} cannot have a period, start or stop with a free end. Fix the end."
            )
        return replace(control, start=start, stop=stop)

    def _time(self, value: Any, key: str) -> float | None:
        """A time, or a date as days from `start`."""
        if value is None or checks.is_number(value):
            return value and checks.number(value, key)
        date = _checked_date(value, key)
        if self.start is None:
            raise InputError(f"{key} is a date, so time.start must give the date of time 0.")
        return float((date - self.start).days)


def _checked_end(end: Any) -> Any:
    if not isinstance(end, Mapping):
        return end if end is None else checks.positive(end, "time.end")
    bounds = checks.table(end, "time.end", ("min", "max"))
    low, high = (checks.positive(bounds.get(key), f"time.end.{key}") for key in ("min", "max"))
    if high < low:
        raise InputError(f"time.end.max ({high:g}) is below time.end.min ({low:g}). Swap them.")
    return {"min": low, "max": high} if low < high else high


def _checked_date(value: Any, key: str) -> Any:
    if isinstance(value, datetime.datetime):
        return value.date()
    if value is None or isinstance(value, datetime.date):
        return value
    with located(key):
        try:
            return datetime.date.fromisoformat(value)
        except (TypeError, ValueError):
            raise InputError(f"{shown(value)} is not a date. Write it as 2021-01-31.") from None
