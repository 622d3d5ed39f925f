"""Imports run one way, and are relative within each top-level folder."""

import ast
import re
from functools import cache
from importlib.util import resolve_name

from support import ROOT

FOLDERS = ("bridge", "exporters", "validation", "cli")
# Each part may import only those before it.
ORDER = [
    "_version",
    "support",
    "physics",
    "labels",  # reports/labels.py, which plots and the rows of a validation use too
    "fourier",
    "lattice",
    "optics",
    "codes",
    "tracking",
    "optimisation",
    "matching",
    "exporters",
    "design",
    "imperfections",
    "studies",
    "plans",
    "achromats",
    "rings",
    "sextupoles",
    "retuning",
    "handover",
    "upgrades",
    "comparison",
    "machines",
    "cellfile",
    "plots",
    "validation",
    "reports",
    "jobs",
    "cli",
]


@cache
def imports():
    return list(each_import())


def each_import():
    """(file, its part of the package, the part that it imports, whether that import is relative)."""
    for folder in FOLDERS:
        for path in (ROOT / folder).rglob("*.py"):
            if "lazy_names(__name__)" in path.read_text(encoding="utf-8"):  # it only lists public names
                continue
            parts = [part for part in path.relative_to(ROOT).parent.parts if part != "bridge"]
            package = ".".join(["mathieu_bridge", *parts])
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom):
                    module = resolve_name("." * node.level + (node.module or ""), package).split(".")
                    if parts and module[0] == "mathieu_bridge" and len(module) > 1:
                        own = "labels" if path.stem == "labels" else parts[0]
                        used = "labels" if module[1:] == ["reports", "labels"] else module[1]
                        yield str(path.relative_to(ROOT)), own, used, node.level > 0


def folder_of(part):
    return part if part in FOLDERS else "bridge"


def test_imports_run_one_way():
    upward = [(path, used) for path, own, used, _ in imports() if ORDER.index(used) > ORDER.index(own)]
    assert upward == []


def test_only_the_command_line_names_an_option():
    """Docstrings may point to a command, and `inspect` lists the option that selects each part."""
    named = []
    for path in (path for folder in FOLDERS[:-1] for path in (ROOT / folder).rglob("*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
        texts = [
            str(node.value) for node in nodes if isinstance(node, ast.Constant) and node not in docstrings
        ]
        named += [text for text in texts if re.search(r"(?<![\w-])--[a-z]", text)]
    assert set(named) <= {"--unit-cell "}


def test_exporters_import_no_reader():
    texts = {path.name: path.read_text(encoding="utf-8") for path in ROOT.glob("exporters/*.py")}
    assert [name for name, text in texts.items() if re.search(r"codes[\w.]*\.read\w+ import", text)] == []


def test_the_solvers_know_no_physics():
    assert {used for _, own, used, _ in imports() if own == "optimisation"} <= {"optimisation", "support"}


def test_imports_are_relative_within_a_folder_and_only_there():
    found = list(imports())
    wrong = [path for path, own, used, relative in found if relative != (folder_of(own) == folder_of(used))]
    assert (len(found) > 300, wrong) == (True, [])


def test_bridge_has_no_loose_modules():
    assert sorted(path.name for path in (ROOT / "bridge").glob("*.py")) == ["__init__.py", "_version.py"]
