"""A variable acts as in its file's own code, or is refused, also where its value hides how it acts."""

import json

import pytest
from pytest import approx

from mathieu_bridge import InputError, PhysicsWarning, Target, lattice_optics, match, read_lattice
from mathieu_bridge.exporters import to_pyat, write_lattice
from mathieu_bridge.validation import optics_in_own_code
from support import call, madx, needs

MAGNETS = """beam, particle=electron, energy:=en; v = 0; ld = 0.4; kq = 1.8; kd = -2.16;
qf: quadrupole, l=0.3, k1:=kq; qd: quadrupole, l=0.3, k1:=kd; b: sbend, l=1, angle=pi/10;
d: drift, l:=ld; x: marker;
"""
RING = "cell: line=(qf, d, b, d, qd, d, b, d); ring: line=(x, 10*cell); use, sequence=ring;"


@pytest.fixture
def ring_with(tmp_path):
    def written(element="x: marker;", after="", value=0.0, ring=RING):
        path = tmp_path / f"ring{value}.madx"
        own = MAGNETS.replace("x: marker;", element).replace("v = 0;", f"v = {value};")
        path.write_text(f"en = 1.5; {own} {ring} {after}")
        return path

    return written


def tunes(ring):
    optics = lattice_optics(ring)
    return optics.tune_x, optics.tune_y


def in_madx(path, settings=""):
    with madx(f"{call(path)} {settings}") as engine:
        summary = engine.twiss().summary
        return summary.q1, summary.q2


@pytest.mark.parametrize(
    ("element", "after"),
    [
        ("x: multipole, knl:={0, 0.01 * (1 + v)^2^3};", ""),
        ("x: multipole, knl:={0.01 + v, 0.01}, lrad=0.1;", ""),
        ("x: quadrupole, l=0.1, k1:=v;", "select, flag=error, pattern=^x; efcomp, dkn={0, 0.01};"),
    ],
)
def test_it_acts_as_in_madx_and_survives_a_copy(ring_with, tmp_path, element, after):
    ring = read_lattice(ring_with(element, after))
    wanted = approx(in_madx(ring_with(element, after, 0.05)), abs=1e-9)
    assert tunes(ring.with_values({"v": 0.05})) == wanted
    assert (
        in_madx(write_lattice(ring, tmp_path / "copy.madx").path, "v = 0.05; use, sequence=ring;") == wanted
    )


@pytest.mark.parametrize(
    "element",
    [
        "x: sbend, l=0.1, angle=0.01, k1s:=v;",
        "x: sbend, l=0.1, angle=0.01, e1:=v, kill_ent_fringe;",
        "x: multipole, angle:=0.01 + v, knl={0.01};",
        "w := 10 * v; x: quadrupole, l=0.1, k1:=floor(w);",
    ],
)
def test_an_attribute_that_does_more_or_less_than_ours_is_refused(ring_with, element):
    with pytest.raises(InputError, match="v cannot be changed"):
        read_lattice(ring_with(element)).with_values({"v": 0.2})


@pytest.mark.parametrize(("length", "inner", "first"), [("9 + v", 4, 1), (9, "4 + v", 1), (9, 4, "1 + v")])
def test_each_kind_of_position_is_refused_and_listed(ring_with, tmp_path, length, inner, first):
    text = f"""s: sequence, l=1; qd, at=0.5; endsequence;
    ring: sequence, l:={length}; qf, at:={first}; s, at:={inner}; qf, at=7; endsequence;
    use, sequence=ring;"""
    ring = read_lattice(ring_with(ring=text))
    with pytest.raises(InputError, match="a position"):
        ring.with_values({"v": 0.1})
    assert "positions become numbers" in write_lattice(ring, tmp_path / "copy.madx").losses[-1].text


@pytest.mark.parametrize("name", ["en", "v"])
def test_a_variable_that_was_taken_only_once_warns(ring_with, name):
    with pytest.warns(PhysicsWarning, match=f"No element follows {name}"):
        read_lattice(ring_with("x: quadrupole, l=0.1, k1=v;")).with_values({name: 2.0})


