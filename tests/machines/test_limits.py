"""Memory and processor limits, in trees of control groups laid out as Linux lays them out."""

import os

import psutil
import pytest

from femepi import InputError
from femepi._base import cgroups, memory, parallel
from femepi._command.process import keep_to_cpu_quota
from femepi._native import threads

MB = 10**6
JOB = "slurm/uid_1000/job_7"
NO_LIMIT = 9223372036854771712


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lay out a machine of 64 cores, from its groups, mounts and files."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    monkeypatch.delenv("FEMEPI_THREADS", raising=False)

    def lay_out(groups, mounts, files):
        lines = ["22 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw"]
        for root, folder, kind, options in mounts:
            top = str(tmp_path / folder).replace("\\", r"\134").replace(" ", r"\040")
            lines.append(f"30 22 0:26 {root} {top} rw,nosuid shared:4 - {kind} {kind} {options}")
        for name, text in {"cgroup": groups, "mountinfo": "\n".join(lines), **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


def test_version_2_takes_the_tightest_of_the_groups_above(machine):
    files = {
        "fs/slurm/memory.max": 900 * MB,
        "fs/slurm/memory.current": 500 * MB,
        f"fs/{JOB}/memory.max": 500 * MB,
        f"fs/{JOB}/memory.current": 450 * MB,
        f"fs/{JOB}/memory.stat": f"anon 1\ninactive_file {100 * MB}\nactive_file {50 * MB}",
        f"fs/{JOB}/step_0/memory.max": "max",
        "fs/slurm/cpu.max": "600000 100000",
        f"fs/{JOB}/cpu.max": "350000 100000",
        f"fs/{JOB}/step_0/cpu.max": "max 100000",
        "fs/slurm/uid_1000/job_8/memory.max": 1,
    }
    machine(f"0::/{JOB}/step_0", [("/", "fs", "cgroup2", "rw")], files)
    assert (memory.available(), threads.wanted()) == (200 * MB, 3)
    with pytest.raises(InputError, match=r"a mesh needs about 0.3 GB of memory, and 0.2 GB is"):
        memory.require(300 * MB, "a mesh", "")


def test_version_1_beside_an_empty_version_2(machine):
    files = {
        "memory/memory.limit_in_bytes": NO_LIMIT,
        f"memory/{JOB}/memory.limit_in_bytes": 400 * MB,
        f"memory/{JOB}/memory.usage_in_bytes": 350 * MB,
        f"memory/{JOB}/memory.stat": f"inactive_file 0\ntotal_inactive_file {70 * MB}",
        f"memory/{JOB}/task_0/memory.limit_in_bytes": NO_LIMIT,
        "cpu,cpuacct/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "cpu,cpuacct/batch/cpu.cfs_quota_us": 25000,
        "cpu,cpuacct/batch/cpu.cfs_period_us": 50000,
    }
    mounts = [("/", name, "cgroup", f"rw,{name}") for name in ("cpuset", "memory", "cpu,cpuacct")]
    groups = f"5:cpuset:/other\n4:memory:/{JOB}/task_0\n3:cpu,cpuacct:/batch/a:b\n0::/"
    machine(groups, [*mounts, ("/", "unified", "cgroup2", "rw")], files)
    assert (memory.available(), threads.wanted()) == (120 * MB, 1)


@pytest.mark.parametrize(
    ("place", "root"), [("/", "/"), ("/docker/abc", "/docker/abc"), ("/../../elsewhere", "/")]
)
def test_a_container_sees_only_its_own_part_of_the_tree(machine, monkeypatch, place, root):
    files = {"my fs/memory.max": 300 * MB, "my fs/memory.current": 0, "my fs/cpu.max": "4000 1000"}
    machine(f"0::{place}", [(root, "my fs", "cgroup2", "rw")], files)
    monkeypatch.setattr(os, "environ", {})
    keep_to_cpu_quota()
    assert (memory.available(), os.environ) == (300 * MB, {"OMP_NUM_THREADS": "4"})


def test_a_machine_without_control_groups(machine):
    assert memory.available() == pytest.approx(psutil.virtual_memory().available, rel=0.5)
    assert (cgroups.cores(), threads.wanted()) == (64, 8)


@pytest.mark.parametrize(("limit", "quota", "count"), [(1000, 9, 2), (100, 9, 1), (1500, 1, 1)])
def test_the_default_number_of_workers_fits(machine, monkeypatch, limit, quota, count):
    files = {"fs/memory.max": limit * MB, "fs/memory.current": 0, "fs/cpu.max": f"{quota} 1"}
    machine("0::/", [("/", "fs", "cgroup2", "rw")], files)
    counts = []
    monkeypatch.setattr("loky.cpu_count", lambda: 64)
    monkeypatch.setattr(parallel, "_in_pools", lambda *a: counts.append(a[2]) or (x for x in ()))
    list(parallel.map_cases(abs, range(100)))
    assert counts == [count]


def test_a_case_too_large_for_its_share_waits_to_run_alone(machine):
    machine(
        "0::/", [("/", "fs", "cgroup2", "rw")], {"fs/memory.max": 10**9, "fs/memory.current": 0}
    )

    def work(size):
        memory.require(size, "this case", "Make it smaller.")
        return memory.available()

    outcomes = list(parallel.map_cases(work, [600 * MB, 1e15, MB, MB], workers=2))
    assert [outcome.index for outcome in outcomes[2:]] in ([0, 1], [1, 0])
    large, impossible, *small = sorted(outcomes, key=lambda outcome: outcome.index)
    assert all(outcome.value < 500 * MB for outcome in small) and large.value > 600 * MB
    assert impossible.error.endswith("Make it smaller.") and not impossible.lost
