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
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from femepi._base import checks, progress
from femepi._base.checks import split_key
from femepi._base.errors import InputError, collected_warnings, warn
from femepi._base.parallel import check_workers, map_cases
from femepi._experiments.fingerprints import Fingerprints
from femepi._experiments.grids import cases_of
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

Row = dict[str, Any]


def sweep(
    study: Study | str | os.PathLike[str],
    grid: Mapping[str, Iterable[Any]],
    *,
    out: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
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
    rows = {index: row for index in range(len(cases)) if (row := store.read(index)) is not None}
    found = len(rows)
    if executor is None:
        left = [index for index in range(len(cases)) if index not in rows]
        for indices, content, warnings in side_by_side(variants, cases, left, baseline):
            for index, row in zip(indices, _rows(content, warnings, len(indices)), strict=True):
                rows[index] = row
                store.write(index, row)
    if left := [index for index in range(len(cases)) if index not in rows]:
        work = partial(_figures, variants, baseline)
        # Asked for first, so that the workers get the study without what the check builds.
        outcomes = map_cases(work, [cases[k] for k in left], workers=workers, executor=executor)
        if not rows:
            _require_runnable(variants, cases)
        label = f"sweep ({found:,} found done)" if found else "sweep"
        with closing(outcomes), progress.task(label, len(left), "case") as advance:
            for outcome in outcomes:
                index, failed = left[outcome.index], outcome.error is not None
                rows[index] = {
                    "status": "failed" if failed else "ok",
                    **(outcome.value or {}),
                    "error": outcome.error or "",
                    "warnings": " ".join(outcome.warnings),
                }
                if not failed:
                    store.write(index, rows[index])
                advance()
    table = [{**_cells(case), **rows[index]} for index, case in enumerate(cases)]
    names = dict.fromkeys(chain.from_iterable(dict.fromkeys(map(tuple, table))))
    columns = sorted(names, key=lambda name: name in ("error", "warnings"))
    if out is not None:
        write_csv(Path(out) / TABLE, columns, ([row.get(c) for c in columns] for row in table))
    for column, verb in (("error", "failed"), ("warnings", "gave a warning")):
        if said := [row[column] for row in table if row[column]]:
            warn(f"{len(said):,} of {len(table):,} cases {verb}. The first: {said[0]}")
    return pd.DataFrame(table, columns=columns)


def _figures(variants: Variants, baseline: bool, settings: Mapping[str, Any]) -> Row:
    study = variants(settings).replace(output=Output(frames=2))
    return dict(_flat((study.baseline() if baseline else study.run()).summary(), ""))


def _rows(content: dict[str, Any], warnings: list[str], count: int) -> Iterator[Row]:
    """From a summary with an array in place of each figure that differs among the cases."""
    flat = {"status": "ok", **dict(_flat(content, "")), "error": "", "warnings": " ".join(warnings)}
    columns = [v.tolist() if isinstance(v, np.ndarray) else [v] * count for v in flat.values()]
    return (dict(zip(flat, row, strict=False)) for row in zip(*columns, strict=True))


def _flat(value: object, name: str) -> Iterator[tuple[str, object]]:
    if not isinstance(value, dict | list):
        if value is not None and not (isinstance(value, float) and not np.isfinite(value)):
            yield name, value.item() if isinstance(value, np.generic) else value
        return
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        # Deeper keys are users' own names.
        if "." in name or key not in _LEFT_OUT:
            yield from _flat(item, f"{name}.{key}" if name else str(key))


def _cells(case: Mapping[str, Any]) -> Row:
    """Lists and tables as text, so that the rows can be grouped by them."""
    if all(type(value) in (int, float, str) for value in case.values()):
        return dict(case)
    nested = np.ndarray | Mapping | list | tuple

    def plain(value: object) -> object:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    return {
        key: json.dumps(v, default=plain, ensure_ascii=False) if isinstance(v, nested) else v
        for key, v in case.items()
    }


def _require_runnable(variants: Variants, cases: list[dict[str, Any]]) -> None:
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
        self, folder: Path | None, variants: Variants, cases: list[dict[str, Any]], baseline: bool
    ) -> None:
        self._paths: list[Path] = []
        self._prints = prints = Fingerprints(variants.folder)
        if folder is not None:
            check_writable(folder / "cases")
            with collected_warnings():
                whole = prints.of([FORMAT, package_versions(), bool(baseline), variants.content()])
            self._paths = [folder / "cases" / f"{prints.of([whole, c])}.json" for c in cases]

    def read(self, index: int) -> Row | None:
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
