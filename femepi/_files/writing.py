"""Writing files so that a failure leaves the earlier file whole."""

import csv
import io
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from femepi._base.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def writable(path: Path) -> Iterator[None]:
    """Report a failure of the file system as a problem with `path`."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"cannot write {path}: {reason}. Choose another place.") from None


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` on success."""
    target = Path(path)
    draft = target.parent / f".draft-{uuid.uuid4().hex[:8]}{target.suffix}"
    with writable(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def write_json(path: str | os.PathLike[str], content: object) -> None:
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False)
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def as_cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula, marked as text by an apostrophe."""
    if isinstance(value, str) and value.lstrip("'").startswith(_FORMULA_STARTS):
        return "'" + value
    return value


def from_cell(text: str) -> str:
    """The inverse of `as_cell`."""
    return text[1:] if text[:1] == "'" and text.lstrip("'").startswith(_FORMULA_STARTS) else text


def write_csv(
    path: str | os.PathLike[str],
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    *,
    for_programs: bool = False,
) -> None:
    lines = io.StringIO()
    writer = csv.writer(lines, lineterminator="\n")
    writer.writerow(map(as_cell, header))
    writer.writerows(map(as_cell, row) for row in rows)
    text = lines.getvalue()
    with replacing(path) as draft:
        # Without a byte-order mark, Excel reads accents in the machine's own code page.
        draft.write_bytes(text.encode("utf-8" if text.isascii() or for_programs else "utf-8-sig"))


def write_records(path: str | os.PathLike[str], records: Sequence[Mapping[str, object]]) -> None:
    """A CSV file from rows that all have the same keys."""
    write_csv(path, list(records[0]), (list(record.values()) for record in records))


def relative_path(path: str | os.PathLike[str], folder: Path) -> str:
    """`path` as a study file in `folder` should spell it."""
    target = Path(path).resolve()
    try:
        return Path(os.path.relpath(target, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return target.as_posix()
