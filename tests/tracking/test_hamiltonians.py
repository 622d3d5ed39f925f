"""Exact bends, their faces and the hard edges of gradients, against the codes that have them."""

from dataclasses import replace

import in_elegant
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, read_lattice
from mathieu_bridge.codes.bmad.conventions import COMPUTE
from mathieu_bridge.codes.bmad.process import listing, tao_with
from mathieu_bridge.codes.lattice_file import LatticeFile
from mathieu_bridge.exporters import to_pyat, to_xsuite, write_lattice
from mathieu_bridge.tracking import track
from mathieu_bridge.tracking.orbits import closed_orbits, normal_modes, one_turn
from mathieu_bridge.tracking.tracker import tracker_for
from mathieu_bridge.validation import track_aperture
from support import CASES, call, madx, needs, pyat_track, without_origins

RBENDS = CASES / "studies/compact_rbends.madx"
PTC = "ptc_create_universe; ptc_create_layout, model=2, method=6, nst=10, exact=true, time=false;"
QUADRUPOLE = Element("q", "quadrupole", 0.3, kn=(0, 8), hard_edges=(True, True))
BEND = Element("b", "bend", 1.1, 0.5, (0, -0.7), e1=0.25, e2=0.1, gap=0.03, fint1=0.5, fint2=0.4)
START = np.array([[6e-3, 1e-3, -4e-3, 2e-3, 0.01, 0]]).T


def alone(element, **settings):
    return Lattice(Line("one", (element,)), 2e9, **settings)


def chromaticity(lattice):
    tracker = tracker_for(lattice)
    low, high = one_turn(tracker, closed_orbits(tracker, np.array([-1e-5, 1e-5])))[1]
    return (normal_modes(high).tunes - normal_modes(low).tunes) / 2e-5


def test_the_chromaticity_of_a_compact_ring_is_that_of_ptc():
    with madx(f"{call(RBENDS)} {PTC} ptc_twiss, icase=5, no=2, closed_orbit;") as engine:
        summary = engine.table.ptc_twiss_summary
        theirs = summary.dq1[0], summary.dq2[0]
    ring = read_lattice(RBENDS)
    assert chromaticity(ring) == approx(theirs, abs=3e-3)
    assert chromaticity(replace(ring, hamiltonian="expanded"))[0] < -8


@pytest.mark.parametrize("order", [1, 2])
def test_the_chromaticity_with_each_order_of_face_is_elegants(tmp_path, order):
    path = tmp_path / "ring.lte"
    text = (CASES / "studies/compact_edge1.lte").read_text()
    path.write_text(text.replace("CSBEND, L", f"CSBEND, EDGE_ORDER={order}, L"))
    theirs = in_elegant.twiss(path, 1e9).chromaticity
    assert chromaticity(read_lattice(path, energy=1e9)) == approx(theirs, abs=3e-3)


