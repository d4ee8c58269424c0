"""Ctrl-C does not wait for compiled code. `benchmarks/interrupts.py` times it."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest

import femepi as fe
from femepi._base.errors import collected_warnings, warn
from femepi._base.interrupts import interruptible
from femepi._geometry.meshes import meshing
from femepi._native import compiler, threads


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def endless():
    """Stands for a call that is interrupted, and would not end before the test does."""
    over = threading.Event()

    def call(*args):
        assert threading.current_thread() is not threading.main_thread()
        signal.raise_signal(signal.SIGINT)
        assert over.wait(60)
        raise RuntimeError

    yield call
    over.set()


def test_values_errors_and_warnings_pass_through():
    with collected_warnings() as caught:
        assert interruptible(lambda x, *, y: warn("mind") or x + y)(1, y=2) == 3
    assert caught == ["mind"]
    with pytest.raises(ZeroDivisionError):
        interruptible(divmod)(1, 0)


def test_during_meshing(endless, monkeypatch):
    monkeypatch.setattr(meshing, "_BRIEF", 0)  # as for a mesh that takes long
    monkeypatch.setattr(meshing.cdt.Triangulation, "insert_vertices", endless)
    with pytest.raises(KeyboardInterrupt):
        fe.Domain.morocco(size=150)


def test_during_compilation(endless, monkeypatch):
    monkeypatch.setattr(compiler, "_by_llvm", endless)
    with pytest.raises(KeyboardInterrupt):
        compiler.assembled("; never compiled")


def test_during_a_large_factorisation(endless, monkeypatch):
    factorise = compiler.native("panels", "factorise")
    monkeypatch.setattr(factorise, "_function", endless)
    with pytest.raises(KeyboardInterrupt):
        factorise(0, np.empty(2_000_000))


@pytest.mark.parametrize("count", [1, 3])
def test_the_step_loop_pauses_after_any_task_and_loses_nothing(count, monkeypatch):
    study = fe.Study(
        fe.Model(["S -> I: 0.4*S*I/N", "I -> R: 0.1*I"], diffusion={"I": 3}),
        fe.Domain.rectangle(30, 20, size=0.5),
        initial={"S": 100, "I": "exp(-x - y)"},
        end=10,
        step=0.25,
        output=fe.Output(frames=2),
    )
    monkeypatch.setattr(threads, "_LEAST_WORK", 1e99)
    whole = study.replace().baseline().field("I")
    monkeypatch.setattr(threads, "_LEAST_WORK", 1)
    monkeypatch.setattr(threads, "_TURN", 1e-12)
    monkeypatch.setattr(threads._SHARE, "allowed", lambda most: count)
    np.testing.assert_array_equal(study.replace().baseline().field("I"), whole)

    def interrupted(take, work):
        assert take(1) == -1
        raise KeyboardInterrupt

    before = set(threading.enumerate())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(threads, "_in_turns", interrupted)
        study.baseline()
    helpers = [t for t in set(threading.enumerate()) - before if "femepi" not in t.name]
    assert not helpers
    np.testing.assert_array_equal(study.baseline().field("I"), whole)


STUCK = """
import signal, sys, threading
from femepi._base.interrupts import interruptible
from femepi._command import main, options

def wait():
    print(flush=True)
    threading.Event().wait()

def deaf():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    wait()

signal.signal(signal.SIGINT, signal.default_int_handler)
options.load = lambda *args: {}()
sys.argv[1:] = ["run", "morocco", "--equations"]
main.main()
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot interrupt one process")
@pytest.mark.parametrize("call", ["wait", "interruptible(wait)", "deaf"])
def test_the_command_stops_whatever_it_is_doing(call):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", STUCK.format(call)], **pipes) as run:
        try:
            run.stdout.readline()
            run.send_signal(signal.SIGINT)
            said = run.communicate(timeout=60)[1].strip()
        finally:
            run.kill()
    assert (run.returncode, said) == (130, "error: interrupted. Any earlier output is unchanged.")


def _epidemic(**keys):
    return fe.Study(
        fe.Model(["S -> I: 0.4*S*I/N", "I -> R: 0.1*I"], diffusion={"I": 3}),
        fe.Domain.rectangle(30, 20, size=0.5),
        initial={"S": 100, "I": "exp(-x - y)"},
        output=fe.Output(frames=2),
        **keys,
    )


@pytest.mark.parametrize("cores", [1, 2])
def test_work_aside_gives_the_same_answer_or_error_with_any_cores(cores, monkeypatch):
    monkeypatch.setenv("FEMEPI_THREADS", str(cores))
    study = _epidemic(end=10, step=0.05)
    whole = study.baseline().field("I")
    aside = threads.Aside(lambda: (threading.current_thread(), study.baseline().field("I")))
    np.testing.assert_array_equal(study.baseline().field("I"), whole)
    thread, field = aside.result()
    np.testing.assert_array_equal(field, whole)
    assert (thread is threading.current_thread()) == (cores == 1)
    with pytest.raises(fe.InputError, match="nothing to optimise"):
        threads.Aside(study.optimize).result()


def test_work_aside_stops_when_it_is_not_wanted(monkeypatch):
    monkeypatch.setenv("FEMEPI_THREADS", "2")
    aside = threads.Aside(_epidemic(end=100, step=0.001).baseline)
    aside.stop()
    with pytest.raises(CancelledError):
        aside.result()
    assert not threads._ASIDES
