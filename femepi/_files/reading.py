"""The one place that turns users' files into bytes and text."""

import codecs
import os
import stat
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located, warn
from femepi._base.names import shown

# UTF-32 comes first, as its little-endian mark starts like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN_PAGES = ("cp1252", "mac_roman", "cp850")
_OTHER_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874")
_OTHER_PAGES_WIDE = ("gb18030", "cp950", "cp932", "euc_jp", "cp949")
_COMMON_ACCENTS = set("àáâãäåçèéêëìíîïñòóôõöøùúûüßœæ")
_COMMON_SIGNS = set("\xa0°²³µ€£§«»–—’‘“”…×±·")
_SAMPLE = 200_000


def in_folder(folder: Path, source: Unchecked) -> Unchecked:
    """The file that a study names, also if it was written on Windows. Data pass through."""
    if not isinstance(source, str | os.PathLike):
        return source
    found = os.path.exists(folder / source)  # noqa: PTH110 (never raises)
    return folder / (source if found else os.fspath(source).replace("\\", "/"))


def checked_file(path: str | os.PathLike[str], *, limit: float) -> Path:
    """The path of a readable, ordinary file of at most `limit` bytes."""
    file = Path(path)
    try:
        status = file.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{file} is a folder. Name a file.")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{file} is not an ordinary file. Save its content to one.")
        file.open("rb").close()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"there is no file {file}. Check the name and the folder.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {shown(str(file), 200)}: {reason}.") from None
    if status.st_size > limit:
        raise InputError(
            f"{file} has {status.st_size / 1e6:.3g} MB, and the limit for such a file is "
            f"{limit / 1e6:g} MB. Check that it is the right file, or cut it down."
        )
    return file


def first_bytes(file: Path, count: int) -> bytes:
    with file.open("rb") as stream:
        return stream.read(count)


def read_text(
    path: str | os.PathLike[str],
    *,
    limit: float = 100e6,
    encoding: str | None = None,
    expected: Sequence[str] = (),
) -> str:
    """The text of a file in any usual encoding, with `\\n` for every kind of line end.

    Names that are `expected` in it help to tell one old code page from another.
    """
    file = checked_file(path, limit=limit)
    with located(file):
        text = _decode(file.read_bytes(), encoding, file, expected)
        if "\0" in text:
            raise InputError("this is not a text file. Save it as plain text, in UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, encoding: str | None, file: Path, expected: Sequence[str]) -> str:
    declared = encoding or _marked_encoding(data)
    try:
        return data.decode(declared or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {shown(encoding)}. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
    lenient = data.decode("utf-8", errors="replace")
    broken = lenient.count("\ufffd")
    # Several valid multi-byte characters for each broken one do not arise by chance.
    if not declared and len(lenient) - len(lenient.encode("ascii", "ignore")) > 3 * broken:
        declared = "UTF-8, unlike the rest"
    if declared:
        raise InputError(f"line {line} is not valid {declared}. Save the file as UTF-8.")
    if b"\0" in data:
        return "\0"
    page = _legacy_page(data, expected)
    text = data.decode(page, errors="replace")
    example = next((word for word in text.split(None, _SAMPLE) if not word.isascii()), "")
    warn(
        f"{file} is not UTF-8 and was read as {page}, which gives {shown(example, 40)}. "
        "If that is wrong, save the file as UTF-8."
    )
    return text


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of each digit, separator and Latin letter.
    head = data[:4000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _legacy_page(data: bytes, expected: Sequence[str]) -> str:
    """Detectors do badly on a few accents among many digits, so Western pages are tried first."""
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())[:_SAMPLE]
    scores = {page: _westernness(sample.decode(page, errors="replace")) for page in _WESTERN_PAGES}
    best = max(scores, key=lambda page: scores[page])
    if names := [name.casefold() for name in expected if not name.isascii()][:500]:
        pages = (best, *_WESTERN_PAGES, *_OTHER_PAGES, *_OTHER_PAGES_WIDE)
        texts = {page: sample.decode(page, errors="replace").casefold() for page in pages}
        found = {page: sum(name in text for name in names) for page, text in texts.items()}
        if any(found.values()):
            return max(found, key=lambda page: found[page])
    if scores[best] > 0.9:
        return best
    from charset_normalizer import from_bytes

    match = from_bytes(sample).best()
    return match.encoding if match else best


def _westernness(text: str) -> float:
    """The share of non-ASCII characters that would be at home in a Western European word."""
    verdicts = []
    for index, char in enumerate(text):
        if char.isascii():
            continue
        before, after = text[index - 1 : index], text[index + 1 : index + 2]
        inside_word = before.isalpha() and after.isalpha()
        if char.lower() in _COMMON_ACCENTS:
            crowded = not before.isascii() and not after.isascii()
            verdicts.append(not crowded and not (char.isupper() and before.islower()))
        else:
            joins = unicodedata.category(char) in ("Pd", "Zs") or char == "’"
            verdicts.append(char in _COMMON_SIGNS and (joins or not inside_word))
    return sum(verdicts) / max(1, len(verdicts))
