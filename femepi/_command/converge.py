"""`femepi converge`."""

import json
from pathlib import Path

import click

from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._command import options


@click.command(short_help="Measure a study's error by refining its mesh and step.")
@options.study_argument
@options.out_option
@options.set_option
@click.option("--levels", type=int, metavar="N", help="How many sizes and steps.  [default: 3]")
@click.option("--optimum", is_flag=True, help="Follow the best plan, and not the baseline.")
@click.option("--nested", is_flag=True, help="Split the cells, and do not mesh the map afresh.")
@click.option("--adapt", is_flag=True, help="Refine only where J needs it, and save that study.")
@click.option(
    "--tolerance", type=float, help="With --adapt: the relative error in J.  [default: 0.001]"
)
@click.option("--max-nodes", type=int, metavar="N", help="With --adapt: the most nodes to use.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the tables.")
def converge(
    source: str,
    out: Path | None,
    settings: tuple[str, ...],
    levels: int | None,
    optimum: bool,
    nested: bool,
    adapt: bool,
    tolerance: float | None,
    max_nodes: int | None,
    as_json: bool,
) -> None:
    """Halve the step and the mesh size of STUDY, and estimate the limits of J and the totals.

    The study's own mesh is the coarsest, and each level costs four times the last, so start
    coarse: femepi converge siwihr_square --set domain.size=1
    """
    from femepi._experiments.adaptive import adapt as adapted
    from femepi._experiments.convergence import converge as converged

    uniform = _given(levels=levels, nested=nested or None)
    adaptive = _given(tolerance=tolerance, max_nodes=max_nodes)
    for name in uniform if adapt else adaptive:
        relation = "does not go with" if adapt else "needs"
        raise InputError(f"--{name.replace('_', '-')} {relation} --adapt.")
    folder = options.out_folder(out, source, "-adapted" if adapt else "-convergence")
    found = (adapted if adapt else converged)(
        options.load(source, settings), optimum=optimum, **uniform, **adaptive
    )
    found.save(folder)
    click.echo(f"Wrote {folder}", err=True)
    click.echo(json.dumps(found.summary(), indent=2) if as_json else found)


def _given(**values: object) -> dict[str, Unchecked]:
    return {name: value for name, value in values.items() if value is not None}
