"""A study, and the result and the fit that it gives. Each leads to the others."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located, warn
from femepi._base.frozen import recast
from femepi._fitting.forecasts.scores import require_backtest
from femepi._fitting.record import COLUMNS, FitRecord, estimate_rows, places_in, require_refits
from femepi._fitting.unknowns import with_values
from femepi._geometry.meshes.terrain import Terrain
from femepi._planning import alternatives, plans
from femepi._planning.adjoints import adjoints_of
from femepi._planning.optimising import optimise
from femepi._planning.plan_table import plan_rows
from femepi._planning.reduced import functional_of
from femepi._planning.rulebook import rule_names
from femepi._planning.scenarios.judging import over_scenarios
from femepi._public.comparison import BudgetCurve, Comparison
from femepi._public.domain import Domain
from femepi._public.evaluation import Evaluation
from femepi._public.objective import ReducedObjective
from femepi._public.r0 import ReproductionNumber
from femepi._public.scenarios import family_of
from femepi._public.settings import changed, set_up
from femepi._simulation.cautions import check_roles
from femepi._simulation.problem import problem_of
from femepi._simulation.r0.number import reproduction_number
from femepi._simulation.records.case import at_time, named
from femepi._simulation.records.record import Record, case_name
from femepi._simulation.running import run_baseline
from femepi._simulation.setup import Setup, has_free_end, latest_end
from femepi._simulation.time.stepping import StepChooser
from femepi._storage.fits import fit_summary, load_fit
from femepi._storage.results import load_result
from femepi._storage.study_files import read_tables, study_path
from femepi._storage.study_tables import apply_settings, require_known_settings
from femepi._storage.study_text import file_tables
from femepi._storage.summary import summary

if TYPE_CHECKING:
    import pandas as pd
    import pyvista
    import xarray as xr
    from matplotlib.figure import Figure

    from femepi._views.equations.equations import Equations


class Study(Setup):
    """Everything a study file can say. Without a domain, the population is well mixed.

    Args:
        model: The compartments, flows, parameters and diffusion.
        domain: A `Domain` or an `skfem.Mesh`.
        groups: One key with a list of labels, as in `{"age": ["young", "old"]}`, which splits every
            compartment of people. `"population"` beside it says how the residents divide.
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
        commuting: Who spends the day in which region, for `present` and `visited`.
        fitting: The data and unknowns for `fit`.
        scenarios: Other values for some keys, all of which one plan must serve.
        solver: Settings of the optimiser.
        output: What a result keeps.
        title: A heading for figures and the report.
        notes: Assumptions and their sources, which the report lists.
        folder: Where relative paths start.
    """

    domain: Domain | None

    def __post_init__(self) -> None:
        if self.domain is not None and not isinstance(self.domain, Terrain):
            object.__setattr__(self, "domain", Domain.from_mesh(self.domain))
        super().__post_init__()

    @classmethod
    def load(
        cls, source: str | os.PathLike[str], *, settings: Mapping[str, Unchecked] | None = None
    ) -> "Study":
        """Read a study file, or a bundled study by name. `settings` change it, by dotted keys."""
        path = study_path(source)
        written = read_tables(path)
        with located(os.fspath(source)):
            tables = apply_settings(written, settings or {})
            study = as_study(set_up(tables, path.parent))
            require_known_settings(study, written, tables)
            # Resolving the names now lets an error say which file it is in.
            problem_of(study).mobility.movements()
        return study

    def with_settings(self, settings: Mapping[str, Unchecked]) -> "Study":
        """A copy changed by the study file's dotted keys, as in `{"parameters.beta": 0.3}`."""
        return as_study(changed(self, settings))

    def run(
        self, *, workers: int | None = None, executor: Executor | str | None = None
    ) -> "Result":
        """Optimise if there is anything to optimise, or else simulate; then follow `output`.

        Scenarios run on `workers` local processes, on an `executor`, or at a Dask address.
        """
        if self.output.compare:
            rule_names(problem_of(self))
        problem, family = problem_of(self), family_of(self, workers, executor)
        if problem.controls or has_free_end(self):
            result = optimise(problem, {}, family)
        else:
            result = over_scenarios(plans.simulate(problem, None), family)
        return as_result(alternatives.with_alternatives(result, family))

    def baseline(
        self, *, workers: int | None = None, executor: Executor | str | None = None
    ) -> "Result":
        """Simulate with every control at its minimum. A free end is taken at its latest."""
        family = family_of(self, workers, executor)
        return as_result(over_scenarios(run_baseline(problem_of(self)), family))

    def simulate(
        self,
        plan: Unchecked = None,
        *,
        workers: int | None = None,
        executor: Executor | str | None = None,
    ) -> "Result":
        """The baseline, beside the fixed controls and `plan`, if there are any.

        `plan` is an earlier result from any mesh, a `Schedule` for each control, or a table of
        doses like `plan.csv`, as a path or a data frame.
        """
        family = family_of(self, workers, executor)
        return as_result(over_scenarios(plans.simulate(problem_of(self), plan), family))

    def optimize(
        self,
        *,
        start: Unchecked = None,
        workers: int | None = None,
        executor: Executor | str | None = None,
    ) -> "Result":
        """The baseline and the best plan, searched from the plan `start` if one is given."""
        problem, family = problem_of(self), family_of(self, workers, executor)
        return as_result(optimise(problem, plans.resolved_plan(problem, start)[0], family))

    def compare(self, plan: Unchecked = None) -> Comparison:
        """A plan beside no action, and beside its doses shared out by rules of thumb.

        `plan` is anything that `simulate` takes. By default it is the optimal one.
        """
        rule_names(problem_of(self))
        given = plan
        if not (isinstance(plan, Result) and plan.study in (self, problem_of(self).study)):
            plan = self.optimize() if plan is None else self.simulate(plan)
        found = alternatives.compared(plan, family_of(self))
        if given is plan and found.objective < plan.objective:
            warn(
                "a rule beats this optimum, so the comparison has a better one, found from that "
                "rule. Set output.compare or solver.starts, and run the study to get it."
            )
        return recast(Comparison, found.comparison)

    def budget_curve(
        self, budgets: Iterable[float] | None = None, *, constraint: int | None = None
    ) -> BudgetCurve:
        """The optimum for each budget: by default, from none to twice the study's own.

        The budget is the `max` of the `constraint` with this number, counting from 1. By default
        it is the first `total` that holds a control or, if there is none, the doses.
        """
        found = alternatives.budget_curve(self, budgets, constraint, family_of(self))
        return recast(BudgetCurve, found)

    def reduced_objective(self) -> ReducedObjective:
        """J and its exact gradient as functions of one vector, for checks or another optimiser."""
        grid = StepChooser(problem_of(self), latest_end(self)).choose(at_bounds=True)
        return ReducedObjective(functional_of(problem_of(self), grid))

    def equations(self) -> "Equations":
        """The state system, adjoint system and control characterisation, as text and LaTeX."""
        from femepi._views.equations.equations import equations_of

        return equations_of(problem_of(self))

    def r0(self) -> ReproductionNumber:
        """The basic reproduction number with every control at its minimum, and its map."""
        check_roles(problem_of(self))
        return recast(ReproductionNumber, reproduction_number(problem_of(self)))

    def fit(
        self,
        *,
        bootstrap: int = 0,
        backtest: Iterable[Unchecked] = (),
        seed: int = 0,
        workers: int | None = None,
        executor: Executor | str | None = None,
        resume: str | os.PathLike[str] | None = None,
    ) -> "Fit":
        """Estimate the unknowns of `fitting`, with intervals from `bootstrap` refits.

        For each date or time in `backtest`, it also fits up to there and scores the forecast.
        The file `resume` keeps the best point of a fit that is cut short, and the next goes on.
        """
        from femepi._fitting.batches import Pool
        from femepi._fitting.forecasts.backtest import fit_and_backtest

        pool, path = Pool(workers, executor), Path(resume) if resume else None
        found = fit_and_backtest(self, backtest, bootstrap, seed, pool, path)
        return recast(Fit, found, details=replace(found.details, file=file_tables(found.study)))

    def __repr__(self) -> str:
        names = ", ".join(self.model.compartments)
        return f"<Study {self.title!r}: {names} on {self.domain or 'one well-mixed node'}>"


