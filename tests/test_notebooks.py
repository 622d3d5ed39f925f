"""The package as a notebook uses it: live engines, tables, plots and help."""

import importlib
import pydoc
import shutil
import subprocess
import sys
from dataclasses import replace

import nbformat
import numpy as np
import pandas as pd
import pytest
import tfs
from matplotlib.figure import Figure
from nbclient import NotebookClient
from pytest import approx

from mathieu_bridge import Element, InputError, lattice_optics, load_design, plots, read_lattice, twiss
from mathieu_bridge.exporters import export, to_madx, to_pyat, to_xsuite, write_lattice
from mathieu_bridge.optics.periodicity import periodicity
from support import LATTICES, ROOT, SLS2, command, fodo, madx

HOST = LATTICES / "host.opa"


@pytest.mark.long
def test_the_example_notebook_runs(tmp_path):
    notebook = nbformat.read(shutil.copy(ROOT / "docs" / "cell_to_ring.ipynb", tmp_path), as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    kinds = [kind for output in outputs for kind in output.get("data", ())]
    assert kinds.count("text/html") >= 4
    assert kinds.count("image/png") >= 3
    assert [path.name for path in tmp_path.iterdir()] == ["cell_to_ring.ipynb"]


def test_live_engines_hold_the_design():
    design = load_design(SLS2)
    tunes = approx((design.optics.tune_x, design.optics.tune_y), abs=1e-6)
    ring = to_pyat(design)
    assert tuple(ring.get_tune()) == tunes
    assert len(set(map(id, ring))) == len(ring)
    with to_madx(design) as engine:
        summary = engine.twiss().summary
        assert ((summary.q1, summary.q2), summary.energy) == (tunes, 2.4)
    pytest.importorskip("xtrack", reason='needs the extra: pip install ".[xsuite]"')
    found = to_xsuite(design).twiss4d()
    assert (found.qx, found.qy) == tunes


def test_what_is_no_lattice_is_named(tmp_path):
    with pytest.raises(InputError, match="not a Cell"):
        export(load_design(SLS2).cell, tmp_path)


def test_the_twiss_table_is_that_of_madx():
    lattice = read_lattice(HOST)
    ours = twiss(lattice)
    with to_madx(lattice) as engine:
        theirs = engine.twiss().dframe()
    theirs = theirs[~theirs.name.str.contains("$", regex=False)]
    assert list(ours.KEYWORD) == [word.upper() for word in theirs.keyword]
    for column in (
        "S",
        "L",
        "BETX",
        "ALFX",
        "MUX",
        "BETY",
        "ALFY",
        "MUY",
        "DX",
        "DPX",
        "ANGLE",
        "K1L",
        "K2L",
    ):
        assert ours[column].to_numpy() == approx(theirs[column.lower()].to_numpy(), abs=1e-6), column


def test_twiss_files_are_read_by_madx_and_pandas(tmp_path):
    for name in ("t.tfs", "t.csv"):
        command("twiss", HOST, "-o", tmp_path / name)
    expected = twiss(read_lattice(HOST)).BETX.to_numpy()
    with madx(f'readtable, file="{(tmp_path / "t.tfs").as_posix()}", table=ours;') as engine:
        assert engine.table.ours.betx == approx(expected, rel=1e-14)
    assert pd.read_csv(tmp_path / "t.csv").BETX.to_numpy() == approx(expected, rel=1e-14)
    assert ".tfs or .csv" in command("twiss", HOST, "-o", tmp_path / "t.txt", status=2).stderr


def test_names_stay_text_in_twiss_files(tmp_path):
    ring = to_pyat(fodo(Element("x", "marker")))
    ring[0].FamName = '=cmd("a b")'
    ring.save(tmp_path / "a.json")
    for name in ("t.tfs", "t.csv"):
        command("twiss", tmp_path / "a.json", "-o", tmp_path / name)
    assert tfs.read(tmp_path / "t.tfs").NAME[0] == "=cmd(_a_b_)"
    assert pd.read_csv(tmp_path / "t.csv").NAME[0] == '\'=cmd("a b")'


def test_a_flat_ring_is_drawn_over_one_period(tmp_path):
    path = write_lattice(read_lattice(HOST), tmp_path / "host.madx").path
    flat = read_lattice(path)
    assert (flat.periods, periodicity(flat)) == (1, 8)
    axis = plots.plot_optics(flat).axes[0]
    assert axis.get_xlim() == approx((0, flat.length / 8))
    assert len(axis.child_axes[0].collections) == 3


def test_plots_draw_into_the_given_axes():
    design, figure = load_design(SLS2), Figure()
    left, right = figure.subplots(1, 2)
    assert plots.plot_optics(design, ax=left) is figure
    assert plots.plot_fields(design, ax=right) is figure
    assert left.lines[0].get_ydata()[0] == approx(lattice_optics(design).curves.beta_x[0])
    assert np.max(right.lines[0].get_ydata()) == approx(1.039, abs=1e-3)
    with pytest.raises(InputError, match="3 panels"):
        plots.plot_fields(design, ax=[left, right])


def test_a_ring_says_so_and_shows_its_optics():
    design = load_design(LATTICES / "ring96.toml")
    shown = design._repr_html_()
    assert "a ring of 96 equal cells" in shown
    assert "<td>0.4512</td><td>43.3152</td>" in shown
    assert "Ring(cells=96" in repr(design)
    assert "&lt;b&gt;" in replace(fodo(), line=replace(fodo().line, name="<b>"))._repr_html_()


@pytest.mark.parametrize("suffix", ["", ".design", ".rings", ".plots", ".validation"])
def test_dir_and_help_show_the_lazy_names(suffix):
    module = importlib.import_module(f"mathieu_bridge{suffix}")
    code = f"import {module.__name__} as m; assert set(m.__all__) <= set(dir(m))"
    subprocess.run([sys.executable, "-c", code], check=True)
    text = pydoc.render_doc(module, renderer=pydoc.plaintext)
    assert [name for name in module.__all__ if not name.startswith("_") and f"{name}(" not in text] == []
