"""A magnet has one peak field, however its file writes it and whichever command shows it."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, lattice_optics, load_design, read_lattice
from mathieu_bridge.design.limits import Limits, lattice_peaks
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.imperfections.random_errors import with_errors
from mathieu_bridge.lattice.magnet_fields import field_profile, field_response
from mathieu_bridge.rings import Errors, compare_rings, magnet_sheets, retune
from mathieu_bridge.studies.seed_setup import setup_of
from support import LATTICES, fodo, madx

BRHO = 10.0069227  # of 3 GeV
GAP = Element("d", "drift", 0.4)
HALF = Element("q", "quadrupole", 0.15, kn=(0, 2.0))
KICK = Element("s", "multipole", kn=(0, 0, 6.0))
THICK = """
beam, particle=electron, energy=3;
qf: quadrupole, l=0.3, k1=1.5; qd: quadrupole, l=0.3, k1=-1.4;
sf: sextupole, l=0.1, k2=6; sd: sextupole, l=0.1, k2=-9;
b: sbend, l=1.2, angle=pi/8, e1=0.1, e2=0.1;
cell: sequence, l=7.4;
qf, at=0.15; sf, at=0.55; b, at=1.42; sd, at=2.3; qd, at=2.7; b, at=3.7;
endsequence;
ring: sequence, l=8*7.4;
cell, at=3.7; cell, at=11.1; cell, at=18.5; cell, at=25.9;
cell, at=33.3; cell, at=40.7; cell, at=48.1; cell, at=55.5;
endsequence;
seqedit, sequence=ring; flatten; endedit;
use, sequence=ring;
"""
MAKETHIN = "select, flag=makethin, slice=4; makethin, sequence=ring, style=teapot; use, sequence=ring;"


def peaks(*row):
    return lattice_peaks(Lattice(Line("row", row), 3e9), Limits())


@pytest.fixture(scope="module")
def thin_ring(tmp_path_factory):
    path = tmp_path_factory.mktemp("thin") / "thin.madx"
    path.write_text(THICK + MAKETHIN)
    return read_lattice(path, "ring")


def test_a_thin_sextupole_in_a_quadrupole_is_a_field_of_its_whole_length():
    assert peaks(GAP, HALF, KICK, HALF).sextupole == approx(6.0 / 2 / 0.3)
    assert peaks(GAP, HALF, KICK, GAP).sextupole == approx(6.0 / 2 / 0.15)


def test_a_sextupole_of_a_token_length_is_a_thin_one():
    token = Element("s", "sextupole", 1e-8, kn=(0, 0, 6e8))
    assert peaks(HALF, GAP, token, GAP).sextupole == approx(6.0 / 2 / 0.4)
    table = magnet_sheets(Lattice(Line("row", (HALF, GAP, token, GAP)), 3e9)).table
    assert table.thin.tolist() == [False, True]
    assert table.integrated_sextupole_t_per_m[1] == approx(3.0 * BRHO)


@pytest.mark.parametrize("name", ["host.opa", "achromat-288m.toml"])
def test_optics_and_sheets_show_the_same_peaks(name):
    lattice = load_design(LATTICES / name).lattice if name.endswith("toml") else read_lattice(LATTICES / name)
    found = lattice_peaks(lattice, Limits())
    table = magnet_sheets(lattice).table
    brho = BRHO * lattice.energy / 3e9
    assert table.sextupole_t_per_m2.abs().max() == approx(brho * found.sextupole)
    assert table.pole_field_t.max() == approx(found.pole_field, rel=1e-5)


def test_the_profile_has_a_magnet_across_the_start_on_both_ends():
    edges, fields = field_profile((HALF, GAP, HALF, KICK))
    assert edges == approx([0, 0.15, 0.55, 0.7])
    assert fields == approx(np.array([[0, 2, 10, 0], [0, 0, 0, 0], [0, 2, 10, 0]]))


def test_a_knob_sees_the_field_that_the_peaks_do():
    fields, by_strength = field_response((GAP, HALF, KICK, HALF), [KICK], {2: {KICK}, 3: set()})
    assert fields[:, 2] == approx(np.full(4, 10))
    assert by_strength[2] == approx(np.full((4, 1), 1 / 2 / 0.3))


def test_a_thin_ring_has_the_fields_and_the_room_of_its_thick_magnets(thin_ring):
    found = compare_rings([thin_ring, fodo()], force=True)
    thin = found.rings[0]
    fields = [thin.figures["peak_fields"][key] for key in ("dipole", "gradient", "sextupole")]
    assert fields == approx([BRHO * np.pi / 8 / 1.2, BRHO * 1.5, 4.5])
    assert thin.free_length == approx(8 * (7.4 - 2 * 1.2 - 2 * 0.3))
    assert "has thin lenses" in found.notes[0]


def test_a_thin_bend_excites_the_beam_as_the_magnet_that_it_stands_for():
    """pyAT gets that magnet, between negative drifts. The centres of the bends alone give 4 % less."""

    def thin(e):
        length = e.length / 2
        half = Element("half", "drift", length / 2)
        kick = Element(
            "b", "thin_bend", angle=e.angle / 2, kn=(0, e.normal(1) * length), radiation_length=length
        )
        return [half, kick, half] * 2

    thick = read_lattice(LATTICES / "host.opa")
    ring = replace(thick, line=thick.line.rebuilt(lambda e: thin(e) if e.angle else [e]))
    *_, i5 = to_pyat(ring.whole()).disable_6d(copy=True).get_radiation_integrals()
    assert lattice_optics(ring).i5 == approx(i5, rel=1e-3)


def test_retune_gives_the_slices_of_a_magnet_one_current_and_leaves_the_pole_faces(thin_ring):
    with madx(f"{THICK}{MAKETHIN} twiss;") as engine:
        tunes = engine.table.summ.q1[0] + 0.02, engine.table.summ.q2[0] - 0.03
    pairs = zip(thin_ring.line.elements, retune(thin_ring, tunes, force=True).ring.line.elements, strict=True)
    changed = {
        (new.name[:2], round(new.normal(1), 12)) for old, new in pairs if old.normal(1) != new.normal(1)
    }
    assert sorted(name for name, _ in changed) == ["qd", "qf"]


def test_retune_leaves_a_trim_alone_and_keeps_two_halves_equal():
    def split(e):
        if e.name != "qf":
            return [e]
        return [replace(e, name=name, length=0.15) for name in ("qfa", "qfb")]

    ring = fodo(Element("trim", "quadrupole", 0.1, kn=(0, 1e-3)), GAP)
    ring = replace(ring, line=ring.line.rebuilt(split))
    optics = lattice_optics(ring)
    with pytest.warns(UserWarning, match="moves with the tunes"):
        moved = retune(ring, (optics.tune_x + 0.02, optics.tune_y - 0.02)).ring
    k1 = {e.name: e.normal(1) for e in moved.line.elements}
    assert k1["qfa"] == k1["qfb"] != 1.8
    assert k1["trim"] == 1e-3


def test_the_slices_of_a_thin_magnet_share_their_errors(thin_ring):
    setup = setup_of(thin_ring, Errors(girder_offset=0), 10, smooth_cells=False)
    assert len(setup.supports.magnets) == 8 * 6
    built = with_errors(setup.lattice.line.elements, setup.supports, setup.errors, 1).elements
    for magnet, count in (("qf", 8), ("b", 16)):
        offsets = [e.misalignment.dx for e in built if e.name.startswith(f"{magnet}..") and e.misalignment]
        by_magnet = np.reshape(offsets, (count, 4))
        assert np.ptp(by_magnet, axis=1).max() < 1e-12
        assert len(set(by_magnet[:, 0])) == count
