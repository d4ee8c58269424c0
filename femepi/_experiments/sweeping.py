"""One study over a grid of settings, into one table.

Each finished case is a small file named by a digest of all that it depends on. So a sweep that was
killed, or whose grid has grown, finds its earlier cases, and a changed study finds none.
"""

import json
import os
import random
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from femepi._base import checks, progress
from femepi._base.checks import Unchecked, split_key
from femepi._base.errors import InputError, collected_warnings, warn
from femepi._base.parallel import check_workers, map_cases
from femepi._experiments.fingerprints import Fingerprints
from femepi._experiments.grids import cases_of
from femepi._experiments.sweep_table import Row, Table, listed, rows_of
from femepi._experiments.together import side_by_side
from femepi._experiments.variants import Variants, variants_of
from femepi._files.archive import package_versions
from femepi._files.publishing import check_writable
from femepi._files.writing import write_csv, write_json
from femepi._public.study import Study
from femepi._simulation.declarations import Output
from femepi._simulation.problem import problem_of
from femepi._simulation.setup import latest_end

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
TABLE = "sweep.csv"
_PROBES = 12
_LEFT_OUT = {"format", "title", "regions", "initial", "end_search", "converged", "optimizer"}


def sweep(
    study: Study | str | os.PathLike[str],
    grid: Mapping[str, Iterable[Unchecked]],
    *,
    out: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Unchecked] | None = None,
    baseline: bool = False,
    workers: int | None = None,
    executor: Executor | str | None = None,
) -> "pd.DataFrame":
    """Run the study for every combination of values, and give a table with a row for each.

    The columns are the grid's keys, `status` ("ok" or "failed"), the figures of `summary.json`
    under dotted names such as `baseline.objective`, and `error` and `warnings`.

    Args:
        study: A `Study`, a study file or the name of a bundled study.
        grid: The values of each dotted key, as in `{"parameters.beta": [0.2, 0.3]}`.
        out: A folder for `sweep.csv` and the finished cases, which are then not run again.
        settings: Changes to the study that hold in every case.
        baseline: Stop each case after its baseline.
        workers: How many local processes to use. By default, one for each core.
        executor: A `concurrent.futures` executor or a Dask scheduler's address, in their place.
    """
    import pandas as pd

    cases = cases_of(grid)
    check_workers(workers, executor)
    variants = variants_of(study, checks.table(settings or {}, "settings"))
    store = _Store(None if out is None else Path(out), variants, cases, baseline)
    table, rows = Table(cases), store.rows()
    for index, row in rows.items():
        table.add([index], row)
    if executor is None:
        for indices, content, warnings in side_by_side(variants, cases, table.left(), baseline):
            table.add(indices, several := _row(dict(_flat(content, "")), None, warnings))
            if out is not None:
                for index, row in zip(indices, rows_of(several), strict=False):
                    store.write(index, row)
    if left := table.left():
        work = partial(_figures, variants, baseline)
        # Asked for first, so that the workers get the study without what the check builds.
        outcomes = map_cases(work, [cases[k] for k in left], workers=workers, executor=executor)
        if len(left) == len(cases):
            _require_runnable(variants, cases)
        label = f"sweep ({len(rows):,} found done)" if rows else "sweep"
        with closing(outcomes), progress.task(label, len(left), "case") as advance:
            for outcome in outcomes:
                index = left[outcome.index]
                row = _row(outcome.value or {}, outcome.error, outcome.warnings)
                table.add([index], row)
                if outcome.error is None:
                    store.write(index, row)
                advance()
    if out is not None:
        columns = table.columns(missing=None)
        write_csv(
            Path(out) / TABLE, list(columns), zip(*map(listed, columns.values()), strict=True)
        )
    columns = table.columns(missing=np.nan)
    for column, verb in (("error", "failed"), ("warnings", "gave a warning")):
        if said := list(filter(None, columns[column])):
            warn(f"{len(said):,} of {len(cases):,} cases {verb}. The first: {said[0]}")
    return pd.DataFrame(columns)


def _row(figures: Row, error: str | None, warnings: Iterable[str]) -> Row:
    status = "ok" if error is None else "failed"
    return {"status": status, **figures, "error": error or "", "warnings": " ".join(warnings)}


def _figures(variants: Variants, baseline: bool, settings: Mapping[str, Unchecked]) -> Row:
    study = variants(settings).replace(output=Output(frames=2))
    return dict(_flat((study.baseline() if baseline else study.run()).summary(), ""))


def _flat(value: object, name: str) -> Iterator[tuple[str, object]]:
    if not isinstance(value, dict | list):
        if value is not None and not (isinstance(value, float) and not np.isfinite(value)):
            yield name, value.item() if isinstance(value, np.generic) else value
        return
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        # Deeper keys are users' own names.
        if "." in name or key not in _LEFT_OUT:
            yield from _flat(item, f"{name}.{key}" if name else str(key))


def _require_runnable(variants: Variants, cases: list[dict[str, Unchecked]]) -> None:
    """A bad value fails its own cases. A bad key fails them all, and in the same words."""
    for key in cases[0]:
        if split_key(key)[0] in ("fit", "output"):
            raise InputError(f"{key} changes nothing in a sweep's table. Take it out of the grid.")
    probes = [cases[0], cases[-1], *random.Random(0).sample(cases, min(len(cases), _PROBES))]
    messages = []
    for case in {id(case): case for case in probes}.values():
        try:
            with collected_warnings():
                study = variants(case)
                _ = latest_end(study), problem_of(study).baseline
            return
        except InputError as error:
            messages.append(str(error))
    if len(set(messages)) == 1 or len(messages) == len(cases):
        raise InputError(f"no case of the sweep can run: {messages[0]}")


class _Store:
    """The finished cases in a folder. Failed ones are not kept, and so are tried again."""

    def __init__(
        self,
        folder: Path | None,
        variants: Variants,
        cases: list[dict[str, Unchecked]],
        baseline: bool,
    ) -> None:
        self._paths: list[Path] = []
        self._prints = prints = Fingerprints(variants.folder)
        if folder is not None:
            check_writable(folder / "cases")
            with collected_warnings():
                whole = prints.of([FORMAT, package_versions(), bool(baseline), variants.content()])
            self._paths = [folder / "cases" / f"{prints.of([whole, c])}.json" for c in cases]

    def rows(self) -> dict[int, Row]:
        return {k: row for k in range(len(self._paths)) if (row := self._read(k)) is not None}

    def _read(self, index: int) -> Row | None:
        try:
            content = json.loads(self._paths[index].read_text(encoding="utf-8"))
            row = content["row"]
            whole = content["format"] == FORMAT and row.keys() >= {"status", "error", "warnings"}
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None
        return row if whole else None

    def write(self, index: int, row: Row) -> None:
        if self._paths:
            self._prints.require_unchanged()
            write_json(self._paths[index], {"format": FORMAT, "row": row})
