"""What a written file does in its own code. A sign that reader and writer both get wrong shows here."""

import json
import math
import warnings

import at
import numpy as np
import pytest
from in_engines import SUFFIXES, end_points, survivors, xsuite_line
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, read_lattice
from mathieu_bridge.exporters import write_lattice
from support import CASES, call, madx, without_origins

TAIL = Element("tail", "drift", 2.0)
ORIGIN = [0.0, 0.0, 0.0, 0.0]


def written(elements, path, hamiltonian="exact"):
    lattice = Lattice(Line("ring", (*elements, TAIL)), 3e9, hamiltonian=hamiltonian)
    return write_lattice(lattice, path).path


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kind", ["corrector", "multipole", "sextupole"])
def test_a_positive_kick_turns_the_beam_to_positive_x_and_y(kind, suffix, tmp_path):
    length = 0.2 if kind == "sextupole" else 0.0
    path = written([Element("k", kind, length, hkick=1e-4, vkick=3e-4)], tmp_path / f"a{suffix}")
    lever = 2 + length / 2
    assert end_points(path, ORIGIN)[0] == approx([1e-4 * lever, 1e-4, 3e-4 * lever, 3e-4], abs=1e-10)
    kicks = np.sum([(e.hkick, e.vkick) for e in read_lattice(path).line.elements], axis=0)
    assert kicks == approx([1e-4, 3e-4])


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    ("shape", "through"),
    [
        ({"aperture": (0.02, 0.01)}, [True, True, False, True, False, False]),
        ({"rectangle": (-0.01, 0.02, -0.01, 0.01)}, [True, False, False, True, False, True]),
    ],
)
@pytest.mark.parametrize("kind", ["marker", "drift", "quadrupole"])
def test_apertures_stop_particles(kind, shape, through, suffix, tmp_path):
    element = Element("a", kind, 0.0 if kind == "marker" else 0.1, **shape)
    places = [(0.019, 0), (-0.019, 0), (0.021, 0), (0, 0.009), (0, -0.011), (0.018, 0.008)]
    starts = [(x, 0, y, 0) for x, y in places]
    path = written([element], tmp_path / f"a{suffix}")
    assert survivors(path, starts) == through
    again = write_lattice(without_origins(read_lattice(path)), tmp_path / "again.json").path
    assert survivors(again, starts) == through


