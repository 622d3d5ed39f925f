"""Every public function and class documents its parameters, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re
import shutil
import sys
from importlib import import_module

import pytest

from mathieu_bridge.design.field import FieldMap
from mathieu_bridge.design.limits import PeakFields
from mathieu_bridge.design.published import Entry
from mathieu_bridge.design.scans import B1Scan
from mathieu_bridge.fourier.solution import CellFunctions
from mathieu_bridge.physics.beam_parameters import Curves
from support import ROOT

PACKAGES = ("", ".design", ".rings", ".tracking", ".plots", ".exporters", ".validation")
# Public functions return these, although no `__all__` names them.
RESULTS = (B1Scan, CellFunctions, Curves, Entry, FieldMap, PeakFields)


def public_objects():
    """The public functions and classes, without the exceptions and warnings."""
    found = list(RESULTS)
    for suffix in PACKAGES:
        package = import_module(f"mathieu_bridge{suffix}")
        for name in package.__all__:
            value = getattr(package, name)
            is_exception = inspect.isclass(value) and issubclass(value, Exception)
            if callable(value) and not is_exception:
                found.append(value)
    return found


def methods_with_examples(classes):
    """Their public methods that have an example, inherited ones included, each once."""
    found = {}
    for owner in filter(inspect.isclass, classes):
        for name, method in inspect.getmembers(owner, inspect.isfunction):
            if not name.startswith("_") and ">>>" in (method.__doc__ or ""):
                found[method.__qualname__] = method
    return list(found.values())


def parameters_of(value):
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    else:
        names = inspect.signature(value).parameters
    return {name for name in names if name != "self" and not name.startswith("_")}


def documented_names(docstring):
    """The names that head an entry under Parameters or Attributes, such as `e1, e2 : float`."""
    _, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    names = set()
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title in ("Parameters", "Attributes"):
            for heading in re.findall(r"^\*{0,2}(\w[\w, ]*?)(?: :.*)?$", body, flags=re.MULTILINE):
                names.update(heading.split(", "))
    return names


PUBLIC = public_objects()
LONG = (
    *("plot_errors", "study_errors", "ErrorStudy", "scan_tunes", "TuneScan", "plot_tune_scan"),
    *("optimise_ring", "optimise_aperture", "separate_magnets", "write_upgrade", "paper_figures"),
    *("convert", "write_comparison", "Report", "Run", "plot_stability"),
)
each_public_object = pytest.mark.parametrize(
    "value",
    [
        pytest.param(
            value, id=value.__qualname__, marks=[pytest.mark.long] if value.__qualname__ in LONG else []
        )
        for value in PUBLIC + methods_with_examples(PUBLIC)
    ],
)


@each_public_object
def test_every_parameter_is_documented(value):
    assert parameters_of(value) - documented_names(inspect.getdoc(value) or "") == set()


@each_public_object
def test_the_example_runs(value, tmp_path, monkeypatch):
    docstring = inspect.cleandoc(value.__doc__ or "")
    assert "\nExamples\n--------\n" in docstring
    if value.__name__ == "to_xsuite":
        pytest.importorskip("xtrack", reason='needs the extra: pip install ".[xsuite]"')
    shutil.copytree(ROOT / "lattices", tmp_path / "lattices")
    monkeypatch.chdir(tmp_path)

    # As in doctest itself, an example sees the names of the module that defines it.
    names = dict(vars(sys.modules[value.__module__]))
    example = doctest.DocTestParser().get_doctest(docstring, names, value.__qualname__, None, 0)
    report = []
    result = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert result.attempted > 0
    assert result.failed == 0, "".join(report)
