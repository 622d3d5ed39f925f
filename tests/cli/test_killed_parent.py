"""Child processes end when their parent is killed."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from support import needs

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it finds the processes in /proc")

WORKER_WITH_BUSY_MADX = """
from mathieu_bridge.support.workers import executor

def job():
    from mathieu_bridge.codes.madx.process import started_madx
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
with pyat_tracking.pyat_on_all_cores(Lattice(Line("one", (Element("d", "drift", 1.0),)), 1e9)) as pyat:
    pyat.run(numpy.zeros((6, 2)), 1)
    pathlib.Path("busy").touch()
    time.sleep(100)
"""
BUSY_SCRIPT = """
import pathlib
from mathieu_bridge import read_lattice

pathlib.Path("a.madx").write_text('system, "touch busy; sleep 100";')
read_lattice("a.madx", run_programs=True)
"""
# Each waits for ever on a pipe that nobody writes to.
BUSY_PROGRAM = """
import pathlib, threading
from mathieu_bridge.codes.program import run_program

pathlib.Path("none.rpn").touch()
ends = []
threading.Thread(target=lambda: (ends.append(open("pipe", "w")), pathlib.Path("busy").touch())).start()
run_program({!r}, {!r}, pathlib.Path.cwd(), dict(RPN_DEFNS="none.rpn"))
"""


def living(mark):
    """The processes that have inherited this mark in their environment."""
    found = []
    for path in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            if f"TEST_MARK={mark}\0".encode() in path.read_bytes():
                found.append(int(path.parent.name))
    return found


def wait_until(condition, seconds):
    end = time.monotonic() + seconds
    while not condition() and time.monotonic() < end:
        time.sleep(0.05)


@pytest.mark.parametrize(
    ("script", "engine", "least"),
    [
        (WORKER_WITH_BUSY_MADX, "madx", 4),
        (PYAT_ON_ALL_CORES, "pyat", 4),
        (BUSY_SCRIPT, "madx", 3),
        (BUSY_PROGRAM.format("bmad", ["-noplot", "-init", "pipe"]), "bmad", 3),
        (BUSY_PROGRAM.format("elegant", ["pipe"]), "elegant", 3),
    ],
    ids=["madx", "pyat", "a script's program", "tao", "elegant"],
)
@pytest.mark.long
def test_no_process_outlives_a_killed_parent(script, engine, least, tmp_path):
    needs(engine)
    os.mkfifo(tmp_path / "pipe")
    environment = {**os.environ, "TEST_MARK": str(tmp_path), "TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, stderr=subprocess.DEVNULL
    ) as parent:
        try:
            wait_until(lambda: (tmp_path / "busy").exists() or parent.poll() is not None, 120)
            assert len(living(tmp_path)) >= least
            with (tmp_path / "pipe").open("r+b", buffering=0):  # or the pipe would end with the parent
                parent.kill()
                wait_until(lambda: not living(tmp_path), 20)
                assert living(tmp_path) == []
        finally:
            for process in living(tmp_path):
                with suppress(ProcessLookupError):
                    os.kill(process, signal.SIGKILL)


def test_ctrl_c_during_the_first_imports_gives_a_message():
    script = """
from signal import SIGINT, raise_signal
from sys import addaudithook
addaudithook(lambda event, of: event == "import" and of[0] == "click" and raise_signal(SIGINT))
from mathieu_bridge.cli import main
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "Interrupted.\n")