class Result(Record):
    """What `Study.run`, `optimize`, `simulate` and `baseline` return. Print it for the headlines.

    Its own methods speak of the controlled case, or of the baseline if there is no other.
    `comparison` and `budget_curve` are there if the study's `Output` asks for them, and
    `scenarios` if it has any.
    """

    study: Study
    comparison: Comparison | None
    budget_curve: BudgetCurve | None

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Result":
        """Read what `save` wrote. Its `study` can be run again, without the original files."""
        return as_result(load_result(Path(folder)))

    def totals(
        self, name: str | None = None, *, by: str | None = None
    ) -> "pd.DataFrame | pd.Series":
        """See `Simulation.totals`."""
        return self.case.totals(name, by=by)

    def to_xarray(self, *, case: str | None = None) -> "xr.DataArray":
        """People by `time`, `region`, `group` and `compartment`. It needs the extra `xarray`.

        The regions are the districts, or else those drawn, cut so that they add up to the whole.
        """
        from femepi._views.labelled import to_xarray

        return to_xarray(self.study, self.cases[case_name(self, case)])

    def plan_table(self) -> "pd.DataFrame":
        """The doses by region and period, as in `plan.csv`. `Study.simulate` takes it back."""
        import pandas as pd

        if self.controlled is None:
            raise InputError("this result is only a baseline, so it has no plan.")
        header, rows = plan_rows(problem_of(self.study), self.controlled)
        return pd.DataFrame(rows, columns=header)

    def field(self, name: str, *, time: float | None = None) -> Floats:
        """See `Simulation.field`."""
        return self.case.field(name, time=time)

    def adjoint(self, name: str, *, time: float | None = None, case: str | None = None) -> Floats:
        """The change in J for one more person in a compartment, at the nodes and frames."""
        case = case_name(self, case)
        return at_time(self.cases[case], named(adjoints_of(self, case), name), time)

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
        from femepi._views.sampling import sample

        return sample(self, self.cases[case_name(self, case)], name, at, lonlat, time)

    def to_pyvista(
        self, *, time: float | None = None, case: str | None = None, adjoint: bool | None = None
    ) -> "pyvista.UnstructuredGrid":
        """A `pyvista.UnstructuredGrid` with ParaView's arrays, at `time` or else at the end."""
        from femepi._views.vtk.viewer import to_pyvista

        return to_pyvista(self, case_name(self, case), time, adjoint)

    def view(self, name: str | None = None, *, show: bool = True) -> "pyvista.Plotter":
        """Open the cases side by side, with a time slider. Returns the `pyvista.Plotter`."""
        from femepi._views.vtk.viewer import view

        return view(self, name, show)

    def summary(self) -> dict[str, object]:
        """The content of `summary.json`."""
        return summary(self)

    def plot(self) -> "Figure":
        """Maps and curves of the baseline beside the plan. It needs no display."""
        from femepi._views.pictures.overview import overview

        return overview(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the summary, tables, figure, files for ParaView, and the result itself."""
        from femepi._views.folders import save_result

        save_result(self, Path(folder))

    def save_vtkhdf(
        self, path: str | os.PathLike[str], *, case: str | None = None, adjoint: bool | None = None
    ) -> None:
        """Write one case's time series as a single `.vtkhdf` file for ParaView."""
        from femepi._views.vtk.vtkhdf import write_vtkhdf

        write_vtkhdf(self, path, case_name(self, case), adjoint)

    def save_geojson(self, path: str | os.PathLike[str]) -> None:
        """Write each region's outline with its infections, peak, doses and final totals."""
        from femepi._views.regional import write_geojson

        write_geojson(self, path)

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write one offline HTML page for someone who will not run the code."""
        from femepi._views.report.report import write_report

        write_report(self, Path(path))

    def save_animation(self, path: str | os.PathLike[str], *, name: str | None = None) -> None:
        """Write the maps of `name`, by default the infected, as a `.gif` or, by ffmpeg, `.mp4`."""
        from femepi._views.pictures.animation import write_animation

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
        from femepi._views.pictures.for_papers import write_figures

        return write_figures(self, Path(folder), formats, maps)

    def __str__(self) -> str:
        from femepi._views.headlines import headlines

        return headlines(self)

    def __repr__(self) -> str:
        return f"<Result: {', '.join(f'{k} J = {c.objective:.7g}' for k, c in self.cases.items())}>"

    def _repr_html_(self) -> str:
        from femepi._views.notebook import result_html

        return result_html(self)


class Fit(FitRecord):
    """What `Study.fit` returns. Print it for the estimates.

    Attributes:
        study: The study with the estimates in place, ready to run.
        loss: The sum of squares, or the negative log-likelihood.
        r0: R0 at the estimates, where it is defined.
        r0_interval: Its 95% interval, from the bootstrap.
        dispersion: The negative binomial's k, in the variance mean + mean²/k.
        failed: How many refits did not converge.
        starts: The loss reached from each start, or None where it failed.
        notes: The warnings about this fit.
    """

    study: Study

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Fit":
        """Read what `save` wrote. It needs neither the study file nor the data."""
        found = load_fit(Path(folder))
        return recast(cls, found, study=as_study(found.study))

    def table(self) -> "pd.DataFrame":
        """For each unknown: estimate, mean, sd, low, high, identified and on_bound."""
        import pandas as pd

        frame = pd.DataFrame(estimate_rows(self), columns=["name", *COLUMNS]).set_index("name")
        return frame.astype(dict.fromkeys(COLUMNS[:5], float))

    def samples(self) -> "pd.DataFrame":
        """The estimates of each refit."""
        import pandas as pd

        return pd.DataFrame(self.details.samples.copy(), columns=list(self.estimates))

    def curves(self) -> "pd.DataFrame":
        """A row for each observation: series, time, observed, fitted, low and high."""
        import pandas as pd

        names = {"label": "series", "times": "time"}
        keys = (*names, "observed", "fitted", "low", "high")
        frames = [pd.DataFrame({k: vars(curve)[k] for k in keys}) for curve in self.details.curves]
        return pd.concat(frames, ignore_index=True).rename(columns=names)

    def forecast(self, *, summed: bool = False) -> "pd.DataFrame":
        """The rows of `forecast.csv` or, if `summed`, those of the totals over the regions."""
        import pandas as pd

        from femepi._fitting.forecasts.hub import HUB_COLUMNS, forecast_rows

        if not self.details.forecasts:
            raise InputError("this fit has no forecast. Fit again with fit.forecast = 14.")
        frame = pd.DataFrame(forecast_rows(self, summed=summed), columns=HUB_COLUMNS)
        dated = ("origin_date", "target_end_date") if self.study.start else ()
        return frame.assign(**{name: pd.to_datetime(frame[name]) for name in dated})

    def backtest(self) -> "pd.DataFrame":
        """The scores of the forecast from each date, as in `backtest.csv`."""
        import pandas as pd

        from femepi._views.fits.tables import backtest_records

        require_backtest(self)
        return pd.DataFrame(backtest_records(self))

    def apply(self, study: Study, *, keep: Collection[str] = ()) -> Study:
        """Another study with the estimates in place, but for the dotted keys in `keep`."""
        places, found = places_in(self, study, keep), self.details.unknowns
        return recast(Study, with_values(study, {at: found[k].value for k, at in places.items()}))

    def evaluate(
        self,
        result: Result,
        *,
        samples: int = 200,
        workers: int | None = None,
        executor: Executor | str | None = None,
    ) -> Evaluation:
        """The infections that a result's plan averts under each of the first `samples` refits."""
        from femepi._fitting.batches import Pool
        from femepi._fitting.evaluation import evaluate

        return Evaluation(*evaluate(self, result, samples, Pool(workers, executor)))

    def summary(self) -> dict[str, object]:
        """The content of `summary.json`."""
        return fit_summary(self)

    def plot(self) -> "Figure":
        """The data, the fitted curves and their 95% bands."""
        from femepi._views.pictures.fits import fitted_curves

        return fitted_curves(self)

    def plot_backtest(self) -> "Figure":
        """The forecasts from each date, and their errors beside the simple forecasts'."""
        from femepi._views.pictures.forecasts import backtest_charts, sheet_of

        require_backtest(self)
        return sheet_of(backtest_charts(self), 2)

    def plot_distributions(self) -> "Figure":
        """A histogram of each unknown over the refits."""
        from femepi._views.pictures.fits import distributions

        require_refits(self)
        return distributions(self)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the summary, tables, figures, a study file with the estimates, and the fit."""
        from femepi._views.folders import save_fit

        save_fit(self, Path(folder))

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write one offline HTML page: the totals, each region, the errors and the rates."""
        from femepi._views.report.fit_report import write_fit_report

        write_fit_report(self, Path(path))

    def __str__(self) -> str:
        from femepi._views.fits.headlines import fit_headlines

        return fit_headlines(self)

    def __repr__(self) -> str:
        count = len(self.estimates)
        names = ", ".join(self.estimates) if count <= 12 else f"{count:,} unknowns"
        return f"<Fit of {names}: loss {self.loss:.7g}, {self.refits} refits>"

    def _repr_html_(self) -> str:
        from femepi._views.notebook import fit_html

        return fit_html(self)


def as_study(setup: Setup) -> Study:
    if isinstance(setup, Study):
        return setup
    domain = setup.domain
    bare = domain is not None and not isinstance(domain, Domain)
    return recast(Study, setup, domain=recast(Domain, domain) if bare else domain)


def as_result(record: Record) -> Result:
    return recast(
        Result,
        record,
        study=as_study(record.study),
        comparison=record.comparison and recast(Comparison, record.comparison),
        budget_curve=record.budget_curve and recast(BudgetCurve, record.budget_curve),
    )
