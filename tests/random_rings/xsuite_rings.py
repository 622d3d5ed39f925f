"""Small random rings as Xsuite's objects, with the attributes that its reader understands in combination."""

import math

import xtrack as xt
from dice import Dice

ENERGY = 2e9
CELLS = 16
FINE = {"integrator": "yoshida-6", "num_multipole_kicks": 42}


def placement(dice, length=0.0):
    moved = dice.some(0.2, shift_x=1e-4, shift_y=1e-4, shift_s=1e-3, rot_x_rad=2e-4, rot_y_rad=2e-4)
    return moved | dice.some(0.2, rot_s_rad_no_frame=5e-4) | {"rot_shift_anchor": dice.either(0, length / 2)}


def field_errors(dice, main=1.0):
    """A dipole, a quadrupole and a sextupole error in each of some of the four arrays.

    The relative ones count in units of the magnet's integrated strength, which is about `main`.
    """
    sizes = dict.fromkeys(("knl", "ksl"), (3e-5, 0.005, 0.3))
    sizes |= {f"{key}_rel": [size / main for size in row] for key, row in sizes.items()}
    return {
        key: [dice.either(0, dice.about(size)) for size in row]
        for key, row in sizes.items()
        if dice.random() < 0.25
    }


def bend(dice, angle, edge_model):
    length = 1.0 if angle > 0.1 else 0.2
    given = {
        "angle": angle,
        **FINE,
        **dice.some(0.5, k1=0.05, k2=0.5),
        **placement(dice, length),
        **field_errors(dice),
    }
    for side in ("edge_entry", "edge_exit"):
        given |= {f"{side}_model": edge_model, f"{side}_angle": dice.either(0, dice.about(0.1))}
        given |= dice.either({}, {f"{side}_hgap": dice.uniform(0.01, 0.02), f"{side}_fint": 0.5})
        given |= dice.either({}, {}, {}, {f"{side}_active": False}) if edge_model == "linear" else {}
    given |= dice.either({}, {"k0": angle / length * (1 + dice.about(3e-4))})
    given |= dice.either({}, {"rot_s_rad": dice.about(1.5)}) if angle < 0.1 else {}
    if dice.random() < 0.3:
        return xt.RBend(length_straight=length, rbend_angle_diff=dice.either(0, dice.about(0.02)), **given)
    return xt.Bend(length=length, **given)


def magnet(dice):
    kind, order, size = dice.either((xt.Quadrupole, 1, 0.3), (xt.Sextupole, 2, 20), (xt.Octupole, 3, 300))
    given = {f"k{order}": dice.about(size), f"k{order}s": dice.either(0, dice.about(size / 5))}
    given |= dice.some(0.3, rot_s_rad=0.1) | placement(dice, 0.2) | field_errors(dice, 0.2 * size)
    return kind(length=0.2, **FINE, **given)


def multipole(dice):
    fields = {key: [dice.either(0, dice.about(size)) for size in (3e-5, 0.02, 3)] for key in ("knl", "ksl")}
    thick = dice.either({}, {"length": 0.2, "isthick": True, **FINE})
    return xt.Multipole(**fields, **thick, **dice.some(0.3, rot_s_rad=0.1), **placement(dice))


def wall(dice):
    x, y = dice.uniform(4e-3, 9e-3), dice.uniform(3e-3, 6e-3)
    place = dice.some(0.5, shift_x=1e-3, shift_y=1e-3, rot_s_rad=1.0, rot_s_rad_no_frame=0.3)
    return dice.either(
        xt.LimitEllipse(a=x, b=y, **place),
        xt.LimitRect(min_x=-x, max_x=0.8 * x, min_y=-0.7 * y, max_y=y, **place),
        xt.LimitRectEllipse(max_x=0.8 * x, max_y=0.9 * y, a=x, b=y, **place),
    )


def other(dice):
    face = {"k": 0.3, "e1": dice.about(0.1), "hgap": dice.either(0, 0.02), "fint": 0.5}
    return dice.either(
        xt.UniformSolenoid(length=0.2, ks=dice.about(0.2), **placement(dice, 0.2)),
        xt.Rotation(rot_s_rad=dice.about(0.02)),
        xt.DipoleEdge(**face, **dice.some(0.3, rot_s_rad=0.3), **placement(dice)),
        xt.Cavity(length=dice.either(0, 0.2)),
        xt.DriftExact(length=0.2),
        xt.Marker(),
    )


def ring_line(seed):
    """A FODO ring, one of whose cells has random bends and other elements. Some of them may be sliced."""
    dice = Dice(seed)
    angle = math.pi / CELLS
    edge_model = dice.either("linear", "full")
    weak = dice.about(0.03)
    parts = {
        "own": bend(dice, angle - weak, edge_model),
        "weak": bend(dice, weak, edge_model),
        **{f"x{n}": dice.either(magnet, magnet, multipole, wall, other)(dice) for n in range(6)},
        "qf": xt.Quadrupole(length=0.3, k1=dice.uniform(2.02, 2.04)),
        "qd": xt.Quadrupole(length=0.3, k1=-dice.uniform(1.73, 1.75)),
        "b": xt.Bend(
            length=1.0, angle=angle, edge_entry_model=edge_model, edge_exit_model=edge_model, **FINE
        ),
        "twin": xt.Replica(parent_name="b"),
        "d": xt.Drift(length=0.3),
    }
    cell = ["qf", "d", "b", "d", "qd", "d", "twin", "d"]
    odd = ["qf", "x0", "x1", "d", "own", "weak", "x2", "qd", "x3", "x4", "b", "x5", "d"]
    line = xt.Line(elements=parts, element_names=2 * cell + odd + (CELLS - 3) * cell)
    line.particle_ref = xt.Particles(mass0=xt.ELECTRON_MASS_EV, q0=-1, energy0=ENERGY)
    if dice.random() < 0.3:
        thick, thin = (xt.Uniform(3, mode=mode) for mode in ("thick", "thin"))
        choices = [xt.Strategy(thick, name="own|x[012]"), xt.Strategy(thin, element_type=xt.Sextupole)]
        line.slice_thick_elements([xt.Strategy(None), *choices], with_progress=False)
    return line
