"""The manual's examples, the wheel, and the rules of the layout."""

import importlib
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest

from mathieu_bridge import read_lattice
from mathieu_bridge.cellfile.messages import _keys, check
from mathieu_bridge.cellfile.schema import CellFile
from mathieu_bridge.cli import main
from mathieu_bridge.design.published import as_markdown, published_numbers
from mathieu_bridge.exporters import write_lattice
from support import LATTICES, ROOT, command, madx

PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}
EXAMPLE = re.compile(r"^```(sh|python|toml|madx)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LAYERS = ("bridge", "exporters", "validation", "cli")
PUBLIC_MODULES = ("", ".design", ".rings", ".tracking", ".plots", ".exporters", ".validation")


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if EXAMPLE.search(text)])
@pytest.mark.long
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(LATTICES, tmp_path / "lattices")
    monkeypatch.chdir(tmp_path)
    # The guide's real ring is not part of the project, so a small one stands in for it.
    write_lattice(read_lattice(LATTICES / "steered.opa", energy=2.7e9), "sls.madx")
    namespace = {}
    for language, code in EXAMPLE.findall(PAGES[page]):
        if language == "sh":
            for line in code.splitlines():
                program, *arguments = shlex.split(line)
                assert program == "mathieu-bridge"
                command(*arguments)
        elif language == "toml" and "[beam]" not in code:  # some tables of a file
            check(tomllib.loads((LATTICES / "tunnel-528m.toml").read_text("utf-8")) | tomllib.loads(code))
        elif language == "toml":
            (tmp_path / (re.search(r'name = "(\w+)"', code)[1] + ".toml")).write_text(code, encoding="utf-8")
        elif language == "madx":
            with madx(code) as engine:
                assert engine.table.summ.q2[0] == pytest.approx(0.35 * (1 if "match" in code else 4))
        else:
            exec(code, namespace)


def test_the_manual_shows_the_table_that_run_prints(sls2_run):
    def rows(text):
        found = re.findall(r"^(\S.*?)  +(.*) pass$", text, re.MULTILINE)
        return [(label, [float(word) for word in numbers.split()]) for label, numbers in found]

    shown, printed = rows(PAGES["validation.md"]), rows(sls2_run[1].stdout)
    assert len(shown) == 12
    for (label, ours), (printed_label, theirs) in zip(shown, printed, strict=True):
        # A corrected chromaticity is a small difference, whose last digits depend on the machine.
        rounding = 1e-7 if "chromaticity" in label else 0
        assert (label, ours) == (printed_label, pytest.approx(theirs, rel=1e-5, abs=rounding))


def test_the_manual_names_everything():
    assert [
        key for key in _keys(CellFile) if not re.search(rf"[`\[.]{key[-1]}[`\]]", PAGES["cell-file.md"])
    ] == []
    assert [name for name in main.commands if f"`{name}" not in PAGES["commands.md"]] == []
    assert [page for page in PAGES if page != "README.md" and f"docs/{page}" not in PAGES["README.md"]] == []
    for suffix in PUBLIC_MODULES:
        module = importlib.import_module(f"mathieu_bridge{suffix}")
        assert [
            name
            for name in module.__all__
            if not hasattr(module, name) or f"`{name}`" not in PAGES["python.md"]
        ] == []


def test_the_papers_page_is_current():
    assert [
        title
        for title, entries in published_numbers().items()
        if as_markdown(entries) not in PAGES["paper.md"]
    ] == []


@pytest.mark.long
def test_every_source_file_reaches_the_wheel(tmp_path):
    for name in LAYERS:
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    sources = {
        path.relative_to(tmp_path).as_posix() for name in LAYERS for path in (tmp_path / name).rglob("*.*")
    }
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"],
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info" not in name}
    assert packed == {f"mathieu_bridge/{name.removeprefix('bridge/')}" for name in sources}
