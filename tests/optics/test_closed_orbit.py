"""Our optics about the closed orbit, against PTC, MAD-X and pyAT."""

from dataclasses import replace

import at
import numpy as np
import pytest
import tfs
from pytest import approx

from mathieu_bridge import Element, InputError, Line, UnstableError, lattice_optics, read_lattice, twiss
from mathieu_bridge.exporters import to_madx, write_lattice
from support import CASES, command, converged_pyat, fodo, steerable

PTC = """ptc_create_universe; ptc_create_layout, model=1, method=6, nst=20, exact=true, time=false; ptc_align;
ptc_twiss, closed_orbit, icase=5, no=2;"""


def with_errors(ring, size, seed=1):
    """Each magnet misaligned in all six ways, each corrector on, and no RF."""
    random = np.random.default_rng(seed)

    def spoilt(e):
        if e.kind == "corrector":
            return replace(e, hkick=size * random.normal(), vkick=size * random.normal(), origin=None)
        if e.kn:
            return replace(e, misalignment=tuple(size * random.normal(size=6)), origin=None)
        return e

    row = tuple(spoilt(e) for e in ring.line.elements if e.kind != "cavity")
    return replace(ring, line=Line("ring", row))


def test_the_exact_hamiltonian_is_ptcs():
    ring = with_errors(read_lattice(CASES / "madx/seeds_rbends.madx"), 2e-4)
    ours, design = lattice_optics(ring), lattice_optics(ring.on_design_orbit())
    with to_madx(ring) as engine:
        engine.input(PTC)
        found = engine.table.ptc_twiss_summary[0]
        orbit = [engine.table.ptc_twiss[key][0] for key in ("x", "px", "y", "py")]
    assert abs(ours.tune_x - design.tune_x) > 1e-4
    assert (ours.tune_x % 1, ours.tune_y % 1) == approx((found.q1, found.q2), abs=3e-6)
    assert abs(design.chromaticity_x - found.dq1) > 1e-4
    assert ours.chromaticity_x == approx(found.dq1, abs=2e-5)
    assert abs(design.momentum_compaction - found.alpha_c) > 2e-6
    assert ours.momentum_compaction == approx(found.alpha_c, abs=2e-7)
    assert twiss(ring)[["X", "PX", "Y", "PY"]].iloc[-1].tolist() == approx(orbit, abs=1e-8)


def test_the_expanded_hamiltonian_is_pyats_with_the_radiation_on_that_orbit():
    ring = replace(with_errors(steerable(), 3e-4), hamiltonian="expanded")
    ours, design = lattice_optics(ring), lattice_optics(ring.on_design_orbit())
    theirs = converged_pyat(ring)
    _, found, along = theirs.get_optics(at.All, get_chrom=True)
    assert ours.coupled
    assert abs(ours.tune_x - design.tune_x) > 1e-4
    assert (ours.tune_x % 1, ours.tune_y % 1) == approx(found.tune, abs=2e-6)
    assert ours.corrected("expanded") == approx(found.chromaticity, abs=2e-3)
    # pyAT's changes of frame are linear, so they miss the square of the errors.
    assert twiss(ring).Y.to_numpy() == approx(along.closed_orbit[1:, 2], abs=3e-4**2)
    # At a low energy and voltage, the energy's sawtooth and the synchrotron motion add nothing.
    cavity = Element("rf", "cavity", voltage=500.0, harmonic=60, phase=np.pi)
    ring = replace(ring, energy=2e8, line=Line("ring", (*ring.line.elements, cavity)))
    ours = lattice_optics(ring)
    with_rf = converged_pyat(ring)
    with_rf.enable_6d()
    with_rf.set_rf_frequency(dp=0.0)
    emittances = with_rf.ohmi_envelope()[1].mode_emittances
    assert (ours.emittance, ours.emittance_y) == approx(tuple(emittances[:2]), rel=0.01)


