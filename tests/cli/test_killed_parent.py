"""Child processes end when their parent is killed."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it finds the processes in /proc")

WORKER_WITH_BUSY_MADX = """
from mathieu_bridge.support.workers import executor

def job():
    from mathieu_bridge.engines.madx_process import started_madx
    started_madx("a = 1;").input('system, "touch busy"; while (a > 0) { a = 1; }')

with executor(2) as pool:
    pool.submit(job).result()
"""
PYAT_ON_ALL_CORES = """
import pathlib, time, numpy
from mathieu_bridge import Element, Lattice, Line
from mathieu_bridge.studies import pyat_tracking

pyat_tracking._WORTH_A_PROCESS = 1
pyat_tracking.usable_cores = lambda: 2
ring = pyat_tracking.pyat_ring(Lattice(Line("one", (Element("d", "drift", 1.0),)), 1e9))
pyat_tracking.PyatEngine(ring).run(numpy.zeros((6, 2)), 1)
pathlib.Path("busy").touch()
time.sleep(100)
"""


def living_in_session(session):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _, _, its_session = path.read_text().rpartition(")")[2].split()[:4]
            if int(its_session) == session and state != "Z":
                found.append(int(path.parent.name))
    return found


def wait_until(condition, seconds):
    end = time.monotonic() + seconds
    while not condition() and time.monotonic() < end:
        time.sleep(0.05)


@pytest.mark.parametrize(
    "script",
    [WORKER_WITH_BUSY_MADX, pytest.param(PYAT_ON_ALL_CORES, marks=pytest.mark.long)],
    ids=["madx", "pyat"],
)
@pytest.mark.long
def test_no_process_outlives_a_killed_parent(script, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=tmp_path, start_new_session=True, stderr=subprocess.DEVNULL
    ) as parent:
        try:
            wait_until(lambda: (tmp_path / "busy").exists() or parent.poll() is not None, 120)
            assert len(living_in_session(parent.pid)) >= 4
            parent.kill()
            wait_until(lambda: not living_in_session(parent.pid), 20)
            assert living_in_session(parent.pid) == []
        finally:
            with suppress(ProcessLookupError):
                os.killpg(parent.pid, signal.SIGKILL)
