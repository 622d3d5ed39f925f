"""Random Bmad files with all that the reader claims to understand, against Tao."""

import math
import re

import numpy as np
import pytest
from in_engines import tao
from random_rings.harness import TARGETS, Dice, Truth, assert_export, assert_reading, seeds

from mathieu_bridge import read_lattice
from support import needs

CELLS = 6
ANGLE = math.pi / CELLS
RIGIDITY = 1.5e9 / 299792458


def walls(dice):
    if not dice.chance(0.3):
        return {}
    a, b = dice.between(0.012, 0.02), dice.between(0.004, 0.01)
    sizes = dice.one_of(
        {"aperture": b},
        {"x_limit": a, "y_limit": b},
        {"x1_limit": a, "x2_limit": 0.7 * a, "y1_limit": b, "y2_limit": 1.3 * b},
    )
    return sizes | dice.some_of(
        aperture_type=dice.one_of("elliptical", "rectangular"),
        aperture_at=dice.one_of("entrance_end", "both_ends", "continuous", "no_aperture"),
        offset_moves_aperture=dice.one_of("T", "F"),
    )


def shifts(dice, keys=("x_offset", "y_offset", "z_offset", "x_pitch", "y_pitch"), size=1e-4):
    return dice.some_of(0.15, **{key: dice.about(size) for key in keys})


def tilt(dice, key="tilt"):
    return dice.some_of(**{key: dice.one_of(math.pi / 2, math.pi / 4, -math.pi, dice.about(0.5))})


def kicks(dice):
    return dice.some_of(0.2, hkick=dice.about(5e-5), vkick=dice.about(5e-5))


def multipoles(dice):
    if not dice.chance(0.3):
        return {}
    about = dice.about
    return dice.some_of(a1=about(3e-3), b1=about(3e-3), b2=about(0.1), a0=about(3e-5)) | dice.some_of(
        scale_multipoles="F", multipoles_on=dice.one_of("T", "T", "F")
    )


def main_bend(dice):
    faces = dice.some_of(fint=0.5, fintx=0.3, hgap=0.02)
    faces |= dice.some_of(0.3, fringe_type=dice.one_of("full", "hard_edge_only"))
    fields = dice.some_of(k1=dice.about(0.02), k2=dice.about(0.5)) | dice.some_of(0.3, dg=dice.about(1e-4))
    if dice.chance():
        key, shape = "sbend", {"l": 1.0} | dice.some_of(e1=dice.about(0.03), e2=dice.about(0.03))
    else:
        key, shape = "rbend", {"l": 0.99, "e1": -ANGLE / 2, "e2": -ANGLE / 2.1}
        if dice.chance(0.3):
            shape = {"l": 0.96, "fiducial_pt": "entrance_end", "e2": -ANGLE}
    moves = shifts(dice) | dice.some_of(0.15, roll=dice.about(1e-4))
    return key, shape | {"angle": ANGLE} | faces | fields | moves | walls(dice)


def extra(dice):
    """One weak element of any class."""
    about = dice.about
    length = {"l": dice.between(0.1, 0.25)}
    maybe_thick = dice.some_of(0.5, **length)
    gradient = dice.one_of({"k1": about(0.08)}, {"b1_gradient": about(0.08) * RIGIDITY})
    magnet = length | multipoles(dice) | (kicks(dice) if "k1" in gradient else {})
    faces = dice.some_of(e1=about(0.1), fringe_at=dice.one_of("entrance_end", "exit_end", "no_end"))
    thin = dice.some_of(0.6, k1l=about(0.01), t1=about(0.5), k2l=about(0.3), k1sl=about(5e-3), k3l=about(20))
    key, attributes = dice.one_of(
        ("quadrupole", magnet | gradient),
        ("sextupole", magnet | {"k2": about(4)}),
        ("octupole", magnet | {"k3": about(20)}),
        ("thick_multipole", length | dice.some_of(0.6, a1=about(5e-3), b2=about(0.2))),
        ("multipole", thin),
        ("ab_multipole", dice.some_of(0.6, b0=about(5e-5), a0=about(5e-5), a1=about(5e-3), b2=about(0.2))),
        ("sbend", length | {"angle": about(0.02)} | dice.some_of(k1=about(0.05)) | faces | kicks(dice)),
        ("solenoid", length | {"ks": about(0.1)} | kicks(dice)),
        ("sol_quad", length | {"ks": about(0.1), "k1": about(0.05)}),
        (dice.one_of("hkicker", "vkicker"), maybe_thick | {"kick": about(1e-4)}),
        ("kicker", maybe_thick | dice.some_of(0.7, hkick=about(1e-4), vkick=about(1e-4))),
        (dice.one_of("monitor", "instrument", "pipe"), maybe_thick | kicks(dice)),
        (dice.one_of("rcollimator", "ecollimator"), maybe_thick | {"x_limit": 0.012, "y_limit": 0.005}),
        ("rfcavity", maybe_thick | {"voltage": 5e5, "harmon": 60}),
        ("wiggler", length | {"b_max": dice.between(0.3, 1), "n_period": 4}),
        ("taylor", {f"{{2: {about(0.01)} | 1}}, {{4: {about(0.01)} | 3}}, l": 0}),
        ("patch", {"tilt": about(0.02)}),
        ("marker", {}),
    )
    if key in ("taylor", "patch"):
        return key, attributes
    if key.endswith("collimator"):
        return key, attributes | tilt(dice) | shifts(dice, ("x_offset", "y_offset"), 2e-3)
    if key not in ("marker", "rfcavity", "sbend", "pipe"):
        attributes |= dice.some_of(0.1, is_on="F")
    if key not in ("marker", "rfcavity"):
        attributes |= tilt(dice, "ref_tilt" if key == "sbend" else "tilt")
    if key in ("multipole", "ab_multipole"):
        attributes |= shifts(dice, ("x_offset", "y_offset"))
    elif key not in ("marker", "rfcavity", "wiggler"):
        attributes |= shifts(dice)
    return key, attributes | walls(dice)


