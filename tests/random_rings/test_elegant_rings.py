"""Small random rings as elegant's text, with the parameters that its reader understands in combination."""

import math

import numpy as np
import pytest
from in_elegant import floor, tracked
from random_rings.harness import TARGETS, Dice, Truth, assert_export, assert_reading, eigentunes, seeds

from mathieu_bridge import read_lattice

ENERGY = 2e9
CELLS = 16


def shifts(dice):
    return dice.sized(0.25, dx=1e-4, dy=1e-4, dz=1e-3)


def sector_bend(dice, angle):
    kind = dice.one_of("csbend", "csbend", "sben", "rben")
    given = {
        "l": 1.0 if angle > 0.1 else 0.2,
        "angle": angle,
        **dice.sized(0.5, e1=0.1, e2=0.1, k1=0.05, k2=0.5),
    }
    given |= dice.sized(0.2, fse=3e-4, fse_dipole=3e-4, fse_quadrupole=0.05) | shifts(dice)
    given |= dice.one_of({}, {"hgap": 0.02}, {"hgap": 0.02, "fint": 0.3})
    given |= dice.one_of({}, {}, {}, {"edge1_effects": 0}, {"edge2_effects": 0})
    if kind == "csbend":
        given |= {"n_slices": 30} | dice.sized(0.15, xkick=3e-5, ykick=3e-5)
        given |= dice.one_of({}, {"fint1": 0.2, "fint2": 0.7})
        given |= dice.one_of({}, {"malign_method": 1}, {"malign_method": 3})
    if abs(angle) < 0.05 and not given.keys() & {"dx", "dy", "dz"}:
        given["tilt"] = dice.one_of(0, math.pi / 2, dice.about(0.5))
    return kind, given


def straight_bend(dice, angle):
    given = {"l": 1.0, "angle": angle, "n_slices": 30, **dice.sized(0.4, k1=0.03, k2=0.3)}
    return "ccbend", given | dice.sized(0.3, fse=3e-4, fse_dipole=3e-4, fse_quadrupole=0.05, xkick=3e-5)


def magnet(dice):
    kind, given = dice.one_of(
        ("kquad", {"k1": dice.about(0.3), **dice.sized(0.3, hkick=3e-5, vkick=3e-5, hcalibration=2)}),
        ("quad", {"k1": dice.about(0.3), **dice.sized(0.3, hkick=3e-5, vkick=3e-5, vcalibration=2)}),
        ("kquad", {"bore": 0.03, "b": dice.about(0.05)}),
        ("ksext", {"k2": dice.about(20), **dice.sized(0.3, k1=0.1, j1=0.05, hkick=3e-5, vkick=3e-5)}),
        ("ksext", {"bore": 0.03, "b": dice.about(0.05)}),
        ("sext", {"k2": dice.about(20), **dice.sized(0.3, k1=0.1, j1=0.05)}),
        ("koct", {"k3": dice.about(300)}),
    )
    given |= {"n_slices": 20} if kind.startswith("k") else {}
    # elegant's matrices scale the gradient of a KSEXT by its FSE, and its tracking does not.
    given |= {} if kind == "ksext" and given.keys() & {"k1", "j1"} else dice.sized(0.3, fse=0.1)
    return kind, {"l": 0.2, **given, **dice.sized(0.3, tilt=0.1), **shifts(dice)}


def multipole(dice):
    """elegant's own matrices take one of order 0 for a bend, so it has no optics there."""
    order = dice.one_of(1, 2, 3)
    given = {
        "order": order,
        "knl": dice.about((0.05, 4, 50)[order - 1]),
        **dice.sized(0.3, factor=1, tilt=0.1),
    }
    return "mult", given | dice.one_of({}, {"l": 0.2, "n_slices": 20}) | shifts(dice)


def corrector(dice):
    kind = dice.one_of("hkick", "vkick", "kicker", "ehkick", "evkick", "ekicker")
    kicks = (
        dice.sized(0.8, hkick=5e-5, vkick=5e-5)
        if "kicker" in kind
        else dice.sized(0.8, kick=5e-5, calibration=1)
    )
    return kind, {
        "l": dice.one_of(0, 0.2),
        "steering": dice.one_of(0, 1, 1),
        **kicks,
        **dice.sized(0.3, tilt=1.5),
    }


def wall(dice):
    x, y = dice.between(4e-3, 9e-3), dice.between(3e-3, 6e-3)
    place = {"l": dice.one_of(0, 0.2), **dice.sized(0.5, dx=1e-3, dy=1e-3)}
    return dice.one_of(
        ("ecol", {"x_max": x, "y_max": y, **place}),
        ("rcol", {"x_max": x, "y_max": dice.one_of(0, y), **place}),
        ("maxamp", {"x_max": 2 * x, "y_max": 2 * y, "elliptical": dice.one_of(0, 1)}),
    )