MAGNETS = {
    "quadrupole": "quadrupole, l=0.5, k1=1.5",
    "bend": "sbend, l=1, angle=0.1, k1=-0.5, e1=0.03",
    "tilted bend": "sbend, l=1, angle=0.1, k1=-0.5, tilt=0.4",
    "thin": "multipole, knl={0, 0.7}",
}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("magnet", MAGNETS)
@pytest.mark.long
def test_misalignments_are_those_of_ealign(magnet, suffix, tmp_path):
    """Each of the six is of another size, so that no wrong sign can hide."""
    errors = "dx=1e-5, dy=-2.3e-5, ds=3.7e-5, dtheta=1.9e-5, dphi=3.1e-5, dpsi=4.3e-5"
    source = tmp_path / "source.madx"
    source.write_text(
        f"beam, particle=electron, energy=3; m: {MAGNETS[magnet]};"
        "ring: sequence, refer=entry, l=3; m, at=0; endsequence;"
    )
    with_errors = tmp_path / "errors.madx"
    with_errors.write_text(
        f"{source.read_text()} use, sequence=ring; select, flag=error, pattern=^m$; ealign, {errors};"
    )
    with madx(call(with_errors)) as engine:
        table = engine.twiss(betx=1, bety=1)
        expected = [table[key][-1] for key in ("x", "px", "y", "py")]
    assert min(np.abs(expected)) > 2e-7
    path = write_lattice(read_lattice(with_errors), tmp_path / f"out{suffix}").path
    assert end_points(path, ORIGIN)[0] == approx(expected, abs=1e-8)
    back = write_lattice(without_origins(read_lattice(path)), tmp_path / "back.madx", force=True).path
    assert end_points(back, ORIGIN, read_lattice(back).name)[0] == approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "name", ["attributes.json", "bend_e2.json", "device_names.json", "wiggler_on.json", "energy_loss_4d.json"]
)
def test_pyat_gets_its_elements_back_as_they_were(name, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        before = at.load_lattice(CASES / "at" / name)
        after = at.load_lattice(write_lattice(read_lattice(CASES / "at" / name), tmp_path / "a.json").path)
    assert (after.is_6d, after.energy, after.periodicity) == (before.is_6d, before.energy, before.periodicity)
    assert [type(e) for e in after] == [type(e) for e in before]
    for old, new in zip(before, after, strict=True):
        np.testing.assert_equal(vars(new), vars(old))


def test_madx_gets_its_classes_and_attributes_back(tmp_path):
    source = tmp_path / "source.madx"
    source.write_text(
        """beam, particle=positron, energy=3;
        mq: quadrupole, l=0.4, k1=0.3, apertype=octagon, aperture={0.02, 0.02, 0.3, 1.2};
        q1: mq, slot_id=17, type="Q-A";
        b1: rbend, l=1, angle=0.1, h1=0.2, kill_exi_fringe=true;
        c1: hkicker, l=0.1;
        i1: instrument, l=0.1;
        ring: sequence, l=5; q1, at=0.5; b1, at=2; c1, at=3; i1, at=4; endsequence;"""
    )
    seen = []
    for path in (source, write_lattice(read_lattice(source), tmp_path / "out.madx").path):
        with madx(f"{call(path)} use, sequence=ring;") as engine:
            ring = engine.sequence.ring
            placed = [ring.elements[name] for name in ("q1", "b1", "c1", "i1")]
            values = [{key: e[key] for key in e if key not in ("at", "from")} for e in placed]
            classes = [(e.parent.name, e.base_name, round(e.position, 12)) for e in placed]
            seen.append((ring.beam.particle, classes, values))
    assert seen[1] == seen[0]


@pytest.mark.parametrize("name", ["rbend.xsuite.json", "edges_off.json", "aperture.xsuite.json"])
def test_xsuite_gets_its_elements_back_as_they_were(name, tmp_path):
    pytest.importorskip("xtrack", reason='needs the extra: pip install ".[xsuite]"')
    source = CASES / "xsuite" / name
    path = write_lattice(read_lattice(source), tmp_path / "a.xsuite.json").path
    before, after = ([e.to_dict() for e in xsuite_line(each).elements] for each in (source, path))
    np.testing.assert_equal(after, before)
    assert "yoshida4" not in json.dumps(json.loads(written([TAIL], tmp_path / "b.xsuite.json").read_text()))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_negative_drift(suffix, tmp_path):
    path = written([Element("back", "drift", -0.5)], tmp_path / f"a{suffix}")
    assert end_points(path, [0, 1e-5, 0, 2e-5])[0] == approx([1.5e-5, 1e-5, 3e-5, 2e-5], rel=1e-6)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("kind", "order", "strength"), [("sextupole", 2, 20.0), ("octupole", 3, 1e4)])
def test_a_positive_multipole_kicks_towards_the_axis(kind, order, strength, suffix, tmp_path):
    magnet = Element("m", kind, 0.01, kn=(*[0.0] * order, strength))
    kick = -strength * 0.01 * 5e-3**order / math.factorial(order)
    path = written([magnet], tmp_path / f"a{suffix}")
    assert end_points(path, [5e-3, 0, 0, 0])[0, 1] == approx(kick, rel=1e-4)


@pytest.mark.parametrize("angle", [0.04, 0.1, 0.196, 0.4])
def test_a_field_error_in_a_bend_steers_alike_in_madx_and_pyat(angle, tmp_path):
    bend = Element("b", "bend", 0.855, angle, hkick=1e-5)
    lattice = Lattice(Line("ring", (bend, Element("d", "drift", 0.5))), 1.7e9)
    in_madx, in_pyat = (
        end_points(write_lattice(lattice, tmp_path / name).path, np.zeros(4)) for name in ("a.madx", "a.json")
    )
    assert in_madx[0, :2] == approx(in_pyat[0, :2], rel=1e-4)