def definition(name, key, attributes):
    return f"{name}: {', '.join([key, *(f'{name} = {value}' for name, value in attributes.items())])}"


def constructions(dice):
    """Statements that put elements onto others, control them or place the ring."""
    about = dice.about
    choices = (
        f"in_bend: marker, superimpose, ref = b, offset = {about(0.4)}",
        f"steer: vkicker, l = 0.2, kick = {about(1e-5)}, superimpose, ref = qd, offset = {about(0.2)}",
        f"coil: solenoid, l = 0.2, ks = {about(0.05)}, superimpose, offset = {dice.between(0.11, 0.19)}",
        "tube: pipe, l = 0.5, x_limit = 0.015, y_limit = 0.006, superimpose, ref = qd",
        f"focus: overlay = {{sf[k2]: 2*a}}, var = {{a}}, a = {about(1)}",
        f"trim: group = {{qf[k1]: a}}, var = {{a}}, a = {about(0.02)}",
        f"support: girder = {{qd}}, y_offset = {about(5e-5)}, x_pitch = {about(5e-5)}",
        f"beginning[x_position] = {about(10)}\nbeginning[theta_position] = {about(1)}",
        f"beginning[phi_position] = {about(0.1)}\nbeginning[psi_position] = {about(0.1)}",
        "bmad_com[radiation_damping_on] = T",
    )
    return [text for text in choices if dice.chance(0.2)]


def random_file(seed):
    dice = Dice(seed)
    extras = [extra(dice) for _ in range(CELLS)]
    cells = [f"qf, sf, h, qd, {dice.one_of('h', '-h')}, x{n}" for n in range(CELLS)]
    text = [
        f"parameter[particle] = {dice.one_of('electron', 'positron')}",
        "parameter[p0c] = 1.5e9\nparameter[geometry] = closed",
        "q: quadrupole, l = 0.3\nqf: q, k1 = 2.01\nsf: sextupole, l = 0.1\nd: drift, l = 0.25",
        definition(
            "qd",
            "q",
            {"k1": -2.38} | shifts(dice, ("x_offset", "y_offset", "x_pitch", "y_pitch")) | walls(dice),
        ),
        definition("b", *main_bend(dice)),
        *(definition(f"x{n}", *each) for n, each in enumerate(extras)),
        *constructions(dice),
        f"h: line = (d, b, d)\nring: line = ({', '.join(cells)})\nuse, ring",
    ]
    if dice.chance(0.15):
        text.append(
            f"sbend::*[fringe_type] = {dice.one_of('linear_edge', 'none')}\nb[fringe_type] = linear_edge"
        )
    if dice.chance(0.2):
        text.append(f"expand_lattice\nqd##2[k1] = {-2.38 + dice.about(0.02)}")
    return "\n".join(text) + "\n"


def truth_of(path):
    """With Runge-Kutta's or with many steps, since Bmad's default methods are coarse off the design orbit."""
    setup = [
        "set global lattice_calc_on = F",
        "set global rf_on = F",
        "set bmad_com radiation_damping_on = F",
    ]
    setup += ["set ele sbend::* tracking_method = fixed_step_runge_kutta", "set ele sbend::* num_steps = 32"]
    setup += [
        f"set ele {key}::* num_steps = 50"
        for key in ("quadrupole", "sextupole", "octupole", "thick_multipole", "solenoid", "sol_quad")
    ]
    columns = "ele.a.phi,ele.b.phi,orbit.vec.1,orbit.vec.2,orbit.vec.3,orbit.vec.4,"
    columns += "ele.x_position,ele.y_position,ele.z_position"
    end, ring = tao(
        path,
        *setup,
        "set global lattice_calc_on = T",
        f"pipe lat_list 1@0>>END|model {columns}",
        "set ele sbend::* tracking_method = bmad_standard",
        "pipe ring_general",
    )
    end = np.array(end.split(";"), dtype=float)
    figures = {row[0]: row[-1] for row in (line.split(";") for line in ring.splitlines())}
    if figures["twiss_valid"] != "T":
        pytest.skip("This ring is unstable in Tao.")
    # Bmad's survey can take the offset of a `multipole` for an angle.
    floor = None if re.search(r": multipole.*_offset", path.read_text()) else end[6:]
    return Truth(
        end[:2] / math.tau, end[2:6], floor, {"i2": float(figures["I2"]), "i3": float(figures["I3"])}
    )


@pytest.mark.parametrize("seed", seeds(1, 8))
def test_a_random_ring_is_read_and_written_as_tao_has_it(tmp_path, seed):
    needs("bmad")
    path = tmp_path / "ring.bmad"
    path.write_text(random_file(seed))
    assert_reading(read_lattice(path), truth_of(path), integrals=1e-3)
    assert_export(path, TARGETS[(seed + 3) % len(TARGETS)])
