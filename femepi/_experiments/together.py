"""The cases of a well-mixed sweep that differ only in numbers, run side by side.

Each gets the steps and figures that it would have alone. Any that would fail, or need more than
plain steps, is left for the ordinary way, which also finds the words for what is wrong.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import compress

import numpy as np
import sympy

from femepi._base import progress
from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.checks import Unchecked, split_key
from femepi._base.errors import FemepiError, collected_warnings
from femepi._experiments.variants import Variants
from femepi._model.functions import Pick
from femepi._model.parse import names_in
from femepi._model.program import TIME
from femepi._model.scope import Value
from femepi._simulation.cautions import check_study
from femepi._simulation.copies.choosing import CopiesChooser, alike
from femepi._simulation.copies.runs import Case, Run
from femepi._simulation.problem import ACTING, Problem
from femepi._simulation.r0.number import r0_of_copies
from femepi._simulation.setup import Setup, has_free_end, latest_end
from femepi._storage.summary import describe_domain

_FEWEST, _MOST = 8, 2048  # cases at once

Summary = dict[str, object]  # as in `summary.json`, with arrays for the figures that differ
Finished = tuple[list[int], Summary, list[str]]  # the cases, their summary and their warnings


def side_by_side(
    variants: Variants, cases: Sequence[Mapping[str, Unchecked]], left: list[int], baseline: bool
) -> Iterator[Finished]:
    """Runs what it can of the cases with the numbers `left`."""
    places = {key: split_key(key) for key in cases[0]}
    keys = [k for k, at in places.items() if len(at) == 2 and at[0] in ("parameters", "initial")]
    meshed = any(at[0] == "domain" for at in places.values()) or not variants.well_mixed
    if meshed or len(left) < _FEWEST:
        return
    numbers = {key: _numbers([case[key] for case in cases]) for key in keys}
    numbers = {key: own for key, own in numbers.items() if np.isfinite(own).any()}
    others = [key for key in places if key not in numbers]
    sets: dict[tuple[int, ...], list[int]] = {}
    usable = np.isfinite(np.sum([*numbers.values()], axis=0))[left] if numbers else []
    for index in compress(left, usable):
        # The cases of a grid share its values, which need not be hashable.
        kind = tuple([id(cases[index][key]) for key in others]) if others else ()
        sets.setdefault(kind, []).append(index)
    for indices in (np.array(own) for own in sets.values() if len(own) >= _FEWEST):
        with progress.task("sweep", len(indices), "case") as advance:
            for some in np.array_split(indices, -(-len(indices) // _MOST)):
                copies = {".".join(places[key]): own[some] for key, own in numbers.items()}
                found: list[tuple[Ints, Summary]] = []
                with suppress(FemepiError), collected_warnings() as said, np.errstate(all="ignore"):
                    found += _summaries(variants(cases[some[-1]]), copies, baseline)
                for done, content in found:
                    yield some[done].tolist(), content, list(said)
                    advance(len(done))


def _numbers(values: list[Unchecked]) -> Floats:
    """NaN for anything but an ordinary number."""
    plain = [v if type(v) in (float, int) and -1e100 < v < 1e100 else np.nan for v in values]
    return np.array(plain, float)


def _summaries(
    study: Setup, copies: Mapping[str, Floats], baseline: bool
) -> Iterator[tuple[Ints, Summary]]:
    if study.domain is not None or study.scenarios or study.constraints:
        return
    whole = Problem(study, copies=copies)
    optimised = not baseline and (whole.controls or has_free_end(study))
    if optimised or whole.groups or _entangled(whole, copies):
        return
    check_study(whole)
    for kind in _kinds(whole):
        problem = whole
        if len(kind) < whole.space.nodes:
            problem = Problem(study, copies={key: own[kind] for key, own in copies.items()})
        for done, content in _run(problem, baseline):
            yield kind[done], content


def _entangled(problem: Problem, copies: Mapping[str, Floats]) -> bool:
    """Whether an operator would join the copies, or they differ in movement or times of jumps."""
    scope, used = problem.scope, [*problem.rates, *problem.integrands, problem.duration]
    if scope.operators(used) or problem.start.operators(problem.initial.values()):
        return True
    timed, varied = scope.following([TIME.name]), scope.following(f"array {k}" for k in copies)
    if scope.reach(e for own in problem.motions.values() for e in own.expressions) & varied:
        return True
    written = [*used, *(scope.definitions[name] for name in timed & scope.definitions.keys())]
    return any(
        names_in(node) & varied and names_in(node) & timed and not isinstance(node, Pick)
        for expression in written
        if names_in(expression) & timed
        for node in expression.atoms(sympy.Function, sympy.Pow)
    )


def _kinds(problem: Problem) -> list[Ints]:
    """The copies that can start, in sets with the same empty compartments and idle flows.

    R0 reads the model's structure from those.
    """
    scope, names = problem.scope, problem.compartments

    def table(values: Sequence[Value]) -> Floats:
        return np.array(np.broadcast_arrays(np.zeros(problem.space.nodes), *values)).T

    start = problem.start.values(map(sympy.Symbol, names), {})
    anyone = {name: 1 + k / 7 for k, name in enumerate(names)} | {TIME.name: 0.0, ACTING: 0.0}
    anyone |= {name: control.min for name, control in problem.controls.items()}
    flows = [sympy.Symbol(name) for name in problem.network.definitions()]
    known = scope.values([*flows, *problem.integrands], anyone)
    constants = sorted(known.keys() & scope.definitions.keys() - scope.following(anyone))
    initial = table([start[name] for name in names])
    finite = np.isfinite(table([known[name] for name in constants])).all(axis=1)
    fit = np.flatnonzero(finite & (np.isfinite(initial) & (initial >= 0)).all(axis=1))
    marks = np.hstack([initial, table([known[flow.name] for flow in flows])])[fit] == 0
    return [fit[own] for own in alike(marks) if len(own) > 1] if len(fit) else []


def _run(problem: Problem, baseline: bool) -> Iterator[tuple[Ints, Summary]]:
    chooser = CopiesChooser(problem, latest_end(problem.study))
    r0 = r0_of_copies(problem) if problem.network.carriers else None
    if not chooser.serves or (problem.network.carriers and r0 is None):
        return
    # As for one study, the step must suit the fixed controls even if only the baseline is wanted.
    cases = [Case(problem, acting=acting) for acting in (False, True)[: 1 + bool(problem.fixed)]]
    notes = np.array(r0[1] if r0 else [None] * problem.space.nodes, object)
    for runs, settled, errors in chooser.settled(cases, np.arange(problem.space.nodes)):
        copies = runs[0].copies
        for note in dict.fromkeys(notes[copies[settled]].tolist()):
            done = settled & (notes[copies] == note)
            content = describe_domain(None) | {"r0": r0 and r0[0][copies[done]], "r0_note": note}
            content["baseline"] = before = _case(runs[0], done, errors)
            if problem.fixed and not baseline:
                content["controlled"] = after = _case(runs[1], done, errors)
                if "infections" in after:
                    spared = np.asarray(before["infections"]) - after["infections"]
                    after["infections_averted"] = spared
            yield copies[done], content


def _case(run: Run, done: Bools, errors: Floats | None) -> Summary:
    problem = run.case.problem
    names, starts = problem.compartments, problem.baseline.initial[run.copies[done]].T
    content: Summary = {"objective": run.costs[0][done]}
    content["initial"] = dict(zip(names, starts, strict=True))
    content["final"] = dict(zip(names, run.final[:, done], strict=True))
    if problem.network.infected:
        time, size = run.peak
        content["infections"] = run.integral(problem.infections)[done]
        content["peak"] = {"time": time[done], "infected": size[done]}
    doses = {name: run.integral(rate)[done] for name, rate in problem.doses.items() if rate != 0}
    return content | {
        "doses": doses,
        "end": run.grid.end,
        "minimum": run.least[done].clip(0),
        "time_error": None if errors is None else errors[done],
        "steps": run.grid.steps,
        "fallback_steps": 0,
        "crossed": dict.fromkeys(names, 0.0),
    }
