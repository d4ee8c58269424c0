import pytest

from femepi._command.main import main


@pytest.fixture
def femepi(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, for its exit status, output and messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FEMEPI_DEBUG", "1")

    def run(*args):
        with pytest.raises(SystemExit) as stopped:
            main([str(arg) for arg in args])
        return (stopped.value.code, *capsys.readouterr())

    return run
