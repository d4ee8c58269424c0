"""Output folders whose files other programs hold open, as Windows treats them."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest

import femepi as fe
from femepi._base import memory
from femepi._command.main import main
from femepi._files import archive, publishing

FILES = ["a.csv", "plan.csv", "z.png", "summary.json"]


def files_in(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def publish(folder, text, names=FILES):
    with publishing.publishing(folder, "result") as draft:
        for path in (draft.data / "frame", *(draft.top / name for name in names)):
            path.write_text(text)


@pytest.fixture
def held(monkeypatch):
    """A set of files that cannot be replaced, renamed or removed."""
    paths = set()

    def guarded(change):
        def call(*names, dir_fd=None):
            for name in names:
                if any(path == Path(name) or (dir_fd and path.name == name) for path in paths):
                    raise PermissionError(errno.EACCES, "It is used by another process", str(name))
            return change(*names) if dir_fd is None else change(*names, dir_fd=dir_fd)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr(publishing, "_PAUSES", (0,))
    return paths


@pytest.mark.parametrize("name", [*FILES, "stale.csv", "very stale.csv"])
def test_one_held_file_leaves_both_outputs_whole(name, held, tmp_path):
    publish(folder := tmp_path / "out", "old", [*FILES, "stale.csv", "very stale.csv"])
    before = files_in(folder)
    held.add(folder / name)
    for aside in (tmp_path / "out-new", tmp_path / "out-new-2"):
        with pytest.raises(fe.InputError) as error:
            publish(folder, "new", ["added.csv", *FILES])
        assert f"replace {folder / name}:" in str(error.value) and f"{aside}." in str(error.value)
        assert files_in(folder) == before
        assert {(aside / file).read_text() for file in ["added.csv", *FILES]} == {"new"}
        assert (publishing.published(aside, "result") / "frame").read_text() == "new"
    held.clear()
    publish(folder, "newer")
    assert {path.name for path in folder.iterdir()} == {*FILES, "result-2"}


def test_in_the_working_folder_the_new_output_stays_inside(held, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    publish(Path(), "old")
    held.add(Path("plan.csv"))
    with pytest.raises(fe.InputError, match=r"whole in new\.$"):
        publish(Path(), "new")
    assert [Path(name).read_text() for name in ("a.csv", "new/a.csv")] == ["old", "new"]


def test_a_file_held_for_a_moment_is_waited_for(held, tmp_path, monkeypatch):
    publish(tmp_path, "old")
    held.add(tmp_path / "plan.csv")
    monkeypatch.setattr(publishing.time, "sleep", lambda seconds: held.clear())
    publish(tmp_path, "new")
    assert {(tmp_path / name).read_text() for name in FILES} == {"new"}


def test_a_held_frame_goes_with_a_later_run(held, tmp_path):
    publish(tmp_path, "old")
    held.add(tmp_path / "result-1" / "frame")
    publish(tmp_path, "new")
    assert publishing.published(tmp_path, "result").name == "result-2"
    held.clear()
    publish(tmp_path, "newer")
    assert [path.name for path in tmp_path.glob("result-*")] == ["result-3"]


def test_ctrl_c_among_the_moves_undoes_them(tmp_path, monkeypatch):
    publish(tmp_path, "old", [*FILES, "stale.csv"])
    before, replace, once = files_in(tmp_path), os.replace, [KeyboardInterrupt]

    def interrupted(source, target):
        replace(source, target)
        if target == tmp_path / "plan.csv" and once:
            raise once.pop()

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        publish(tmp_path, "new")
    assert files_in(tmp_path) == before


def command(*args):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, args)))
    return stop.value.code


@pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
def test_a_new_run_takes_the_old_report_away(held, tmp_path, capsys):
    out = tmp_path / "out"
    run = ("run", "morocco", "--baseline", "--set", "domain.size=120", "--out", out, "--set")
    assert command(*run, "time.end=2") == command("report", out, "--geojson", "--vtkhdf") == 0
    (out / "uncertainty.csv").touch()
    before = files_in(out)

    held.add(out / "baseline.csv")
    assert command(*run, "time.end=3") == 2 and "baseline.csv" in capsys.readouterr().err
    assert files_in(out) == before
    assert [fe.Result.load(tmp_path / name).baseline.end for name in ("out", "out-new")] == [2, 3]

    held.clear()
    (out / "regions.geojson").write_text("edited since")
    fe.Result.load(tmp_path / "out-new").save(out)
    names = {path.name for path in out.iterdir()}
    assert not names & {"report.html", "baseline.vtkhdf", "uncertainty.csv"}
    assert "regions.geojson" in names

    (out / "report.html").write_text("<h1>My own</h1>")
    fe.Result.load(out).save(out)
    assert (out / "report.html").exists()


def test_exports_are_removed_only_inside_the_folder(tmp_path):
    publish(folder := tmp_path / "out", "old")
    (folder / "figures").mkdir()
    paths = [folder / "figures" / "map.png", folder / ".." / "outside"]
    for path in paths:
        path.touch()
    publishing.record_exports(folder, "result", paths)
    publish(folder, "new")
    assert not (folder / "figures").exists() and (tmp_path / "outside").exists()


@pytest.mark.parametrize("free", [1e12, 0])
def test_a_loaded_array_does_not_hold_its_folder(free, tmp_path, monkeypatch):
    values = np.asfortranarray(np.arange(3e6).reshape(3, -1))
    (folder := tmp_path / "saved").mkdir()
    archive.write_archive(folder / "large.json", {"values": values}, 1)
    monkeypatch.setattr(memory, "TRIFLE", 0)
    monkeypatch.setattr(memory, "available", lambda: free)
    loaded = archive.read_archive(folder / "large.json", 1)["values"]
    process = psutil.Process()
    in_use = [*process.open_files(), *getattr(process, "memory_maps", list)()]
    assert not [file.path for file in in_use if file.path.startswith(str(folder))]
    shutil.rmtree(folder)
    np.testing.assert_array_equal(loaded, values)
    assert isinstance(loaded, np.memmap) == (not free)
