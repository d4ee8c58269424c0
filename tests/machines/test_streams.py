"""Names in any script reach the user, whatever the encoding of the stream."""

import io
import sys

import pytest

from femepi._command.main import main

NAME = "Fès-فاس"


@pytest.mark.parametrize(
    ("terminal", "chosen", "expected"),
    [
        (False, "", NAME.encode()),
        (False, "cp1252", b"F\xe8s-\\u0641\\u0627\\u0633"),
        (True, "", b"F\xe8s-\\u0641\\u0627\\u0633"),
    ],
)
def test_a_cp1252_stream_loses_no_letter(terminal, chosen, expected, monkeypatch):
    class Stream(io.BytesIO):
        def isatty(self):
            return terminal

    monkeypatch.setenv("PYTHONIOENCODING", chosen)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(Stream(), "cp1252"))
    with pytest.raises(SystemExit):
        main(["report", NAME])
    print(NAME, flush=True)
    assert expected in sys.stderr.buffer.getvalue() and expected in sys.stdout.buffer.getvalue()
