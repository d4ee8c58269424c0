"""Files made from a result after it was saved, which would mislead beside a new one."""

from contextlib import suppress
from pathlib import Path

_UNCERTAINTY = ["uncertainty.json", "uncertainty.csv"]
_REPORT = "report.html"
# In the head of every report, of any version. A page of the user's own may have the same name.
_REPORT_MARK = b"img-src data:; style-src 'unsafe-inline'; script-src 'sha256-"


def outdated_files(folder: Path) -> list[str]:
    with suppress(OSError), (folder / _REPORT).open("rb") as page:
        if _REPORT_MARK in page.read(2000):
            return [*_UNCERTAINTY, _REPORT]
    return _UNCERTAINTY
