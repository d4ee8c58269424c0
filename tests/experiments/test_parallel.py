import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import psutil
import pytest

from femepi import FemepiWarning, InputError
from femepi._base.errors import warn
from femepi._base.parallel import map_cases


def by_index(outcomes):
    return sorted(outcomes, key=lambda outcome: outcome.index)


def until(condition):
    for _ in range(1200):
        if found := condition():
            return found
        time.sleep(0.1)
    raise AssertionError("it never happened")


def gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_failures_and_deaths_cost_only_their_own_case(tmp_path):
    def work(case):
        if case == "dies" or (case == "dies once" and not (tmp_path / "died").exists()):
            (tmp_path / "died").touch() if case == "dies once" else None
            psutil.Process().kill()
        if case == "refused":
            raise InputError("no such thing.")
        if case == "exits":
            sys.exit(4)
        warn(f"mind {case}")
        return os.environ["FEMEPI_THREADS"], os.environ["OPENBLAS_NUM_THREADS"]

    cases = ["dies", "fine", "refused", "dies once", "exits", "last"]
    dead, fine, refused, retried, exited, last = by_index(map_cases(work, cases, workers=2))
    assert dead.lost and "died twice" in dead.error
    assert (refused.error, refused.lost) == ("no such thing.", False)
    assert exited.error == "SystemExit: 4"
    assert fine.value == retried.value == last.value == ("1", "1")
    assert last.warnings == ("mind last",)


def test_each_thread_keeps_its_own_copy_of_the_function():
    seen = []

    def work(case):
        seen.append(threading.get_ident())
        time.sleep(0.002)
        return list(seen)

    with ThreadPoolExecutor(3) as pool:
        values = [outcome.value for outcome in map_cases(work, range(30), executor=pool)]
    assert all(len(set(value)) == 1 for value in values)
    assert max(map(len, values)) >= 10
    assert not seen


def test_cases_left_by_a_broken_executor_run_locally():
    from concurrent.futures import ProcessPoolExecutor

    def work(case):
        return psutil.Process().kill() if case == 1 else case**2

    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(FemepiWarning, match="executor broke"):
        outcomes = by_index(map_cases(work, range(4), executor=pool))
    assert [outcome.value for outcome in outcomes] == [0, None, 4, 9]


def test_closing_stops_the_workers():
    def work(seconds):
        time.sleep(seconds)
        return os.getpid()

    with closing(map_cases(work, [0, 600], workers=1)) as outcomes:
        worker = psutil.Process(next(outcomes).value)
    assert gone(worker)


@pytest.mark.parametrize("how", ["kill", "interrupt"])
def test_an_unguarded_script_leaves_no_orphans(tmp_path, how):
    if how == "interrupt" and os.name == "nt":
        pytest.skip("Windows cannot interrupt one process")
    (tmp_path / "script.py").write_text(
        "import pathlib, signal, time\n"
        "from femepi._base.parallel import map_cases\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "def work(case):\n"
        "    pathlib.Path(f'{case}.started').touch()\n"
        "    time.sleep(600)\n"
        "list(map_cases(work, range(4), workers=2))\n"
    )
    parent = psutil.Popen([sys.executable, "script.py"], cwd=tmp_path, stderr=subprocess.DEVNULL)
    try:
        until(lambda: len(list(tmp_path.glob("*.started"))) == 2)
        children = parent.children(recursive=True)
        parent.kill() if how == "kill" else parent.send_signal(signal.SIGINT)
        parent.wait(120)
    finally:
        if parent.poll() is None:
            parent.kill()
    assert len(children) >= 2
    assert until(lambda: all(map(gone, children)))


def test_bad_choices_of_workers_are_refused(monkeypatch):
    for options, message in [
        ({"workers": 0}, "whole number"),
        ({"workers": 10**6}, "at most"),
        ({"executor": 3}, "concurrent.futures"),
        ({"workers": 2, "executor": "unused"}, "not both"),
    ]:
        with pytest.raises(InputError, match=message):
            map_cases(abs, [1], **options)
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        map_cases(lambda case: lock, [1])
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install distributed"):
        list(map_cases(abs, [1], executor="unused"))


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    distributed = pytest.importorskip("distributed")

    def refuse(*args, **options):
        raise OSError("Timed out")

    monkeypatch.setattr(distributed, "Client", refuse)
    with pytest.raises(InputError, match="no Dask scheduler answers at 'unused'"):
        list(map_cases(abs, [1], executor="unused"))
