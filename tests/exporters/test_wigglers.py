"""Wigglers in our optics, our tracker and each format, against finely cut poles, pyAT, MAD-X and formulas."""

import math
import re
from dataclasses import replace
from itertools import pairwise

import at
import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, lattice_optics, read_lattice
from mathieu_bridge.codes.pyat.conventions import roll_matrix
from mathieu_bridge.exporters import to_pyat, write_lattice
from mathieu_bridge.lattice.rf import stable_cavity
from mathieu_bridge.optics.periodicity import periodicity
from mathieu_bridge.optics.steps import transfer_matrix
from mathieu_bridge.rings import inspect_ring
from mathieu_bridge.tracking import track
from mathieu_bridge.validation import check_lattice
from mathieu_bridge.validation.compare.diagnosis import differences
from support import call, madx, madx_summary, pyat_track

ENERGY = 3e9
RIGIDITY = 10.0069227
"""[T m]"""
WIGGLER = Element("w", "wiggler", 1.0, period=0.1, curvature=0.3)
VERTICAL = replace(WIGGLER, tilt=math.pi / 2)
EMPTY = Element("w", "drift", 1.0)


def ring(insert, periods=32):
    """FODO cells with dispersion at the insert, which is 1 m long."""
    drift = Element("d", "drift", 0.5)
    qf = Element("qf", "quadrupole", 0.3, kn=(0, 1.6))
    qd = Element("qd", "quadrupole", 0.3, kn=(0, -1.5))
    bend = Element("b", "bend", 1.0, math.tau / 32)
    return Lattice(Line("ring", (qf, drift, insert, drift, qd, drift, bend, drift)), ENERGY, periods)


def alone(*elements):
    return Lattice(Line("one", elements), ENERGY)


def finely_cut(e, slices=256):
    """The cosine field as bends whose faces stand square to the axis."""
    swing = e.curvature * e.period / math.tau
    slopes = (swing * np.sin(np.linspace(0, math.tau, slices + 1))).tolist()
    bends = [
        Element("b", "bend", e.period / slices, after - before, e1=-before, e2=after, tilt=e.tilt)
        for before, after in pairwise(slopes)
    ]
    return Line("poles", (Line("period", tuple(bends)),) * round(e.length / e.period))


def added(insert, *keys):
    """What the insert adds to these figures of the ring."""
    with_it = lattice_optics(ring(insert))
    without = lattice_optics(ring(EMPTY))
    return [getattr(with_it, key) - getattr(without, key) for key in keys]


def from_pyat(tmp_path, element):
    at.Lattice([element], energy=ENERGY, periodicity=1).save(tmp_path / "source.json")
    return read_lattice(tmp_path / "source.json")


def from_opa(tmp_path, text):
    (tmp_path / "source.opa").write_text(f"energy = 3; {text}")
    return read_lattice(tmp_path / "source.opa")


@pytest.mark.parametrize("tilt", [0, 0.4, math.pi / 2])
def test_the_optics_are_those_of_finely_cut_poles(tilt):
    wiggler = replace(WIGGLER, tilt=tilt)
    keys = ("tune_x", "tune_y", "chromaticity_x", "chromaticity_y", "i2", "i3", "i5", "i5_y")
    # The mean over a period leaves out terms of the order of the orbit's angle squared.
    assert added(wiggler, *keys) == approx(added(finely_cut(wiggler), *keys), rel=1e-3, abs=1e-4)


def test_its_own_dispersion_is_that_of_finely_cut_poles():
    """The ring has no vertical dispersion, so the vertical mode shows the wiggler's own."""
    keys = ("i4_y", "i5_y")
    assert added(VERTICAL, *keys) == approx(added(finely_cut(VERTICAL), *keys), rel=1e-3)


def test_the_path_shortens_as_the_square_of_the_momentum():
    """The wiggles add l·θ²/4(1 + δ)² to the path."""
    excess = 32 * (0.3 * 0.1 / math.tau) ** 2 / 4
    with_it = lattice_optics(ring(WIGGLER))
    without = lattice_optics(ring(EMPTY))
    assert with_it.i1 - without.i1 == approx(-2 * excess)
    assert (with_it.alpha2["exact"] - without.alpha2["exact"]) * with_it.length == approx(3 * excess)


def test_the_energy_loss_is_the_textbook_one():
    """0.633 keV · (E/GeV)² · (B/T)² · l/m."""
    (loss,) = added(WIGGLER, "energy_loss")
    assert loss / 32 == approx(633 * 3**2 * (0.3 * RIGIDITY) ** 2, rel=1e-3)