def test_an_exact_bend_has_the_second_order_of_ptc(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lattice = alone(replace(BEND, kn=(), gap=0.0), hamiltonian="exact")
    write_lattice(lattice, tmp_path / "one.madx")
    for start in (START[:, 0], START[:, 0] / 10):
        given = ", ".join(f"{key}={u}" for key, u in zip(("x", "px", "y", "py", "pt"), start, strict=False))
        with madx(
            f"{call(tmp_path / 'one.madx')} use, sequence=one; {PTC} ptc_start, {given};"
            "ptc_track, icase=5, turns=1, element_by_element, onetable; ptc_track_end;"
        ) as engine:
            theirs = [engine.table.trackone[key][-1] for key in ("x", "px", "y", "py")]
        expanded = replace(lattice, hamiltonian="expanded")
        gaps = [np.abs(track(each, start)[:4] - theirs).max() for each in (lattice, expanded)]
        assert gaps[0] < 0.01 * gaps[1]


@pytest.mark.parametrize(
    "lattice",
    [
        alone(BEND, hamiltonian="exact"),
        alone(replace(BEND, angle=0.03, hkick=1e-4), hamiltonian="exact"),
        alone(BEND, hamiltonian="exact", linear_faces=True),
        alone(QUADRUPOLE),
    ],
)
def test_they_are_symplectic(lattice):
    after = track(lattice, START + 2e-7 * np.hstack((np.eye(6), -np.eye(6))), rf=True)
    jacobian = (after[:, :6] - after[:, 6:]) / 4e-7
    form = np.kron(np.eye(3), [[0, 1], [-1, 0]])
    assert jacobian.T @ form @ jacobian == approx(form, abs=1e-8)


def in_pyat(lattice, path):
    ring = to_pyat(lattice)
    ring[0].NumIntSteps = 100
    return pyat_track(ring, START, 1)[:4, 0]


def in_xsuite(lattice, path):
    line = to_xsuite(lattice)
    beam = line.build_particles(**dict(zip(("x", "px", "y", "py", "delta"), START[:5], strict=True)))
    line.track(beam)
    return np.ravel([beam.x, beam.px, beam.y, beam.py])


def in_tao(lattice, path):
    write_lattice(lattice, path)
    keys = ("x", "px", "y", "py", "pz")
    starts = [f"set particle_start {key} = {u}" for key, u in zip(keys, START[:5, 0], strict=True)]
    starts = ["set branch 0 geometry = open", "set universe 1 twiss_calc off", *starts]
    columns = ",".join(f"orbit.vec.{n}" for n in range(1, 5))
    with tao_with(LatticeFile(path)) as tao:
        tao.run([*starts, *COMPUTE, listing("end", columns, "END")])
        return np.array(tao.text("end").strip().split(";"), dtype=float)


@pytest.mark.parametrize("edges", [(True, True), (False, True)])
@pytest.mark.parametrize(
    ("engine", "suffix", "tracked"),
    [
        ("pyat", ".json", in_pyat),
        pytest.param("xsuite", ".xsuite.json", in_xsuite, marks=pytest.mark.long),
        ("bmad", ".bmad", in_tao),
    ],
)
def test_hard_edges_act_as_in_each_code_that_has_them(tmp_path, engine, suffix, tracked, edges):
    needs(engine)
    hard, soft = (alone(replace(QUADRUPOLE, hard_edges=each)) for each in (edges, (False, False)))
    path = tmp_path / f"one{suffix}"
    theirs = tracked(hard, tmp_path / f"hard{suffix}") - tracked(soft, tmp_path / f"soft{suffix}")
    assert np.abs(theirs).max() > 1e-7
    assert (track(hard, START) - track(soft, START))[:4, 0] == approx(theirs, abs=1e-9, rel=0)
    ring = read_lattice(RBENDS)
    ring = replace(
        without_origins(ring),
        line=ring.line.rebuilt(lambda e: [replace(e, hard_edges=edges) if e.name == "qf" else e]),
    )
    write_lattice(ring, path)
    again = read_lattice(path)
    assert {e.name.lower(): e.hard_edges for e in again.line.elements if any(e.hard_edges)} == {"qf": edges}
    assert not [loss for loss in again.losses if loss.effect == "tracking"]


def test_a_format_without_hard_edges_lists_their_loss(tmp_path):
    written = write_lattice(alone(QUADRUPOLE), tmp_path / "one.madx")
    assert [loss.effect for loss in written.losses if "nonlinear fringe field" in loss.text] == ["tracking"]


DELTAS = np.arange(-20, 21) / 200


def held_range(is_held):
    """The momenta at the first loss on each side."""
    return [DELTAS[side][np.cumprod(is_held[side]).sum() - 1] for side in (np.s_[20::-1], np.s_[20:])]


def scattered(ring):
    return np.isfinite(track(ring, np.outer(np.eye(6)[4], DELTAS) + 1e-6 * np.eye(6)[:, 2:3], 200)[0])


def test_a_compact_ring_holds_the_momenta_that_it_holds_in_ptc(tmp_path, monkeypatch):
    """They reach 15 cm from the axis, where terms beyond the cubic ones move an end by two steps."""
    monkeypatch.chdir(tmp_path)
    starts = "".join(f"ptc_start, y=1e-6, pt={delta};" for delta in DELTAS)
    run = "ptc_track, icase=5, turns=200, onetable, maxaper={1, 1, 1, 1, 1e9, 1};"
    with madx(f"{call(RBENDS)} {PTC} {starts} {run}") as engine:
        table = engine.table.trackone
        theirs = held_range(np.isin(np.arange(1, 42), table.number[table.turn == 200]))
    assert held_range(scattered(read_lattice(RBENDS))) == approx(theirs, abs=0.011)


@pytest.mark.long
def test_elegant_holds_the_acceptance_of_a_ring_with_its_first_order_faces():
    """It ends where Qx meets the integer."""
    path = CASES / "studies/compact_edge1.lte"
    found = track_aperture(read_lattice(path, energy=1e9), turns=200, rays=3, maps=False)
    is_held = np.isfinite(in_elegant.tracked(path, [(0, 0, 1e-6, 0)] * 41, 1e9, 200, DELTAS)[:, 0])
    assert held_range(is_held)[0] < found.momentum_low < -0.04
