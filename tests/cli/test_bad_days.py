"""A full disk or a closed pipe gives one line and status 2, and leaves nothing half written."""

import os
import resource
import subprocess
import sys

import pytest

from support import CASES, LATTICES, SLS2

PROGRAM = [sys.executable, "-B", "-m", "mathieu_bridge.cli"]
RING = CASES / "at" / "list_attribute.json"


def run(*words, largest_file=None, **streams):
    def limit():
        if largest_file is not None:
            resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))

    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "preexec_fn": limit} | streams
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONUNBUFFERED"}
    return subprocess.run([*PROGRAM, *map(str, words)], text=True, env=environment, **options)


def check_one_line(done, cause):
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert done.stderr.startswith("error: ")
    assert cause in done.stderr


@pytest.mark.parametrize("words", ["--help", "run --help", "example", "stability --json"])
def test_output_that_cannot_be_written(words):
    with open("/dev/full", "w") as full:  # noqa: PTH123
        check_one_line(run(*words.split(), stdout=full), "output cannot be written: No space left")
    reading, writing = os.pipe()
    os.close(reading)
    check_one_line(run(*words.split(), stdout=writing), "output cannot be written: Broken pipe")
    os.close(writing)


def test_closed_output():
    check_one_line(run("example", preexec_fn=lambda: os.close(1)), "it is closed")


@pytest.mark.parametrize("words", ["--no-such-option", "map -o wrong.txt"])
def test_an_error_that_cannot_be_told_still_gives_its_status(words):
    with open("/dev/full", "w") as full:  # noqa: PTH123
        assert run(*words.split(), stderr=full).returncode == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["convert", RING, "a.madx"], "A temporary file cannot be written: File too large"),
        (["twiss", LATTICES / "host.opa", "-o", "a.tfs"], "temporary file cannot be written: File too large"),
        (["map", "--points", 5, "-o", "new/folder/a.npz"], "a.npz: cannot be written: File too large"),
    ],
)
def test_files_that_cannot_be_written(words, cause, tmp_path):
    check_one_line(run(*words, largest_file=1024, cwd=tmp_path), cause)
    assert list(tmp_path.iterdir()) == []


def test_a_file_that_madx_could_not_finish_is_not_taken_as_whole(tmp_path):
    """MAD-X says nothing when a write fails. Here it would run the first part of its own file."""
    script = tmp_path / "a.madx"
    script.write_text(
        """beam, particle=electron, energy=1.5; qf: quadrupole, l=0.3, k1=0.8;
        qd: quadrupole, l=0.3, k1=-0.8; d: drift, l=2; ring: line=(qf, d, qd, d); use, sequence=ring;
        assign, echo="made.madx"; n = 0; while (n < 2000) { print, text="qf, k1=0.7;    "; n = n + 1; }
        print, text="qf, k1=0.9;"; assign, echo=terminal; call, file="made.madx";"""
    )
    check_one_line(run("twiss", script, "-o", tmp_path / "a.csv", largest_file=16384), "File too large")


def test_no_room_for_the_copies_of_an_opa_file_is_no_failed_check(tmp_path):
    opa = LATTICES / "exported" / "sls2.opa"
    done = run("validate", SLS2, opa, largest_file=1024, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.endswith("File too large.\n")
