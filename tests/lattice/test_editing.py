"""A lattice as a sequence, held to pyAT and MAD-X; and their objects in place of a lattice."""

from dataclasses import replace

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, InputError, lattice_optics, read_lattice, rings, twiss
from mathieu_bridge.exporters import to_madx, to_pyat, to_xsuite
from mathieu_bridge.optics.steps import matrix_with_path
from support import LATTICES, fodo, madx, pyat_tunes


@pytest.fixture(scope="module")
def host():
    return read_lattice(LATTICES / "host.opa")


def tunes(ring):
    optics = lattice_optics(ring)
    return optics.tune_x, optics.tune_y


def test_it_is_the_sequence_of_one_period(host):
    row = list(host)
    assert (len(host), host[3], host[-1], list(host[2:9])) == (len(row), row[3], row[-1], row[2:9])
    assert host[2:9].length == approx(sum(e.length for e in row[2:9]))
    assert ("Q1" in host, "q9" in host, row[3] in host) == (True, False, True)
    assert list(host["q1"]) == [e for e in row if e.name.lower() == "q1"]


def test_a_family_has_the_strengths_that_madx_has(host):
    with to_madx(host) as engine:
        assert (host["q1"].k1, host["q1"].k1l) == approx(
            engine.elements.q1.k1 * np.array([1, host["q1"].length])
        )
    assert fodo(Element("s", "sextupole", 0.1, kn=(0, 0, 7.0)))["s"].k2 == 7
    with pytest.raises(InputError, match="differ in k1"):
        _ = host["q?"].k1
    with pytest.raises(KeyError, match=r"no element 'q11'. Did you mean 'q1'"):
        host["q11"]


def test_new_values_give_the_ring_that_madx_has_with_them():
    ring = fodo()
    changed = ring.with_values({"QF.k1": 1.9, "qd.k1l": -0.63, "b.e1": 0.02})
    with to_madx(ring) as engine:
        engine.input("qf, k1=1.9; qd, k1=-2.1; b, e1=0.02; use, sequence=ring;")
        summary = engine.twiss().summary
        assert tunes(changed) == approx((summary.q1, summary.q2), abs=1e-9)
    assert ring["qf"].k1 == 1.8


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"d.k1": 1}, "a drift, which has no k1"),
        ({"qf.k": 1}, "FAMILY.ATTRIBUTE"),
        ({"qf.k1": "2"}, "finite number"),
    ],
)
def test_a_wrong_value_names_its_cause(values, cause):
    with pytest.raises(InputError, match=cause):
        fodo().with_values(values)


def test_joined_and_repeated_pieces_have_the_tunes_of_pyats():
    cell, theirs = fodo()[:8], to_pyat(fodo())[:8]
    marker = Element("m", "marker")
    ring = [marker] + cell * 4 + 6 * cell + marker
    assert (len(ring), ring[0], ring[-1]) == (82, marker, marker)
    assert tunes(ring) == approx(pyat_tunes(theirs * 4 + theirs * 6), abs=1e-6)
    assert (fodo(periods=2) + cell).length == approx(21 * cell.length)
    with pytest.raises(InputError, match=r"1.5 and 3 GeV"):
        cell + replace(cell, energy=3e9)


def test_a_new_start_has_the_optics_of_that_place(host):
    table = twiss(host, step=0.05)
    for place, row in (("q2#2", np.flatnonzero(table.NAME.str.lower() == "q2")[-1]), (table.S[77], 77)):
        moved = host.starting_at(place)
        assert tunes(moved) == approx(tunes(host), abs=1e-10)
        end = twiss(moved).iloc[0 if isinstance(place, str) else -1]
        assert approx((table.BETX[row], table.ALFY[row]), rel=1e-8) == (end.BETX, end.ALFY)


def test_the_mirror_image_has_the_same_tunes_and_the_mirrored_orbit():
    bend = Element("g", "bend", 0.2, 0.02, kn=(0, 0.3), e1=0.1)
    ring = fodo(
        Element("sol", "solenoid", 0.1, solenoid=0.3),
        Element("skew", "multipole", ks=(0, 0.02)),
        Element("roll", "rotation", tilt=0.01),
        Element("map", "matrix", 0.2, matrix=tuple(matrix_with_path(bend).ravel())),
        replace(bend, misalignment=(1e-4, 2e-4, 1e-4, 3e-4, -2e-4, 1e-4)),
        Element("end", "marker"),
    )
    mirrored = ring[::-1]
    assert tunes(mirrored) == approx(tunes(ring), abs=1e-6)
    ahead, back = twiss(ring).iloc[-1], twiss(mirrored).iloc[-1]
    assert approx((ahead.X, -ahead.PX, ahead.Y, -ahead.PY), abs=1e-8) == (back.X, back.PX, back.Y, back.PY)


def test_an_insertion_stands_at_its_position_and_the_length_stays():
    lens = Element("lens", "quadrupole", 0.2, kn=(0, 0.4))
    ring = fodo().inserted(lens, 0.5).inserted(Element("here", "marker"), 1.0)
    with to_madx(ring) as engine:
        table = engine.twiss().dframe()
    assert (table.s["lens"], table.s["here"], table.s.iloc[-1]) == approx((0.6, 1.0, 42))
    with pytest.raises(InputError, match=r"from 0.25 to 0.45 m, where 'qf"):
        fodo().inserted(lens, 0.35)
    with pytest.raises(InputError, match="from 0 to 42 m"):
        fodo().inserted(lens, 50)


def test_a_pyat_ring_is_taken_as_it_is_now():
    theirs = to_pyat(fodo())
    theirs[0].K = 1.9
    ours = read_lattice(theirs)
    assert tunes(theirs) == approx(pyat_tunes(theirs), abs=1e-5)
    assert rings.retune(theirs, tunes=(2.2, 2.4)).after["tune_x"] == approx(2.2)
    theirs[0].K = 0
    assert to_pyat(ours)[0].K == 1.9
    assert isinstance(to_pyat(theirs), at.Lattice)


def test_a_running_madx_is_taken_with_its_errors():
    script = """beam, particle=electron, energy=1; k = 1.2;
    qf: quadrupole, l=0.3, k1:=k; qd: quadrupole, l=0.3, k1:=-k;
    s: sequence, l=4; qf, at=1, dy=1e-4; qd, at=3; endsequence;"""
    with madx(script) as engine:
        with pytest.raises(InputError, match="no sequence in use"):
            twiss(engine)
        engine.input("use, sequence=s; select, flag=error, pattern=qd; ealign, dx=2e-4; k = 1.3;")
        ours, theirs = twiss(engine), engine.twiss()
        assert (ours.Q1, ours.X.iloc[-1], ours.Y.iloc[-1]) == approx(
            (theirs.summary.q1, theirs.x[-1], theirs.y[-1])
        )


def test_an_xsuite_line_is_taken():
    pytest.importorskip("xtrack")
    line = to_xsuite(fodo())
    line["qf"].k1 = 1.9
    theirs = line.twiss4d()
    assert tunes(line) == approx((theirs.qx, theirs.qy), abs=1e-6)


def test_another_object_is_refused_by_name():
    with pytest.raises(InputError, match=r"at.Lattice.*not a dict"):
        twiss({})