def test_a_displaced_quadrupole_bends_and_radiates():
    offset = 2e-3
    quadrupole = Element("q", "quadrupole", 0.05, kn=(0, 2.0), misalignment=(offset, 0, 0, 0, 0, 0))
    ring = replace(fodo(quadrupole), hamiltonian="expanded")
    theirs = converged_pyat(ring)
    added = theirs.get_radiation_integrals()[1] - lattice_optics(ring.on_design_orbit()).i2
    assert lattice_optics(ring).i2 - lattice_optics(ring.on_design_orbit()).i2 == approx(added, rel=0.02)


def test_a_bends_field_error_focuses_as_in_madx(tmp_path):
    text = (CASES / "madx/seeds_rbends.madx").read_text().replace("e1=pi/12", "k0=1.001*pi/6/1.1, e1=pi/12")
    (tmp_path / "a.madx").write_text(text)
    ring = read_lattice(tmp_path / "a.madx")
    assert not [loss for loss in ring.losses if loss.effect != "note"]
    rewritten = replace(ring, line=ring.line.rebuilt(lambda e: [replace(e, origin=None)]))
    with to_madx(rewritten) as engine:
        engine.input("rf, volt=0;")
        table = engine.twiss()
        tunes = table.mux[-1], table.muy[-1]
    ours = lattice_optics(ring)
    as_a_kick = lattice_optics(replace(ring, hamiltonian="expanded"))
    assert (ours.tune_x, ours.tune_y) == approx(tunes, abs=5e-6)
    assert abs(as_a_kick.tune_y - tunes[1]) > 5e-4


def test_twiss_off_momentum_is_that_of_madx(tmp_path):
    ring = with_errors(steerable(), 5e-5)
    write_lattice(ring, tmp_path / "a.madx")
    command("twiss", tmp_path / "a.madx", "--delta", 0.002, "-o", tmp_path / "a.tfs")
    ours = tfs.read(tmp_path / "a.tfs")
    with to_madx(ring) as engine:
        theirs = engine.twiss(deltap="0.002")
        for key in ("x", "px", "y", "py", "betx", "bety", "alfx", "dx"):
            assert ours[key.upper()].iloc[-1] == approx(theirs[key][-1], rel=5e-4, abs=2e-7), key
        assert approx((theirs.mux[-1], theirs.muy[-1]), abs=2e-5) == (ours.Q1, ours.Q2)
    assert ours.DELTAP == 0.002


def test_without_a_closed_orbit_there_are_no_optics():
    ring = replace(
        steerable(), line=Line("ring", (Element("k", "corrector", hkick=-0.2), *steerable().line.items))
    )
    with pytest.raises(UnstableError, match="no closed orbit"):
        lattice_optics(ring)
    with pytest.raises(InputError, match="as a fraction"):
        twiss(steerable(), delta=1)


def test_thin_pole_faces_damp_as_the_thick_magnets_do():
    thin, thick = (
        lattice_optics(read_lattice(CASES / f"madx/{name}.madx")) for name in ("thin_faces", "thick_rbends")
    )
    assert (thick.jx, thick.emittance) == approx((1.0548, 1.762e-6), rel=2e-4)
    assert (thin.jx, thin.emittance) == approx((thick.jx, thick.emittance), rel=1e-3)


def test_a_closed_bump_has_its_orbit_inside_and_none_in_a_shifted_magnets_frame():
    """The ring closes from the axis at once, so the search has no second round."""
    space = Element("s", "drift", 0.1)
    first, middle, last = (Element("c", "corrector", hkick=kick) for kick in (1e-4, -2e-4, 1e-4))
    shifted = Element("o", "octupole", 0.1, kn=(0, 0, 0, 0), misalignment=(1e-3, 0, 0, 0, 0, 0))
    lattice = fodo(first, space, middle, space, last, shifted)
    assert twiss(lattice)["X"].iloc[:6].tolist() == approx([0, 1e-5, 1e-5, 0, 0, 0], abs=1e-12)
    assert lattice_optics(lattice).largest_orbit[0] == approx(1e-5)
