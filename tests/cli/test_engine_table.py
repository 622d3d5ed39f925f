"""An engine is one driver module and one line of the table, and MAD-X has one start."""

import shutil
import subprocess
import sys

import pytest
from cpymad.madx import Madx

from mathieu_bridge import EngineError
from mathieu_bridge.codes.madx.process import started_madx
from mathieu_bridge.exporters import to_madx
from support import LATTICES, SLS2, fodo

# A third engine for MAD-X's files and a first one for OPA's. Real engines do their work.
SECOND = "from .madx import DRIVER\n"
FOR_OPA = """from contextlib import nullcontext
from dataclasses import replace
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.codes.reading import read_file
from . import pyat
def as_written(file, found, six_d):
    pyat.measure_ring(to_pyat(read_file(file)), found, six_d)
def session(job):
    return nullcontext(pyat.PyatSession(to_pyat(read_file(job.file)), job))
DRIVER = replace(pyat.DRIVER, open=session, as_written=as_written)
"""
PROGRAM = """import sys
from mathieu_bridge.codes.table import ENGINES, Engine
from mathieu_bridge.validation import drivers
drivers.__path__.append(".")
ENGINES["new"] = Engine("new", "Newcomer", (sys.argv[1],), on_request=True)
from mathieu_bridge.cli import main
main(sys.argv[2:])
"""


@pytest.mark.parametrize(
    ("driver", "format_key", "words"),
    [
        (SECOND, "madx", ["validate", SLS2, LATTICES / "exported/sls2.madx", "--engine", "new"]),
        (FOR_OPA, "opa", ["convert", LATTICES / "exported/sls2.json", "a.opa"]),
    ],
    ids=["on request", "a format's own"],
)
@pytest.mark.long
def test_a_driver_and_a_line_make_an_engine(driver, format_key, words, tmp_path):
    (tmp_path / "new.py").write_text(driver)
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, format_key, *words, "--all"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Newcomer" in done.stdout
    assert "OPA itself did not run" not in done.stdout


def test_to_madx_gives_a_madx_that_ends_with_its_block_or_with_quit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with to_madx(fodo()) as first:
        assert type(first) is Madx
        first.twiss(file="here.tfs")
    second = to_madx(fodo())
    second.quit()
    assert (tmp_path / "here.tfs").exists()
    for engine in (first, second):
        assert not engine
        assert engine._process.returncode is not None


def test_a_live_madx_that_dies_is_an_error(monkeypatch):
    with pytest.raises(EngineError, match="did not take"):
        started_madx("q: no_such_class, l=1;")
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    with pytest.raises(EngineError, match="ended as it started"):
        to_madx(fodo())
