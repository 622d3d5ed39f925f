"""Small random rings as Xsuite's objects, with the attributes that its reader understands in combination."""

import math

import pytest
from in_engines import xsuite_line
from random_rings.harness import TARGETS, Dice, Truth, assert_export, assert_reading, seeds

from mathieu_bridge import read_lattice

xt = pytest.importorskip("xtrack", reason='needs the extra: pip install ".[xsuite]"')

ENERGY = 2e9
CELLS = 16
FINE = {"integrator": "yoshida-6", "num_multipole_kicks": 42}


def placement(dice, length=0.0):
    moved = dice.sized(0.2, shift_x=1e-4, shift_y=1e-4, shift_s=1e-3, rot_x_rad=2e-4, rot_y_rad=2e-4)
    return moved | dice.sized(0.2, rot_s_rad_no_frame=5e-4) | {"rot_shift_anchor": dice.one_of(0, length / 2)}


def field_errors(dice, main=1.0):
    """A dipole, a quadrupole and a sextupole error in each of some of the four arrays.

    The relative ones count in units of the magnet's integrated strength, which is about `main`.
    """
    sizes = dict.fromkeys(("knl", "ksl"), (3e-5, 0.005, 0.3))
    sizes |= {f"{key}_rel": [size / main for size in row] for key, row in sizes.items()}
    return {
        key: [dice.one_of(0, dice.about(size)) for size in row]
        for key, row in sizes.items()
        if dice.chance(0.25)
    }


def bend(dice, angle, edge_model):
    length = 1.0 if angle > 0.1 else 0.2
    given = {
        "angle": angle,
        **FINE,
        **dice.sized(0.5, k1=0.05, k2=0.5),
        **placement(dice, length),
        **field_errors(dice),
    }
    for side in ("edge_entry", "edge_exit"):
        given |= {f"{side}_model": edge_model, f"{side}_angle": dice.one_of(0, dice.about(0.1))}
        given |= dice.one_of({}, {f"{side}_hgap": dice.between(0.01, 0.02), f"{side}_fint": 0.5})
        given |= dice.one_of({}, {}, {}, {f"{side}_active": False}) if edge_model == "linear" else {}
    given |= dice.one_of({}, {"k0": angle / length * (1 + dice.about(3e-4))})
    given |= dice.one_of({}, {"rot_s_rad": dice.about(1.5)}) if angle < 0.1 else {}
    if dice.chance(0.3):
        return xt.RBend(length_straight=length, rbend_angle_diff=dice.one_of(0, dice.about(0.02)), **given)
    return xt.Bend(length=length, **given)


def magnet(dice):
    kind, order, size = dice.one_of((xt.Quadrupole, 1, 0.3), (xt.Sextupole, 2, 20), (xt.Octupole, 3, 300))
    given = {f"k{order}": dice.about(size), f"k{order}s": dice.one_of(0, dice.about(size / 5))}
    given |= dice.sized(0.3, rot_s_rad=0.1) | placement(dice, 0.2) | field_errors(dice, 0.2 * size)
    return kind(length=0.2, **FINE, **given)


def multipole(dice):
    fields = {key: [dice.one_of(0, dice.about(size)) for size in (3e-5, 0.02, 3)] for key in ("knl", "ksl")}
    thick = dice.one_of({}, {"length": 0.2, "isthick": True, **FINE})
    return xt.Multipole(**fields, **thick, **dice.sized(0.3, rot_s_rad=0.1), **placement(dice))


def wall(dice):
    x, y = dice.between(4e-3, 9e-3), dice.between(3e-3, 6e-3)
    place = dice.sized(0.5, shift_x=1e-3, shift_y=1e-3, rot_s_rad=1.0, rot_s_rad_no_frame=0.3)
    return dice.one_of(
        xt.LimitEllipse(a=x, b=y, **place),
        xt.LimitRect(min_x=-x, max_x=0.8 * x, min_y=-0.7 * y, max_y=y, **place),
        xt.LimitRectEllipse(max_x=0.8 * x, max_y=0.9 * y, a=x, b=y, **place),
    )


def other(dice):
    face = {"k": 0.3, "e1": dice.about(0.1), "hgap": dice.one_of(0, 0.02), "fint": 0.5}
    return dice.one_of(
        xt.UniformSolenoid(length=0.2, ks=dice.about(0.2), **placement(dice, 0.2)),
        xt.Rotation(rot_s_rad=dice.about(0.02)),
        xt.DipoleEdge(**face),
        xt.Cavity(length=dice.one_of(0, 0.2)),
        xt.DriftExact(length=0.2),
        xt.Marker(),
    )


def ring_line(seed):
    """A FODO ring, one of whose cells has random bends and other elements. Some of them may be sliced."""
    dice = Dice(seed)
    angle = math.pi / CELLS
    edge_model = dice.one_of("linear", "full")
    weak = dice.about(0.03)
    parts = {
        "own": bend(dice, angle - weak, edge_model),
        "weak": bend(dice, weak, edge_model),
        **{f"x{n}": dice.one_of(magnet, magnet, multipole, wall, other)(dice) for n in range(6)},
        "qf": xt.Quadrupole(length=0.3, k1=dice.between(2.0, 2.02)),
        "qd": xt.Quadrupole(length=0.3, k1=-dice.between(1.645, 1.655)),
        "b": xt.Bend(
            length=1.0, angle=angle, edge_entry_model=edge_model, edge_exit_model=edge_model, **FINE
        ),
        "twin": xt.Replica(parent_name="b"),
        "d": xt.Drift(length=0.3),
        "chamber": xt.LimitEllipse(a=0.02, b=0.015),
    }
    parts["b"].edge_entry_angle = parts["b"].edge_exit_angle = 0.05
    cell = ["qf", "d", "b", "d", "qd", "d", "twin", "d"]
    odd = ["qf", "x0", "x1", "d", "own", "weak", "x2", "qd", "x3", "x4", "b", "x5", "d"]
    line = xt.Line(elements=parts, element_names=["chamber"] + 2 * cell + odd + (CELLS - 3) * cell)
    line.particle_ref = xt.Particles(mass0=xt.ELECTRON_MASS_EV, q0=-1, energy0=ENERGY)
    if dice.chance(0.3):
        thick, thin = (xt.Uniform(3, mode=mode) for mode in ("thick", "thin"))
        # The face of a sliced bend becomes a matrix if it has a fringe field, and cannot be displaced then.
        names = "x[012]" if parts["own"].edge_entry_hgap or parts["own"].edge_exit_hgap else "own|x[012]"
        choices = [xt.Strategy(thick, name=names), xt.Strategy(thin, element_type=xt.Sextupole)]
        line.slice_thick_elements([xt.Strategy(None), *choices], with_progress=False)
    return line


def truth_of(line):
    table = line.twiss(method="4d", compute_chromatic_properties=False)
    floor = line.survey()
    orbit = [table[key][-1] for key in ("x", "px", "y", "py")]
    return Truth((table.qx, table.qy), orbit, [floor[key][-1] for key in "XYZ"])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("seed", seeds(1, 12, (13,)))
def test_a_random_ring_is_read_and_written_as_xsuite_has_it(tmp_path, seed):
    path = tmp_path / "ring.xsuite.json"
    ring_line(seed).to_json(path)
    assert_reading(read_lattice(path), truth_of(xsuite_line(path)))
    assert_export(path, TARGETS[seed % len(TARGETS)])
