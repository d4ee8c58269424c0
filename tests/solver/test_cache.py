"""Compiled code on disk."""

import os
import subprocess
import sys

import pytest

from femepi._native import cache

SCRIPT = """
import femepi as fe
study = fe.Study(fe.Model(["A -> B: 0.5*A"]), initial={"A": 1}, end=2)
print(round(study.run().baseline.final["A"], 5))
"""


def started(**environment):
    environment = {**os.environ, **{key: str(value) for key, value in environment.items()}}
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def test_runs_share_a_cold_cache_and_mend_a_damaged_one(tmp_path):
    places = {"FEMEPI_CACHE": tmp_path / "cache", "TMPDIR": tmp_path}
    runs = [started(**places) for _ in range(3)]
    assert [run.communicate()[0] for run in runs] == ["0.36788\n"] * 3
    files = sorted((tmp_path / "cache").iterdir(), key=lambda path: path.stat().st_size)
    assert {path.suffix for path in files} == {".kernel"}
    whole = files[0].read_bytes()
    files[0].write_bytes(whole[:-9])
    assert started(**places).communicate()[0] == "0.36788\n"
    assert len(files[0].read_bytes()) == len(whole)


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX permissions")
def test_without_a_writable_home_a_private_temporary_folder_serves(tmp_path, monkeypatch):
    (tmp_path / "home").touch()  # nothing can be made under a file, even by root
    monkeypatch.setenv("FEMEPI_CACHE", str(tmp_path / "home" / "cache"))
    monkeypatch.setattr(cache.tempfile, "tempdir", str(tmp_path))
    cache.write("key", b"code")
    assert cache.read("key") == b"code"
    next(tmp_path.glob("femepi-cache-*")).chmod(0o777)
    assert cache.read("key") is None
