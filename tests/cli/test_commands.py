import json
import os
import re
import select
import shutil
import signal
import subprocess
import sys
import time
from html.parser import HTMLParser

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import __version__, load_design
from mathieu_bridge.cli import main
from mathieu_bridge.design import magnetic_field
from support import LATTICES, SLS2, cell_file, command, madx

PROGRAM = [sys.executable, "-m", "mathieu_bridge.cli"]
KEYS = """length tune_x tune_y natural_chromaticity_x natural_chromaticity_y chromaticity_x
chromaticity_y momentum_compaction i1 i2 i3 i4 i5 jx emittance energy_spread energy_loss
damping_time_x damping_time_y damping_time_s"""


def test_run_writes_its_files_and_the_table(sls2_run):
    folder, result = sls2_run
    assert sorted(path.name for path in folder.glob("[!.]*")) == [
        f"sls2.{end}" for end in ("json", "madx", "opa", "report.html", "report.json")
    ]
    assert re.search(r"quantity +analytic +MAD-X +pyAT .*verdict", result.stdout)
    assert "Peak fields: dipole 1.039 T" in result.stdout


def test_optics_of_a_cell_and_of_its_files(sls2_run):
    cell = json.loads(command("optics", SLS2, "--json").stdout)
    assert {"b", "k", "m", "F", "G"} <= set(cell)
    for suffix in ("madx", "json", "opa"):
        sliced = json.loads(command("optics", sls2_run[0] / f"sls2.{suffix}", "--json").stdout)
        for key in KEYS.split():
            assert sliced[key] == approx(cell[key], rel=1e-3, abs=1e-5 * key.startswith("chromaticity"))


def test_the_reports_madx_commands_replay(sls2_run, tmp_path):
    folder = shutil.copytree(sls2_run[0], tmp_path / "copy")
    report = json.loads((folder / "sls2.report.json").read_text())
    emittance = next(row for row in report["rows"] if row["key"] == "envelope_emittance")["engines"]["MAD-X"]
    with madx(f'chdir, dir="{folder.as_posix()}";') as engine:
        engine.input("\n".join(report["engines"]["MAD-X"]["commands"]))
        assert engine.table.emitsumm.ex[0] == approx(emittance, rel=1e-9, abs=0)


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such file names")
@pytest.mark.long
def test_awkward_paths_stay_text_on_an_ascii_console(tmp_path):
    folder = tmp_path / 'it\'s "é" $x; y'
    folder.mkdir()
    cell = cell_file(folder).rename(folder / "<script>[bold]é.toml")
    environment = os.environ | {"PYTHONIOENCODING": "ascii", "TMPDIR": str(folder)}
    done = subprocess.run(
        [*PROGRAM, "run", cell, "-o", folder / "out"], capture_output=True, env=environment, check=False
    )
    assert done.returncode == 0, done.stderr
    page = (folder / "out" / "demo.report.html").read_text(encoding="utf-8")
    tags = Tags(page).tags
    assert "&lt;script&gt;[bold]é.toml" in page
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert [attributes["src"][:10] for tag, attributes in tags if tag == "img"] == ["data:image"] * 2
    assert page.index("PASS") < page.index("<table")


def test_greek_is_spelt_out_where_the_console_lacks_it(tmp_path):
    (tmp_path / "a.opa").write_text("energy = 1; d : drift, l = 1; r : d;")
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(
        [*PROGRAM, "optics", tmp_path / "a.opa"], capture_output=True, env=environment, check=False
    )
    assert (done.returncode, b"cos mu = 1" in done.stderr) == (2, True)


@pytest.mark.skipif(os.name == "nt", reason="needs the program false")
def test_a_process_for_madx_that_dies_at_once_is_an_error(monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    assert "ended as it started" in command("optics", LATTICES / "exported/sls2.madx", status=2).stderr


@pytest.mark.skipif(os.name == "nt", reason="needs a pseudo-terminal")
@pytest.mark.long
def test_progress_shows_on_a_terminal_and_ctrl_c_stops_cleanly(tmp_path):
    import pty

    scratch, (ours, theirs) = tmp_path / "scratch", pty.openpty()
    scratch.mkdir()
    child = subprocess.Popen(
        [*PROGRAM, "run", LATTICES / "ring96.toml", "-o", tmp_path / "out", "--format", "madx"],
        stderr=theirs,
        env=os.environ | {"TMPDIR": str(scratch), "TERM": "xterm"},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(theirs)

    def read_until(words):
        seen = b""
        while words not in seen:
            assert select.select([ours], [], [], 120)[0], f"it hangs after {seen[-300:]}"
            seen += os.read(ours, 4096)
        return seen

    try:
        seen = read_until(b"MAD-X: ")
        os.killpg(child.pid, signal.SIGINT)
        seen += read_until(b"Interrupted")
        assert child.wait(120) == 130
    finally:
        child.kill()
    assert b"Traceback" not in seen
    assert [path.name for path in tmp_path.rglob("*")] == ["scratch"]
    time.sleep(0.1)
    with pytest.raises(ProcessLookupError):
        os.killpg(child.pid, 0)


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], "numpy pydantic rich"),
        (["map", "-o", "m.npz", "--points", "3"], "scipy pydantic matplotlib"),
        (["export", SLS2, "-o", ".", "--format", "madx", "--format", "opa"], "at cpymad scipy"),
    ],
)
def test_commands_import_only_what_they_need(arguments, unwanted, tmp_path):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *PROGRAM[1:], *arguments],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in loaded
    assert not loaded & set(unwanted.split())


