"""Small random rings as elegant's text, with the parameters that its reader understands in combination."""

import math

from dice import Dice

ENERGY = 2e9
CELLS = 16


def shifts(dice):
    return dice.some(0.25, dx=1e-4, dy=1e-4, dz=1e-3)


def sector_bend(dice, angle):
    kind = dice.either("csbend", "csbend", "sben", "rben")
    given = {
        "l": 1.0 if angle > 0.1 else 0.2,
        "angle": angle,
        **dice.some(0.5, e1=0.1, e2=0.1, k1=0.05, k2=0.5),
    }
    given |= dice.some(0.2, fse=3e-4, fse_dipole=3e-4, fse_quadrupole=0.05) | shifts(dice)
    given |= dice.either({}, {"hgap": 0.02}, {"hgap": 0.02, "fint": 0.3})
    given |= dice.either({}, {}, {}, {"edge1_effects": 0}, {"edge2_effects": 0})
    if kind == "csbend":
        given |= {"n_slices": 30} | dice.some(0.15, xkick=3e-5, ykick=3e-5)
        given |= dice.either({}, {"fint1": 0.2, "fint2": 0.7})
        given |= dice.either({}, {"malign_method": 1}, {"malign_method": 3})
    if abs(angle) < 0.05 and not given.keys() & {"dx", "dy", "dz"}:
        given["tilt"] = dice.either(0, math.pi / 2, dice.about(0.5))
    return kind, given


def straight_bend(dice, angle):
    given = {"l": 1.0, "angle": angle, "n_slices": 30, **dice.some(0.4, k1=0.03, k2=0.3)}
    return "ccbend", given | dice.some(0.3, fse=3e-4, fse_dipole=3e-4, fse_quadrupole=0.05, xkick=3e-5)


def magnet(dice):
    kind, given = dice.either(
        ("kquad", {"k1": dice.about(0.3), **dice.some(0.3, hkick=3e-5, vkick=3e-5, hcalibration=2)}),
        ("quad", {"k1": dice.about(0.3), **dice.some(0.3, hkick=3e-5, vkick=3e-5, vcalibration=2)}),
        ("kquad", {"bore": 0.03, "b": dice.about(0.05)}),
        ("ksext", {"k2": dice.about(20), **dice.some(0.3, k1=0.1, j1=0.05, hkick=3e-5, vkick=3e-5)}),
        ("ksext", {"bore": 0.03, "b": dice.about(0.05)}),
        ("sext", {"k2": dice.about(20), **dice.some(0.3, k1=0.1, j1=0.05)}),
        ("koct", {"k3": dice.about(300)}),
    )
    given |= {"n_slices": 20} if kind.startswith("k") else {}
    return kind, {"l": 0.2, **given, **dice.some(0.3, fse=0.1, tilt=0.1), **shifts(dice)}


def multipole(dice):
    order = dice.randrange(4)
    given = {
        "order": order,
        "knl": dice.about((3e-5, 0.05, 4, 50)[order]),
        **dice.some(0.3, factor=1, tilt=0.1),
    }
    return "mult", given | dice.either({}, {"l": 0.2, "n_slices": 20}) | shifts(dice)


def corrector(dice):
    kind = dice.either("hkick", "vkick", "kicker", "ehkick", "evkick", "ekicker")
    kicks = (
        dice.some(0.8, hkick=5e-5, vkick=5e-5)
        if "kicker" in kind
        else dice.some(0.8, kick=5e-5, calibration=1)
    )
    return kind, {
        "l": dice.either(0, 0.2),
        "steering": dice.either(0, 1, 1),
        **kicks,
        **dice.some(0.3, tilt=1.5),
    }


def wall(dice):
    x, y = dice.uniform(4e-3, 9e-3), dice.uniform(3e-3, 6e-3)
    place = {"l": dice.either(0, 0.2), **dice.some(0.5, dx=1e-3, dy=1e-3)}
    return dice.either(
        ("ecol", {"x_max": x, "y_max": y, **place}),
        ("rcol", {"x_max": x, "y_max": dice.either(0, y), **place}),
        ("maxamp", {"x_max": 2 * x, "y_max": 2 * y, "elliptical": dice.either(0, 1)}),
    )


def other(dice):
    return dice.either(
        (dice.either("moni", "hmon", "vmon"), {"l": dice.either(0, 0.1)}),
        ("sole", {"l": 0.2, dice.either("ks", "b"): dice.about(0.2), **shifts(dice)}),
        ("rotate", {"tilt": dice.about(0.02)}),
        ("wiggler", {"l": 0.2, "b": 1.5, "poles": dice.randrange(4, 10)}),
        ("kquse", {"l": 0.2, "n_slices": 20, **dice.some(0.7, k1=0.3, k2=10, fse1=0.1, fse2=0.1, tilt=0.1)}),
        ("edrift", {"l": 0.2}),
        ("mark", {}),
    )


def statement(dice, name, kind, given):
    """With some numbers as RPN, and some definitions as a change to another."""
    words = [
        f'{key}="{value / 2!r} 2 *"' if dice.random() < 0.1 else f"{key}={value!r}"
        for key, value in given.items()
    ]
    if kind != "rben" and len(words) > 1 and dice.random() < 0.2:
        return f"{name}0: {', '.join([kind, *words[:-1]])}\n{name}: {name}0, {words[-1]}"
    return f"{name}: " + ", &\n  ".join([kind, *words])


def ring_text(seed):
    """A FODO ring, one of whose cells has a random bend and several random elements."""
    dice = Dice(seed)
    angle = math.pi / CELLS
    edge_order = dice.either(1, 2)
    weak = dice.about(0.03)
    parts = {
        "own": dice.either(sector_bend, sector_bend, straight_bend)(dice, angle - weak),
        "weak": sector_bend(dice, weak),
        **{f"x{n}": dice.either(magnet, magnet, multipole, corrector, wall, other)(dice) for n in range(6)},
        "qf": ("kquad", {"l": 0.3, "k1": dice.uniform(2.02, 2.04), "n_slices": 30}),
        "qd": ("kquad", {"l": 0.3, "k1": -dice.uniform(1.68, 1.7), "n_slices": 30}),
        "b": ("csbend", {"l": 1.0, "angle": angle, "e1": 0.1, "n_slices": 30}),
        "d": ("drif", {"l": 0.3}),
    }
    for kind, given in parts.values():
        if kind in ("csbend", "sben", "rben"):
            given["edge_order"] = edge_order
    twins = dice.either("weak", "weak", "weak, weak", "weak, -weak")
    return "\n".join(
        [
            *(statement(dice, name, *part) for name, part in parts.items()),
            "cell: line=(qf, d, b, d, qd, d, -b, d)",
            f"half: line=(x0, x1, d, own, {dice.either('d, ', '')}{twins}, x2)",
            f"odd: line=(qf, {dice.either('', '-')}half, qd, x3, x4, b, x5, d)",
            f"ring: line=(2*cell, {dice.either('', '-')}odd, {CELLS - 3}*cell)\n",
        ]
    )