@pytest.mark.parametrize("wiggler", [WIGGLER, VERTICAL])
def test_the_tracker_follows_pyat_through_the_sine_field(wiggler):
    """Far enough out for the field's growth to add a fifth to the focusing, and off momentum."""
    particles = np.zeros((6, 3))
    focused = 0 if wiggler.tilt else 2
    particles[focused] = 1e-3, 9e-3, -9e-3
    particles[4] = 0.05, 0, -0.05
    theirs = pyat_track(to_pyat(alone(wiggler)), particles, 1)
    ours = track(alone(wiggler), particles, rf=True)
    assert ours[focused : focused + 2] == approx(theirs[focused : focused + 2], rel=1e-4)
    # pyAT counts the wiggles of the design orbit as extra path.
    assert ours[5] + (0.3 * 0.1 / math.tau) ** 2 / 4 == approx(theirs[5], rel=1e-4)


def test_the_tracker_radiates_what_the_textbook_says():
    after = track(alone(WIGGLER), np.zeros(6), rf=True, damping=True)
    assert -after[4] * ENERGY == approx(633 * 3**2 * (0.3 * RIGIDITY) ** 2, rel=1e-3)


def test_pyats_envelope_finds_our_beam():
    cells = [ring(insert).line for insert in (WIGGLER, EMPTY, EMPTY, EMPTY)] * 8
    optics = lattice_optics(alone(*cells))
    in_pyat = to_pyat(alone(*cells, stable_cavity("rf", optics, 8e6, 200))).enable_6d(copy=True)
    start, modes, _ = in_pyat.ohmi_envelope()
    assert sum(isinstance(e, at.Wiggler) for e in in_pyat) == 8
    assert modes.mode_emittances[0] == approx(optics.emittance, rel=2e-3)
    assert math.sqrt(start.r66[4, 4]) == approx(optics.energy_spread, rel=2e-3)
    # In a wiggler of 50 steps, pyAT radiates over 52.
    share = 8 * 0.3**2 / 2 / optics.i2
    loss = in_pyat.get_energy_loss(method=at.ELossMethod.TRACKING)
    assert loss == approx(optics.energy_loss * (1 + 2 / 50 * share), rel=2e-4)


@pytest.mark.parametrize(
    "attributes",
    [
        {},
        {"By": (1, -0.5, 0, 2, 2, 0)},
        {"By": (), "Bx": (1, 1, 1, 0, 1, 0)},
        {"R1": roll_matrix(0.3), "R2": roll_matrix(-0.3)},
    ],
)
def test_a_wiggler_is_read_as_pyat_tracks_it(attributes, tmp_path):
    source = at.Wiggler("w", 1.0, 0.05, 2.0, Nstep=20, **attributes)
    lattice = from_pyat(tmp_path, source)
    theirs = at.find_m44(at.Lattice([source], energy=ENERGY), orbit=np.zeros(6))[0]
    assert [e.kind for e in lattice.line.elements] == ["wiggler"]
    assert lattice.losses == ()
    assert transfer_matrix(lattice.line.elements)[:4, :4] == approx(theirs, abs=1e-6)


@pytest.mark.parametrize(
    ("attributes", "text"),
    [
        ({"By": (1, 1, 0.75, 1.25, 1, 0)}, "more than one flat sine field"),
        ({"Bx": (1, 1, 1, 0, 1, 0)}, "more than one flat sine field"),
        ({"By": (1, 1, 0, 1, 1, 1.0)}, "does not begin at a peak"),
        ({"T1": [0, 0, 1e-3, 0, 0, 0], "T2": [0, 0, -1e-3, 0, 0, 0]}, "misalignment of a wiggler"),
    ],
)
def test_what_a_flat_wiggler_cannot_hold_is_listed(attributes, text, tmp_path):
    (loss,) = from_pyat(tmp_path, at.Wiggler("w", 1.0, 0.05, 2.0, **attributes)).losses
    assert text in loss.text


def test_madx_finds_the_wiggler_in_its_poles(tmp_path):
    wiggler = replace(WIGGLER, period=0.0203, aperture=(0.02, 0.004))
    written = write_lattice(ring(wiggler, periods=1), tmp_path / "a.madx")
    optics = lattice_optics(ring(wiggler, periods=1))
    summary = madx_summary(written.path, "ring")
    with madx(f"{call(written.path)} use, sequence=ring; twiss;") as engine:
        chromaticity = engine.table.summ.dq2[0]  # that of CHROM takes the faces as they are on momentum
    assert [loss.effect for loss in written.losses] == ["approximate"]
    assert written.data.count(b"sbend") == 1 + 7
    assert b"0.004" in written.data
    assert (summary["q1"], summary["q2"]) == approx((optics.tune_x, optics.tune_y), abs=1e-6)
    assert chromaticity == approx(optics.chromaticity_y, abs=1e-5)
    assert [summary[f"synch_{n}"] for n in (2, 3)] == approx([optics.i2, optics.i3], rel=1e-9)


def test_the_checks_pass_in_pyat_and_on_poles():
    report = check_lattice(ring(replace(WIGGLER, period=0.25), periods=1), ["json", "madx"])
    assert report.passed, report.problems
    assert report.columns == ("pyAT", "MAD-X")
    (tune,) = (row for row in report.rows if row.key == "tune_y")
    assert tune.engine_tolerance < 1e-3 * added(WIGGLER, "tune_y")[0] / 32