def other(dice):
    return dice.one_of(
        (dice.one_of("moni", "hmon", "vmon"), {"l": dice.one_of(0, 0.1)}),
        ("sole", {"l": 0.2, dice.one_of("ks", "b"): dice.about(0.2), **shifts(dice)}),
        ("rotate", {"tilt": dice.about(0.02)}),
        ("wiggler", {"l": 0.2, "b": 1.5, "poles": dice.one_of(*range(4, 10))}),
        ("kquse", {"l": 0.2, "n_slices": 20, **dice.sized(0.7, k1=0.3, k2=10, fse1=0.1, fse2=0.1, tilt=0.1)}),
        ("edrift", {"l": 0.2}),
        ("mark", {}),
    )


def statement(dice, name, kind, given):
    """With some numbers as RPN, and some definitions as a change to another."""
    words = [
        f'{key}="{value / 2!r} 2 *"' if dice.chance(0.1) else f"{key}={value!r}"
        for key, value in given.items()
    ]
    if kind != "rben" and len(words) > 1 and dice.chance(0.2):
        return f"{name}0: {', '.join([kind, *words[:-1]])}\n{name}: {name}0, {words[-1]}"
    return f"{name}: " + ", &\n  ".join([kind, *words])


def ring_text(seed):
    """A FODO ring, one of whose cells has a random bend and several random elements."""
    dice = Dice(seed)
    angle = math.pi / CELLS
    edge_order = dice.one_of(1, 2)
    weak = dice.about(0.03)
    parts = {
        "own": dice.one_of(sector_bend, sector_bend, straight_bend)(dice, angle - weak),
        "weak": sector_bend(dice, weak),
        **{f"x{n}": dice.one_of(magnet, magnet, multipole, corrector, wall, other)(dice) for n in range(6)},
        "qf": ("kquad", {"l": 0.3, "k1": dice.between(2.02, 2.04), "n_slices": 30}),
        "qd": ("kquad", {"l": 0.3, "k1": -dice.between(1.68, 1.7), "n_slices": 30}),
        "b": ("csbend", {"l": 1.0, "angle": angle, "e1": 0.1, "n_slices": 30}),
        "d": ("drif", {"l": 0.3}),
        "chamber": ("ecol", {"x_max": 0.02, "y_max": 0.015}),
    }
    if any(kind == "maxamp" for kind, _ in parts.values()):  # it would be off the orbit in a CCBEND
        parts["own"] = sector_bend(dice, angle - weak)
    for kind, given in parts.values():
        if kind in ("csbend", "sben", "rben"):
            given["edge_order"] = edge_order
    twins = dice.one_of("weak", "weak", "weak, weak", "weak, -weak")
    return "\n".join(
        [
            *(statement(dice, name, *part) for name, part in parts.items()),
            "cell: line=(qf, d, b, d, qd, d, -b, d)",
            f"half: line=(x0, x1, own, {dice.one_of('d, ', '')}{twins}, x2)",
            f"odd: line=(d, {dice.one_of('', '-')}half, qd, x3, x4, b, x5, d)",
            f"ring: line=(chamber, 2*cell, qf, {dice.one_of('', '-')}odd, {CELLS - 3}*cell)\n",
        ]
    )


def truth_of(path):
    """The closed orbit and the tunes from elegant's tracking, which the reader does not ask."""
    orbit = np.zeros(4)
    for _ in range(4):
        ends = tracked(path, orbit + 1e-7 * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)]), ENERGY)
        turn = (ends[1:5] - ends[5:]).T / 2e-7
        orbit += np.linalg.solve(np.eye(4) - turn, ends[0] - orbit)
    # On the floor, elegant takes the orbit through a CCBEND for an arc, also where it has a gradient.
    end = None if "ccbend" in path.read_text() else floor(path, ENERGY)[:3]
    return Truth(eigentunes(turn), tuple(orbit), end)


@pytest.mark.parametrize("seed", seeds(3, 24))
def test_a_random_ring_is_read_and_written_as_elegant_has_it(tmp_path, seed):
    path = tmp_path / "ring.lte"
    path.write_text(ring_text(seed))
    truth = truth_of(path)
    assert_reading(
        read_lattice(path, energy=ENERGY), truth, tune=1e-4 if "ccbend" in path.read_text() else 2e-5
    )
    assert_export(path, TARGETS[seed % len(TARGETS)], energy=ENERGY)
