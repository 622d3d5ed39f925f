"""Bmad exports, judged by Tao, and by pyAT as the other side."""

import math
from dataclasses import replace

import numpy as np
import pytest
from in_engines import end_points, tao, tao_figures
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, lattice_optics, load_design, read_lattice
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.lattice.cutting import pieces_of
from mathieu_bridge.validation import check_lattice, validate
from support import LATTICES, cell_file, command, fodo, needs, steerable


@pytest.fixture
def with_tao():
    needs("bmad")


def test_tao_gives_the_figures_of_a_cell(with_tao, tmp_path):
    design = load_design(cell_file(tmp_path))
    report = validate(design, write_lattice(design, tmp_path / "demo.bmad").path)
    assert report.passed, report.problems
    assert report.columns == ("Bmad",)
    assert {"corrected_exact_x", "emittance", "envelope_emittance"} <= {row.key for row in report.rows}
    assert [path.name for path in sorted(tmp_path.glob("[!.]*"))] == ["demo.bmad", "demo.toml"]


@pytest.mark.long
@pytest.mark.parametrize("name", ["ring96", "magnets-288m"])
def test_tao_gives_the_figures_of_a_ring(name, with_tao, tmp_path):
    design = load_design(LATTICES / f"{name}.toml")
    assert validate(design, write_lattice(design, tmp_path / "ring.bmad").path).passed


@pytest.mark.long
def test_misaligned_magnets_act_as_in_madx(with_tao, tmp_path):
    shift = (2e-5, -3e-5, 4e-4, 2e-5, -3e-5, 1e-4)
    magnets = (
        Element("b", "bend", 1.0, 0.4, (0, 0.3), e1=0.1, tilt=0.3, misalignment=shift),
        Element("q", "quadrupole", 0.5, kn=(0, 1.2), tilt=0.1, hkick=1e-5, misalignment=shift),
        Element("s", "solenoid", 0.5, solenoid=0.8, misalignment=shift),
        Element("k", "multipole", kn=(0, 0.3), misalignment=shift),
    )
    line = Lattice(Line("ring", magnets), 3e9)
    expected = end_points(write_lattice(line, tmp_path / "line.madx").path, np.zeros(4))
    written = write_lattice(line, tmp_path / "line.bmad")
    assert end_points(written.path, np.zeros(4)) == approx(expected, abs=2e-8)
    for found, magnet in zip(read_lattice(written.path).line.elements[:1], magnets, strict=False):
        assert found.misalignment == approx(magnet.misalignment, abs=1e-12)


def test_apertures_stop_particles_in_tao(with_tao, tmp_path):
    pipe = Element("pipe", "drift", 1.0, aperture=(0.02, 0.01), rectangle=(-0.005, 0.03, -0.03, 0.03))
    path = write_lattice(Lattice(Line("ring", (pipe,)), 3e9), tmp_path / "pipe.bmad").path
    path.write_text(path.read_text().replace("closed", "open\nbeginning[beta_a] = 1\nbeginning[beta_b] = 1"))
    commands = []
    for x, y in ((0.019, 0), (0.015, 0.008), (-0.004, 0), (-0.006, 0)):
        commands += [f"set particle_start x = {x}", f"set particle_start y = {y}"]
        commands += ["pipe lat_list 1@0>>END|model orbit.state"]
    assert [int(state) == 1 for state in tao(path, *commands)] == [True, False, True, False]


@pytest.mark.long
def test_faces_with_fringe_fields_and_a_wiggler_have_our_optics(with_tao):
    def with_faces(e):
        return [replace(e, e1=0.15, e2=0.1, gap=0.05, fint1=0.6, fint2=0.4) if e.angle else e]

    ring = fodo(Element("w", "wiggler", 1.0, period=0.1, curvature=0.25))
    report = check_lattice(replace(ring, line=ring.line.rebuilt(with_faces)), ["bmad"])
    assert report.passed, [(row.key, row.sliced, row.engines) for row in report.rows if row.verdict != "pass"]


@pytest.mark.long
def test_taos_6d_damping_errs_as_computed_and_not_in_short_pieces(with_tao, tmp_path):
    from mathieu_bridge.validation.drivers.bmad_damping import partitions_in_tao

    def rectangular(e):
        return [replace(e, e1=e.angle / 2, e2=e.angle / 2) if e.angle else e]

    ring = steerable()
    ring = replace(ring, line=ring.line.rebuilt(rectangular))
    ours = lattice_optics(ring)
    path = write_lattice(ring, tmp_path / "whole.bmad").path
    whole = tao_figures(path, "set global rf_on = F")
    assert 1 - whole["I4_a"] / whole["I2"] == approx(ours.jx, abs=1e-4)
    assert abs(whole["J_damp_a"] - ours.jx) > 5e-3
    columns = "ele.ix_ele,ele.l,ele.g,ele.k1,ele.e1,ele.e2"
    texts = tao(path, f"pipe lat_list 1@0>>sbend::*|model {columns}", "pipe lat_list 1@0>>*|model ele.x.eta")
    bends, dispersion = (np.loadtxt(text.splitlines(), delimiter=";") for text in texts)
    assert partitions_in_tao(bends, dispersion, ours.i2)[0] == approx(whole["J_damp_a"], abs=3e-4)

    cut = replace(ring, line=ring.line.rebuilt(lambda e: pieces_of(e, [1 / 40] * 40) if e.angle else [e]))
    assert tao_figures(write_lattice(cut, tmp_path / "cut.bmad").path, "set global rf_on = F")[
        "J_damp_a"
    ] == approx(ours.jx, abs=5e-4)


@pytest.mark.long
def test_names_that_bmad_reserves(with_tao, tmp_path):
    names = ("end", "beginning", "use", "sbend", "lens", "pi", "q", "l", "twopi", "e_tot", "x" * 60, "a b$")
    row = tuple(Element(name, "drift", 1.0 + n) for n, name in enumerate(names))
    path = write_lattice(Lattice(Line("line", row), 3e9), tmp_path / "names.bmad").path
    assert float(tao(path, "pipe lat_list 1@0>>END|model ele.s")[0]) == approx(
        math.fsum(e.length for e in row)
    )


def test_writing_needs_no_tao(without_programs, tmp_path):
    converted = command("convert", LATTICES / "host.opa", tmp_path / "host.bmad").output
    run = command("run", cell_file(tmp_path), "-o", tmp_path, "--format", "bmad").output
    for output in (converted, run):
        assert "neither read back nor run" in output
        assert "micromamba install -c conda-forge bmad" in output
    assert (tmp_path / "host.bmad").exists()
    assert (tmp_path / "demo.bmad").exists()
    refused = command("optics", tmp_path / "host.bmad", status=2).output
    assert "is a Bmad file" in refused
    assert "conda-forge bmad" in refused
