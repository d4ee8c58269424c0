"""Study files: finding them, and reading their TOML."""

import os
import re
import tomllib
from importlib import resources
from pathlib import Path

from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located
from femepi._base.names import suggest
from femepi._files.reading import read_text

MAX_BYTES = 2e6
MAX_NESTING = 12
BUNDLED = Path(str(resources.files("femepi") / "data" / "studies"))
ALIASES = {"siwihr": "siwihr_square", "seuird": "seuird_free_time"}  # their models' names


def bundled_names() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


def study_path(source: str | os.PathLike[str]) -> Path:
    """A file of this name, or else the bundled study."""
    path, name = Path(source), os.fspath(source)
    if os.path.isfile(path) or path.suffix or len(path.parts) != 1:  # noqa: PTH113 (never raises)
        return path
    name = ALIASES.get(name.lower(), name.lower())
    if name not in bundled_names():
        raise InputError(
            f"{name!r} is neither a file nor a bundled study. {suggest(name, bundled_names())}"
        )
    return BUNDLED / f"{name}.toml"


def read_tables(path: Path) -> dict[str, Unchecked]:
    text = read_text(path, limit=MAX_BYTES)
    with located(path):
        return parse_toml(text)


def parse_toml(text: str) -> dict[str, Unchecked]:
    too_deep = InputError(f"tables and lists nest more than {MAX_NESTING} deep. Flatten them.")
    # A key of very many parts takes quadratic time to parse.
    if re.search(r"(?m)^[^=#\n.]*(?:\.[^=#\n.,]*){200}", text):
        raise too_deep
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"this is not valid TOML: {error}.{_hint(text, str(error))}") from None
    level: list[object] = [tables]
    for _ in range(MAX_NESTING):
        nested = [value for value in level if isinstance(value, dict | list)]
        level = [
            v for value in nested for v in (value.values() if isinstance(value, dict) else value)
        ]
    if level:
        raise too_deep
    return tables


def _hint(text: str, message: str) -> str:
    found = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if "\xa0" in line:
        return " The line holds a no-break space. Type an ordinary one."
    if re.search("[“”‘’]", line):
        return ' Use straight quotes (") in place of curly ones.'
    if re.search(r"=\s*-?\d+,\d+\s*(#|$)", line):
        return " Write decimals with a point."
    if not line.partition("=")[0].isascii():
        return " Put a name with accents or unusual spaces in quotes."
    return " Text and expressions go in quotes."


def parse_setting(text: str) -> tuple[str, Unchecked]:
    """`KEY=VALUE`, where the value is TOML or else plain text."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text} has no value. Write KEY=VALUE, as in domain.size=5.")
    try:
        (parsed,) = parse_toml(f"value = {value}").values()
    except ValueError:
        parsed = value
    return key.strip(), parsed
