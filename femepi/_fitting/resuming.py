"""The best point so far, kept in a file so that a fit which is cut short can go on."""

import hashlib
import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from femepi._base import progress
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError, warn
from femepi._files.writing import write_json
from femepi._fitting.numerics.observations import Data
from femepi._fitting.unknowns import Unknown

FORMAT = 1
_EVERY = 3.0  # seconds


class Bookmark:
    """`point` and `stage` are where to start: from the file, if it is of the same fit."""

    def __init__(self, path: Path | None, unknowns: Sequence[Unknown], data: Data) -> None:
        self._path, self._names = path, [one.name for one in unknowns]
        self.point: Floats = np.array([one.start for one in unknowns])
        self.stage, self._moved, self._written = 0, False, time.monotonic()
        lower, upper = np.array([(one.lower, one.upper) for one in unknowns]).T
        described = np.concatenate([data.times, data.values, self.point, lower, upper])
        self._fit = hashlib.sha256(described.tobytes()).hexdigest()
        if path is None or not path.is_file():
            return
        try:
            kept = json.loads(path.read_text(encoding="utf-8"))
            if kept["format"] <= FORMAT and kept["fit"] == self._fit:
                point = np.array([kept["point"][name] for name in self._names], float)
                self.point = np.clip(np.asarray_chkfinite(point), lower, upper)
                self.stage = int(kept["stage"])
                progress.note(f"Going on from {path}. Remove it to start afresh.")
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            warn(f"{path} holds no point to go on from, so the fit starts afresh.")

    def keep(self, point: Floats, stage: int = 0) -> None:
        self.point, self.stage, self._moved = point, stage, True
        if time.monotonic() - self._written > _EVERY:
            self._write()

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Write the file if the work inside fails, and remove it if that succeeds."""
        try:
            yield
        except BaseException as error:
            if self._moved and self._write():
                message = f"The best point is kept in {self._path}: run again to go on from it."
                if isinstance(error, SolverError):
                    raise SolverError(f"{error} {message}") from None
                progress.note(message)
            raise
        if self._path is not None:
            with suppress(OSError):
                self._path.unlink()

    def _write(self) -> bool:
        self._written = time.monotonic()
        if self._path is None:
            return False
        point = dict(zip(self._names, self.point.tolist(), strict=True))
        try:
            content = {"format": FORMAT, "fit": self._fit, "stage": self.stage, "point": point}
            write_json(self._path, content)
        except InputError as error:
            warn(f"an interrupted fit will have to start afresh: {error}")
            self._path = None
        return self._path is not None
