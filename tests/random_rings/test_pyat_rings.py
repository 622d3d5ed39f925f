"""Random pyAT rings with all that the reader claims to understand, saved by pyAT and held to it."""

import math

import at
import numpy as np
import pytest
from pytest import approx
from random_rings.harness import TARGETS, Dice, Truth, assert_export, assert_reading, seeds

from mathieu_bridge import lattice_optics, read_lattice

pytestmark = pytest.mark.filterwarnings("ignore::at.AtWarning")

CELLS = 6
ANGLE = math.pi / CELLS
ENERGY = 1.5e9
STEPS = {"NumIntSteps": 60}


def walled(dice, e):
    a, b = dice.between(0.012, 0.02), dice.between(0.004, 0.01)
    e.update(dice.some_of(0.2, EApertures=[a, b], RApertures=[-a, 0.8 * a, -0.9 * b, b]))
    return e


def moved(dice, e, rolls=True):
    shifts = dice.some_of(0.15, **{key: dice.about(1e-4) for key in ("dx", "dy", "dz", "tilt")})
    if isinstance(e, at.ThinMultipole):
        shifts |= dice.some_of(0.15, pitch=dice.about(1e-4), yaw=dice.about(1e-4))
    if rolls and dice.chance(0.4):
        shifts["tilt"] = dice.one_of(math.pi / 2, math.pi / 4, dice.about(0.5))
    if shifts:
        e.transform(**shifts, reference=dice.one_of(*at.ReferencePoint))
    return e


def errors(dice):
    """Small, since all bends share them: that acts as a momentum error, on which the codes' bends differ."""
    return dice.some_of(0.25, FieldScaling=1 + dice.about(2e-5), KickAngle=[dice.about(1e-5), 0])


def main_bend(dice):
    method = dice.one_of(
        "BndMPoleSymplectic4", "BndMPoleSymplectic4", "BndMPoleSymplectic4E2", "ExactSectorBend"
    )
    faces = dice.some_of(EntranceAngle=dice.about(0.03), ExitAngle=dice.about(0.03))
    if method != "ExactSectorBend":
        faces |= dice.some_of(0.6, FullGap=0.04, FringeInt1=0.5, FringeInt2=0.3)
    fields = [0, dice.one_of(0, dice.about(0.02)), dice.one_of(0, dice.about(0.25))]
    bend = at.Dipole(
        "b", 1, ANGLE, PolynomB=fields, PassMethod=f"{method}Pass", **faces, **errors(dice), **STEPS
    )
    return moved(dice, walled(dice, bend), rolls=False)


def extra(dice, name):
    """One weak element of any class."""
    about = dice.about
    length = dice.between(0.1, 0.25)
    maybe_thick = dice.one_of(0, length)
    normal = np.array([dice.one_of(0, about(5e-5)), about(0.01), about(0.15), about(3)])
    skew = dice.one_of(0, 1) * np.array([about(5e-5), about(5e-3), about(0.1), 0])
    matrix = np.eye(6)
    matrix[1, 0], matrix[3, 2] = about(0.01), about(0.01)
    straight = dice.one_of("StrMPoleSymplectic4Pass", "ExactMultipolePass")
    e = dice.one_of(
        at.Quadrupole(name, length, about(0.08), PassMethod=dice.one_of(straight, "QuadLinearPass")),
        at.Sextupole(name, length, about(2), **errors(dice)),
        at.Multipole(name, length, skew / length, normal / length, PassMethod=straight, **errors(dice)),
        at.Multipole(name, length, skew / length, normal / length, MaxOrder=1),
        at.ThinMultipole(name, skew, normal, **errors(dice)),
        at.Corrector(name, maybe_thick, [about(1e-4), about(1e-4)], **dice.some_of(FieldScaling=1.1)),
        at.Corrector(name, maybe_thick, [0, about(1e-4)], Planes="y"),
        at.Element(name, Length=length, K=about(0.1), PassMethod="SolenoidLinearPass"),
        at.Monitor(name, **dice.some_of(Planes="x")),
        at.Marker(name),
        at.Collimator(name, length, [-0.01, 0.012, -0.006, 0.005]),
        at.Aperture(name, [-0.011, 0.009, -0.005, 0.007]),
        at.M66(name, matrix),
        at.Dipole(name, length, about(0.01), about(0.05), EntranceAngle=about(0.1)),
    )
    if isinstance(e, at.Dipole):
        e.transform(tilt_frame=dice.one_of(0, math.pi / 2, about(0.5)))
        return walled(dice, e)
    return e if isinstance(e, at.M66 | at.Aperture) else moved(dice, walled(dice, e))


