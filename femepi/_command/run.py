"""`femepi run`."""

from pathlib import Path

import click

from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._command import options


@click.command(short_help="Simulate a study, and find its best plan.")
@options.study_argument
@options.out_option
@options.set_option
@click.option("--baseline", is_flag=True, help="Stop after the baseline.")
@click.option(
    "--plan",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Simulate this table of doses, such as a run's plan.csv, in place of optimising.",
)
@click.option(
    "--compare/--no-compare",
    default=None,
    help="Set the plan beside no action, and its doses shared by population and by incidence.",
)
@click.option("--curve", is_flag=True, help="Optimise for budgets from none to twice the study's.")
@click.option("--budgets", metavar="LIST", help="Optimise for these budgets, as in 2e6,5e6,1e7.")
@click.option(
    "--fit",
    "fit_folder",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Use the estimates of femepi fit, and its bootstrap for an interval on the plan's effect.",
)
@click.option(
    "--equations",
    type=click.Choice(["text", "latex"]),
    is_flag=False,
    flag_value="text",
    help="Print the state system, adjoint system and control characterisation, and stop.",
)
@click.option("--workers", type=int, metavar="N", help="Local processes for the scenarios.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the scenarios on this Dask cluster.")
def run(
    source: str,
    out: Path | None,
    settings: tuple[str, ...],
    baseline: bool,
    plan: Path | None,
    compare: bool | None,
    curve: bool,
    budgets: str | None,
    fit_folder: Path | None,
    equations: str | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Run the baseline of STUDY and, if it has controls, the controlled case.

    STUDY is a TOML file, or the name of a bundled study such as morocco.
    """
    if equations:
        system = options.load(source, settings).equations()
        click.echo(system.latex(document=True) if equations == "latex" else system)
        return
    if baseline and (plan or compare or curve or budgets):
        raise InputError(
            "--baseline runs no plan. Leave out --plan, --compare, --curve, --budgets."
        )
    from dataclasses import replace

    from femepi._planning.alternatives import with_alternatives
    from femepi._public.scenarios import family_of
    from femepi._public.study import Fit, as_result

    output: dict[str, Unchecked] = {} if compare is None else {"compare": compare}
    if curve or budgets is not None:
        output["budgets"] = budgets is None or _numbers(budgets)
    folder = options.out_folder(out, source, "-plan" if plan else "")
    study, fit = options.load(source, settings), None
    if fit_folder is not None:
        fit = Fit.load(fit_folder)
        study = fit.apply(study, keep=list(options.parsed(settings)))
    if output:
        study = study.replace(output=replace(study.output, **output))
    if plan is not None:
        simulated = study.simulate(plan, workers=workers, executor=scheduler)
        family = family_of(study, workers=workers, executor=scheduler)
        result = as_result(with_alternatives(simulated, family))
    else:
        result = (study.baseline if baseline else study.run)(workers=workers, executor=scheduler)
    result.save(folder)
    parts: list[object] = [result, result.comparison, result.budget_curve]
    if fit and fit.refits > 1 and result.controlled and result.infections_averted is not None:
        parts.append(evaluation := fit.evaluate(result))
        evaluation.save(folder)
    click.echo(f"Wrote {folder}", err=True)
    click.echo("\n\n".join(str(part) for part in parts if part is not None))


def _numbers(text: str) -> list[float]:
    parts = text.split(",")
    try:
        if not any(len(part) == 3 and part.isdecimal() and part[0] == "0" for part in parts):
            return [float(part) for part in parts]
    except ValueError:
        pass
    raise InputError(
        f"--budgets {text} is not a list of numbers. Write it as 2e6,5e6, with no separator of "
        "thousands."
    )
