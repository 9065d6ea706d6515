"""Threads and memory under control groups of every layout. test_compose.py reads a real container's."""

import os
import sys

import pytest

from d4l_net.data import cgroups
from d4l_net.data.memory import require_memory
from d4l_net.errors import D4LError
from d4l_net.runtime import resources
from tests.deploy.hosts import run

VERSION_2 = {
    "a/cpu.max": "250000 100000",
    "a/b/cpu.max": "max 100000",
    "a/memory.max": "9000000",
    "a/memory.stat": "anon 3000000\nfile 5000000\nshmem 1000000",
    "a/b/memory.max": "max",
}
VERSION_1 = {
    "a/cpu.cfs_quota_us": "125000",
    "a/cpu.cfs_period_us": "50000",
    "a/b/cpu.cfs_quota_us": "-1",
    "a/b/cpu.cfs_period_us": "100000",
    "a/memory.limit_in_bytes": "9000000",
    "a/memory.stat": "rss 0\ntotal_cache 5000000\ntotal_rss 3000000\ntotal_shmem 1000000",
    "a/b/memory.limit_in_bytes": "9223372036854771712",
}
BOTH = "3:cpu,cpuacct:{0}\n2:memory:{0}\n1:cpuset:/\n0::/"
LAYOUTS = {  # the files, /proc/self/cgroup, the group that is mounted, and the mount's type
    "2, in a slice": (VERSION_2, "0::/a/b", "/", "cgroup2 cgroup2 rw"),
    "2, in a container": (
        {name[2:]: text for name, text in VERSION_2.items()},
        "0::/",
        "/",
        "cgroup2 none rw",
    ),
    "1, in a slice": (VERSION_1, BOTH.format("/a/b"), "/", "cgroup cgroup rw,cpu,cpuacct,memory"),
    "1, in a container": (VERSION_1, BOTH.format("/docker/x/a/b"), "/docker/x", "cgroup none ro,cpu,memory"),
}


@pytest.fixture
def process(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return tmp_path


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_limits_of_an_enclosing_group_hold(process, layout):
    files, membership, shown, kind = LAYOUTS[layout]
    for name, text in files.items():
        path = process / "the groups" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    (process / "cgroup").write_text(membership + "\n")
    (process / "mountinfo").write_text(
        f"1 0 8:1 / / rw - ext4 /dev/vda rw\n2 1 0:9 {shown} {process}/the\\040groups rw shared:4 - {kind}\n"
    )
    assert resources.core_count() == 3
    require_memory(5_000_000, "this", "")
    with pytest.raises(D4LError, match=r"5\.0 MB is available"):
        require_memory(5_000_001, "this", "")


def test_a_system_without_groups_has_no_limits(process):
    assert (resources.core_count(), cgroups.memory_left()) == (64, None)


THREADS = """
import ctypes, ctypes.util, threading
import numpy, threadpoolctl
from d4l_net.runtime import resources

if openmp := ctypes.util.find_library("gomp"):  # which keeps a limit for each thread
    ctypes.CDLL(openmp)
resources.core_count = lambda: 3

def worker():
    for before, wanted, megabytes in ((8, None, 1), (8, None, 64), (2, None, 64), (1, 4, 1)):
        threadpoolctl.threadpool_limits(before)
        resources.limit_threads(wanted, megabytes << 20)
        print({library["num_threads"] for library in threadpoolctl.threadpool_info()})

thread = threading.Thread(target=worker)
thread.start()
thread.join()
"""


def test_threads_are_limited_on_the_calling_thread():
    """In a process of its own, because threadpoolctl obeys only the first thread that sets OpenBLAS's limit."""
    assert run(sys.executable, "-c", THREADS).split() == ["{1}", "{3}", "{2}", "{4}"]