def test_a_missing_engine_is_bad_input_with_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "xtrack", None)
    assert (
        "pip install" in command("run", SLS2, "-o", tmp_path / "out", "--engine", "xsuite", status=2).stderr
    )
    assert not (tmp_path / "out").exists()


def test_help_and_version():
    assert __version__ in command("--version").stdout
    for name in main.commands:
        assert f" {name} " in command(name, "--help").stdout


def test_the_example_runs_and_never_overwrites(tmp_path):
    command("example", "-o", tmp_path / "mine.toml")
    assert "PASS" in command("validate", tmp_path / "mine.toml").stdout
    assert "exists" in command("example", "-o", tmp_path / "mine.toml", status=2).stderr


@pytest.mark.long
def test_map(tmp_path):
    command("map", "-o", tmp_path / "m.npz", "--points", 9, "--plot", tmp_path / "m.svg")
    names = {"k0", "k1", "chromaticity_x", "chromaticity_y"} | {
        a + b for a in ("F", "G", "G2") for b in ("", "_b1", "_jx", "_i1")
    }
    with np.load(tmp_path / "m.npz") as maps:
        assert {maps[name].shape for name in names} == {(9, 9)}
        assert (maps["k0"][6, 8], maps["format"]) == (approx(0.048012556785), 1)
    assert "999" in command("map", "-o", tmp_path / "m.npz", "--points", 10**6, status=2).stderr


@pytest.mark.long
def test_design_commands(tmp_path):
    def data(*arguments):
        plot = tmp_path / f"{arguments[0]}.png"
        found = json.loads(command(*arguments, "--json", "--plot", plot).stdout)
        assert plot.stat().st_size > 10_000
        assert len(command(*arguments).stdout.splitlines()) > 2
        return found

    assert data("stability")["k0"][5][0] == approx(1)
    assert data("scan", "--tunes", 0.45, 0.35, "--b1", -1.11, 0, "--points", 2)["F"] == [
        approx(0.6616648),
        None,
    ]
    assert data("limits", LATTICES / "table1.toml")["allowed"] == {"sextupole": approx(1.592, abs=5e-4)}
    converged = data("converge", SLS2, "--slices", 3, "--slices", 128)
    assert [error["tune"] for error in converged["compensated"]] == [None, approx(3.5e-7, rel=0.02)]
    steps = {step["steps"]: step for step in converged["pyat_steps"]}
    assert (steps[4]["in_file"], steps[4]["tune_error"] < 1e-9 < 1e-7 < steps[1]["tune_error"]) == (
        True,
        True,
    )


def test_field_maps(tmp_path):
    for name in ("f.csv", "f.npz"):
        assert (
            "Fringe factor"
            in command(
                "field", SLS2, "-o", tmp_path / name, "--points", 3, 5, "--plot", tmp_path / "f.pdf"
            ).stdout
        )
    table = np.loadtxt(tmp_path / "f.csv", delimiter=",", skiprows=1).T
    assert table[3:] == approx(np.array(magnetic_field(load_design(SLS2).cell, *table[:3])))
    with np.load(tmp_path / "f.npz") as arrays:
        assert arrays["by"].ravel() == approx(table[4])


def test_optimise_writes_a_cell_file(tmp_path):
    command(
        "optimise",
        LATTICES / "sls2_limit.toml",
        "-o",
        tmp_path / "best.toml",
        "--harmonics",
        1,
        "--sextupole-order",
        2,
    )
    assert load_design(tmp_path / "best.toml").optics.emittance == approx(24.5e-12, rel=0.01, abs=0)


@pytest.mark.long
def test_paper(tmp_path):
    command("paper", "-o", tmp_path)
    assert len(list(tmp_path.glob("figure-*.png"))) == 16
    assert "| F | 0.6617 | 0.661665 |" in (tmp_path / "tables.md").read_text(encoding="utf-8")