def test_a_mirrored_bend_exchanges_the_expressions_of_equal_faces(ring_with, tmp_path):
    ring = read_lattice(ring_with("x: sbend, l=0.05, angle=0.01, e1:=v, e2:=-v;"))
    both = write_lattice(ring + ring[:1].reversed(), tmp_path / "both.madx")
    changed = ring.with_values({"v": 0.1})
    assert in_madx(both.path, f"v = 0.1; use, sequence={both.name};") == approx(
        tunes(changed + changed[:1].reversed()), abs=1e-9
    )


def test_match_takes_no_length_below_zero_through_a_variable(ring_with):
    found = match(read_lattice(ring_with()), ["ld"], [Target("length", 20.0)])
    assert (found.passed, found.values["ld"]) == (False, approx(0, abs=1e-8))
    assert "ld is at its lower bound" in found.problems[1]


@pytest.mark.parametrize("vary", [["kq", "qf.k1", "kd"], ["q*.k1", "ld"]])
def test_the_values_of_a_match_give_its_ring_again(ring_with, tmp_path, vary):
    ring = read_lattice(ring_with())
    found = match(ring, vary, [Target("tune_x", 2.3), Target("tune_y", 2.4)], check=True)
    path = write_lattice(ring.with_values(found.values), tmp_path / "matched.madx").path
    assert in_madx(path, "use, sequence=ring;") == approx((2.3, 2.4))


def test_a_pyat_lattice_can_be_joined(ring_with):
    ring = read_lattice(ring_with())
    assert tunes(ring + to_pyat(ring)) == approx([2 * tune for tune in in_madx(ring_with())])


def test_a_reversed_elegant_bend_follows_its_faces(tmp_path):
    needs("elegant")

    def written(value):
        (tmp_path / "ring.lte").write_text(
            f"""% {value} sto v
qf: quad, l=0.3, k1=1.8
qd: quad, l=0.3, k1=-2.16
b: sben, l=1, angle=0.3, e1="v", e2=0
d: drif, l=0.4
cell: line=(qf, d, b, d, qd, d, -b, d)
ring: line=(10*cell)
"""
        )
        return tmp_path / "ring.lte"

    ours = tunes(read_lattice(written(0), energy=1.5e9).with_values({"v": 0.1}))
    theirs = optics_in_own_code(written(0.1), energy=1.5e9)
    assert ours == approx((theirs["tune_x"], theirs["tune_y"]), abs=1e-6)


def test_xsuite_gets_back_what_we_do_not_follow(tmp_path):
    xt = pytest.importorskip("xtrack")
    env = xt.Environment()
    env["v"] = env["w"] = 0.0
    row = [
        env.new("fixed", xt.Bend, length=1, angle="0.01 + w", k0=0.01),
        env.new("r", xt.RBend, length_straight=1, angle="0.01 + w"),
        env.new("m", xt.Multipole, knl=["v", 0, "2 * v"]),
    ]
    line = env.new_line(components=row)
    line.particle_ref = xt.Particles(mass0=xt.ELECTRON_MASS_EV, energy0=1e9)
    ring = read_lattice(line)
    with pytest.raises(InputError, match="the angle of 'fixed' follows it"):
        ring.with_values({"w": 0.01})
    copy = xt.Line.from_dict(json.loads(write_lattice(ring, tmp_path / "copy.xsuite.json").data))
    copy.vars.update({"v": 0.001, "w": 0.01})
    assert (copy["fixed"].angle, copy["r"].angle, *list(copy["m"].knl)[:3]) == approx(
        (0.02, 0.02, 0.001, 0, 0.002)
    )


def test_opa_lists_a_variable_whose_expression_is_too_long(ring_with, tmp_path):
    ring = read_lattice(ring_with(f"long := {' + '.join(['1.23456789 * kq * kd'] * 20)}; x: marker;"))
    assert write_lattice(ring, tmp_path / "ring.opa").losses[-1].text.endswith("become numbers: long")


def test_plain_numbers_leave_out_the_zeros_of_variables(ring_with, tmp_path):
    ring = read_lattice(ring_with("x: sbend, l=0.5, tilt:=v, fint=0.5, fintx:=v;"))
    text = write_lattice(ring.as_numbers(), tmp_path / "plain.madx").data.decode()
    assert "x: sbend, l=0.5, fint=0.5, fintx=0.0;" in text