def random_ring(dice):
    qf = at.Quadrupole("qf", 0.3, 2.01, **errors(dice), **STEPS)
    qd = moved(dice, walled(dice, at.Quadrupole("qd", 0.3, -2.38, **STEPS)), rolls=False)
    sf = dice.one_of(at.Sextupole("sf", 0.1, 1), at.ThinMultipole("sf", [0], [0, 0, 0.1]))
    half = [at.Drift("d", 0.25), main_bend(dice), at.Drift("d", 0.25)]
    periods = dice.one_of(1, 1, 2, 3)
    row = [e for n in range(CELLS // periods) for e in (qf, sf, *half, qd, *half, extra(dice, f"x{n}"))]
    has_rf = dice.chance(0.3)
    if has_rf:
        frequency = 60 / periods * at.constants.clight / sum(e.Length for e in row)
        row.append(at.RFCavity("rf", 0, 1e6 / periods, frequency, 60 // periods, ENERGY))
    ring = at.Lattice([e.deepcopy() for e in row], energy=ENERGY, periodicity=periods, name="ring")
    if np.abs(np.linalg.eigvals(ring.disable_6d(copy=True).find_m44()[0])).max() > 1 + 1e-6:
        return random_ring(dice)
    can_radiate = has_rf and not any("Linear" in e.PassMethod for e in ring)
    return ring.enable_6d(copy=True) if can_radiate and dice.chance() else ring.disable_6d(copy=True)


def truth_of(ring):
    flat = ring.disable_6d(copy=True)
    start, summary, along = flat.get_optics(at.All, XYStep=1e-6)
    i2 = ring.periodicity * flat.get_radiation_integrals(twiss=along)[1]
    floor = None
    if not any(isinstance(e, at.Dipole) and e.tilt_frame for e in ring):
        aligned = [
            at.Dipole("b", e.Length, e.BendingAngle) if isinstance(e, at.Dipole) else at.Drift("d", e.Length)
            for e in ring
        ]
        end = at.Lattice(aligned * ring.periodicity, energy=ENERGY).get_geometry()[0][-1]
        floor = end.y, 0.0, end.x
    return Truth(ring.periodicity * summary.tune, start.closed_orbit[:4], floor, {"i2": i2})


@pytest.mark.parametrize("seed", seeds(4, 24, (26, 27, 36, 41, 151)))
def test_a_random_ring_is_read_and_written_as_pyat_has_it(tmp_path, seed):
    ring = random_ring(Dice(seed))
    path = tmp_path / f"ring{Dice(seed).one_of('.json', '.mat', '.m', '.repr')}"
    ring.save(path)
    lattice = read_lattice(path)
    # pyAT's I2 is that of the design orbit, and its kicks in a bend do not focus.
    assert_reading(lattice, truth_of(ring), tune=5e-5, orbit=3e-6, integrals=2e-3)
    assert lattice.radiates == ring.is_6d
    if ring.is_6d:
        loss = ring.get_energy_loss(method=at.ELossMethod.TRACKING)
        assert lattice_optics(lattice).energy_loss == approx(loss, rel=2e-3)
    assert_export(path, TARGETS[seed % len(TARGETS)])
