"""A magnet has one peak field, however its file writes it and whichever command shows it."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, lattice_optics, load_design, read_lattice
from mathieu_bridge.design.limits import Limits, lattice_peaks
from mathieu_bridge.exporters import to_pyat
from mathieu_bridge.lattice.families import Knob
from mathieu_bridge.lattice.girders import supports_of
from mathieu_bridge.lattice.magnet_fields import field_profile, field_response
from mathieu_bridge.lattice.rows import boundaries
from mathieu_bridge.rings import Errors, compare_rings, magnet_list, magnet_sheets, retune
from mathieu_bridge.sextupoles.knobs import family_knobs
from mathieu_bridge.studies.seed_setup import setup_of
from support import LATTICES, fodo, madx, with_errors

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


def test_thin_bends_that_touch_are_divided_as_thick_ones_are(tmp_path):
    """Four bends of 2 m follow each other, and a thick quadrupole touches the first."""
    text = """beam, particle=electron, energy=3; q: quadrupole, l=0.3, k1=0.5; d: drift, l=1;
    b: sbend, l=2, angle=pi/16, e1=0.02, e2=0.02; ring: sequence, l=9.3;
    q, at=0.15; b, at=1.3; b, at=3.3; b, at=5.3; b, at=7.3; endsequence; use, sequence=ring;
    select, flag=makethin, class=sbend, slice=4;
    select, flag=makethin, class=quadrupole, slice=1, thick=true;
    makethin, sequence=ring, style=teapot; use, sequence=ring;"""
    (tmp_path / "thin.madx").write_text(text)
    row = read_lattice(tmp_path / "thin.madx", "ring").line.elements
    s = boundaries(row)
    assert [s[magnet.stop] for magnet in supports_of(row).magnets] == approx([2.3, 6.3, 8.3])


def test_xsuites_own_slices_make_whole_magnets(tmp_path):
    xtrack = pytest.importorskip("xtrack", reason='needs the extra: pip install ".[xsuite]"')
    elements = {
        "q": xtrack.Quadrupole(length=0.3, k1=1.2),
        "b": xtrack.Bend(length=1.5, angle=0.3, edge_entry_angle=0.1, edge_exit_angle=0.1),
        "d": xtrack.Drift(length=0.5),
    }
    line = xtrack.Line(elements=elements, element_names=["q", "d", "q", "d", "b", "d"] * 2)
    line.particle_ref = xtrack.Particles(mass0=xtrack.ELECTRON_MASS_EV, energy0=3e9)
    line.slice_thick_elements([xtrack.Strategy(xtrack.Teapot(4))])
    line.to_json(tmp_path / "thin.xsuite.json")
    ring = read_lattice(tmp_path / "thin.xsuite.json")
    found = [(each.family, each.number, each.length_m, each.gradient_t_per_m) for each in magnet_list(ring)]
    assert found == [("q", 4, approx(0.3), approx(1.2 * BRHO)), ("b", 2, approx(1.5), 0)]
    assert len(supports_of(ring.line.elements).magnets) == 6


@pytest.mark.parametrize(("sign", "k4"), [(1, 0.0), (-1, 0.0), (1, 2e7)])
def test_skew_and_higher_fields_count_alike_everywhere(sign, k4):
    magnet = Element("m", "quadrupole", 0.5, kn=(0, 2.0, 300.0, 0, k4), ks=(0, sign * 3.0, -sign * 400.0))
    lattice = Lattice(Line("row", (magnet, GAP)), 3e9)
    z = 0.01 * np.exp(1j * np.linspace(0, 2 * np.pi, 20001))
    by_and_bx = BRHO * ((2 + sign * 3j) * z + (300 - sign * 400j) / 2 * z**2 + k4 / 24 * z**4)
    radial = (by_and_bx.imag * z.real + by_and_bx.real * z.imag) / 0.01
    found = lattice_peaks(lattice, Limits())
    (listed,) = magnet_list(lattice)
    on_sheet = magnet_sheets(lattice).table.pole_field_t[0]
    assert [found.pole_field, listed.pole_field_t, on_sheet] == approx([np.abs(by_and_bx).max()] * 3)
    assert [found.pole_tip, listed.pole_tip_t] == approx([np.abs(radial).max()] * 2)
    assert [found.sextupole, listed.sextupole_per_m3] == approx([250, 250])


def test_the_peaks_of_some_elements_are_those_of_their_whole_magnets():
    other = Element("strong", "sextupole", 0.2, kn=(0, 0, 500.0))
    lattice = Lattice(Line("row", (GAP, HALF, KICK, HALF, GAP, other)), 3e9)
    assert lattice_peaks(lattice, Limits(), holding=[KICK]).sextupole == approx(6.0 / 2 / 0.3)


def test_a_knob_on_an_upside_down_sextupole_keeps_its_limit():
    sextupole = Element("s", "sextupole", 0.1, kn=(0, 0, 100.0), tilt=np.pi)
    ring = Lattice(Line("row", (GAP, HALF, sextupole)), 3e9)
    knobs, _ = family_knobs(ring, [Knob("s", "k2", [sextupole])], Limits(sextupole=60))
    furthest = knobs.limits.nearest(np.array([10.0]))
    assert knobs.applied_to(ring.line, furthest).elements[-1].normal(2) == approx(2 * 60, rel=1e-3)


def test_thin_sextupoles_side_by_side_are_drawn_no_stronger_than_their_peak():
    row = (replace(GAP, length=2.0), KICK, replace(GAP, length=0.1), KICK)
    assert field_profile(row)[1][:, 2].max() == approx(peaks(*row).sextupole)