def test_pyat_gets_whole_periods_and_poles_for_a_slanted_wiggler(tmp_path):
    written = write_lattice(alone(replace(WIGGLER, period=0.105)), tmp_path / "a.json")
    assert at.load_lattice(written.path)[0].Lw == approx(0.1)
    assert [loss.effect for loss in written.losses] == ["approximate"]
    slanted = replace(WIGGLER, tilt=0.4)
    theirs = at.find_m44(to_pyat(alone(slanted)), orbit=np.zeros(6))[0]
    assert theirs == approx(transfer_matrix([slanted])[:4, :4], abs=2e-5)


def test_an_undulator_for_opa_has_the_integrals_of_the_wiggler(tmp_path):
    """OPA sums over the poles, of which two at each end have 1/4 and 3/4 of the field."""
    text = write_lattice(alone(WIGGLER), tmp_path / "a.opa").data.decode()
    definition = re.search("undulator(.*);", text)[1]
    p = {key: float(value) for key, value in re.findall(r"(\w+) = ([^,]+)", definition)}
    levels = np.array([0.25, 0.75, *[1] * (round(2 * p["l"] / p["lamb"]) - 4), 0.75, 0.25])
    curvatures = levels * p["bmax"] / RIGIDITY
    means = [p[f"f{n}"] * np.mean(curvatures**n) for n in (1, 2, 3)]
    assert means == approx([0.3 * 2 / math.pi, 0.3**2 / 2, 0.3**3 * 4 / (3 * math.pi)])
    assert list(differences(read_lattice(tmp_path / "a.opa"), alone(WIGGLER))) == []
    assert b"undulator" not in write_lattice(alone(replace(WIGGLER, period=0.5)), tmp_path / "b.opa").data


def test_an_opa_undulator_acts_as_its_poles(tmp_path):
    """Two halves make the same device, and they are read as poles."""
    whole = from_opa(tmp_path, "u : undulator, l = 1, lamb = 0.05, bmax = 2; r : u;").line
    halves = from_opa(tmp_path, "u : undulator, l = 0.5, lamb = 0.05, bmax = 2, half; r : u, -u;").line
    assert [e.kind for e in whole.elements] == ["drift", "wiggler", "drift"]
    assert {e.kind for e in halves.elements} == {"drift", "bend"}
    assert added(whole, "i2", "i3") == approx(added(halves, "i2", "i3"), rel=1e-12)
    keys = ("tune_y", "chromaticity_y", "i5")
    assert added(whole, *keys) == approx(added(halves, *keys), rel=1e-3)


@pytest.mark.parametrize("means", ["f1 = 1, f2 = 1, f3 = 1", "f1 = 0.3, f2 = 0.3, f3 = 0.3"])
def test_an_opa_undulator_that_is_no_sine_stays_poles(means, tmp_path):
    line = from_opa(tmp_path, f"u : undulator, l = 1, lamb = 0.05, bmax = 2, {means}; r : u;").line
    assert {e.kind for e in line.elements} == {"drift", "bend"}


def test_a_short_opa_undulator_in_a_new_lattice_is_written_as_poles(tmp_path):
    line = from_opa(tmp_path, "u : undulator, l = 0.1, lamb = 0.05, bmax = 2; r : u;").line
    assert write_lattice(alone(line), tmp_path / "a.opa").data.count(b"bending") == 7


def test_the_field_goes_back_to_its_file_in_proportion_to_the_energy(tmp_path):
    of_opa = from_opa(tmp_path, "u : undulator, l = 1, lamb = 0.05, bmax = 2, gap = 7; r : u;")
    of_pyat = from_pyat(tmp_path, at.Wiggler("w", 1.0, 0.05, 2.0))
    for energy, field in ((3e9, 2), (6e9, 4)):
        text = write_lattice(replace(of_opa, energy=energy), tmp_path / "a.opa").data.decode()
        assert f"u : undulator, l = 1, lamb = 0.05, bmax = {field}, gap = 7;" in text
        assert to_pyat(replace(of_pyat, energy=energy))[0].Bmax == approx(field)


@pytest.mark.parametrize(
    ("change", "text"),
    [({"period": 0.2}, "period"), ({"curvature": 0.2}, "curvature"), ({"tilt": 1}, "tilt")],
)
def test_a_wrong_wiggler_is_named(change, text):
    (found,) = differences(alone(replace(WIGGLER, **change)), alone(WIGGLER))
    assert text in found


def test_a_wiggler_counts_in_the_periods_and_the_families():
    cells = [ring(insert).line for insert in (WIGGLER, *[EMPTY] * 7)] * 4
    assert periodicity(alone(*cells)) == 4
    families = inspect_ring(alone(*cells)).families["name"]
    assert [family.magnets for family in families if family.kind == "wiggler"] == [4]
