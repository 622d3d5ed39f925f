"""The manual's examples, the wheel, and the rules of the layout."""

import ast
import importlib
import re
import shlex
import shutil
import subprocess
import sys
import zipfile

import pytest

from mathieu_bridge.cellfile.messages import _keys
from mathieu_bridge.cellfile.schema import CellFile
from mathieu_bridge.cli import main
from mathieu_bridge.design.published import as_markdown, published_numbers
from support import LATTICES, ROOT, command, madx

PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}
EXAMPLE = re.compile(r"^```(sh|python|toml|madx)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LAYERS = ("bridge", "exporters", "validation", "cli")


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if EXAMPLE.search(text)])
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(LATTICES, tmp_path / "lattices")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in EXAMPLE.findall(PAGES[page]):
        if language == "sh":
            for line in code.splitlines():
                program, *arguments = shlex.split(line)
                assert program == "mathieu-bridge"
                command(*arguments)
        elif language == "toml":
            (tmp_path / (re.search(r'name = "(\w+)"', code)[1] + ".toml")).write_text(code, encoding="utf-8")
        elif language == "madx":
            with madx(code) as engine:
                assert engine.table.summ.q2[0] == pytest.approx(4 * 0.35)
        else:
            exec(code, namespace)


def test_the_readme_shows_the_table_that_run_prints(sls2_run):
    printed = {line[:34].strip(): line[34:].split() for line in sls2_run[1].stdout.splitlines()}
    shown = [line for line in PAGES["README.md"].splitlines() if line.endswith(" pass")]
    assert len(shown) > 5
    for line in shown:
        ours, theirs = (
            [float(word) for word in words[:-3]] for words in (line[34:].split(), printed[line[:34].strip()])
        )
        # Digits far below the row's tolerance depend on the machine's rounding.
        assert ours == pytest.approx(theirs, rel=1e-7, abs=float(line.split()[-2]) / 100)


def test_the_manual_names_everything():
    assert [
        key for key in _keys(CellFile) if not re.search(rf"[`\[.]{key[-1]}[`\]]", PAGES["cell-file.md"])
    ] == []
    assert [name for name in main.commands if f"`{name}" not in PAGES["commands.md"]] == []
    assert [page for page in PAGES if page != "README.md" and f"docs/{page}" not in PAGES["README.md"]] == []
    for suffix in ("", ".design", ".exporters", ".validation"):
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


def test_imports_run_one_way():
    upward = []
    for level, folder in enumerate(LAYERS):
        for path in (ROOT / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("mathieu_bridge"):
                    parts = {
                        *node.module.split(".")[1:2],
                        *(alias.name for alias in node.names if node.module == "mathieu_bridge"),
                    }
                    upward += [(path.name, part) for part in parts & set(LAYERS[level + 1 :])]
    assert upward == []
