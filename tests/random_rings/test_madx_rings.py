"""Random MAD-X files with all that the reader claims to understand, against MAD-X itself."""

import math

import pytest
from random_rings.harness import TARGETS, Dice, Truth, assert_export, assert_reading, seeds

from mathieu_bridge import read_lattice
from support import call, madx

CELLS = 6
ANGLE = math.pi / CELLS


def walls(dice):
    if not dice.chance(0.3):
        return {}
    a, b = dice.between(0.012, 0.02), dice.between(0.004, 0.01)
    shape, sizes = dice.one_of(
        ("circle", [a]),
        ("ellipse", [a, b]),
        ("rectangle", [a, b]),
        ("rectellipse", [a, b, 1.1 * a, 1.2 * b]),
        ("rectcircle", [a, b, 1.05 * a]),
    )
    return {"apertype": shape, "aperture": sizes} | dice.some_of(
        aper_offset=[dice.about(2e-3), dice.about(1e-3)]
    )


def shifts(dice):
    return dice.some_of(
        0.15, **{key: dice.about(1e-4) for key in ("dx", "dy", "ds", "dtheta", "dphi", "dpsi")}
    )


def tilt(dice):
    return dice.some_of(tilt=dice.one_of(math.pi / 2, math.pi / 4, -math.pi, dice.about(0.5)))


def main_bend(dice):
    faces = dice.some_of(e1=dice.about(0.03), e2=dice.about(0.03), fint=0.5, fintx=0.3, hgap=0.02)
    fields = dice.some_of(k1=dice.about(0.02), k2=dice.about(0.5))
    base = dice.one_of("sbend", "rbend")
    if base == "sbend":
        fields |= dice.some_of(0.3, k0=ANGLE * (1 + dice.about(2e-4)))
    else:
        faces = {"e1": -ANGLE / 2, "e2": -ANGLE / 2.1} | {key: faces[key] for key in faces if key[0] != "e"}
    return base, {"l": 1.0, "angle": ANGLE} | faces | fields | shifts(dice) | walls(dice)


def extra(dice):
    """One weak element of any class."""
    about = dice.about
    length = dice.between(0.1, 0.25)
    maybe_thick = dice.some_of(0.5, l=length)
    strengths = [dice.one_of(0, 0, about(2e-3)), about(0.01), about(0.3), about(20)]
    base, attributes = dice.one_of(
        ("quadrupole", {"l": length, "k1": about(0.08)} | dice.some_of(k1s=about(0.04))),
        ("sextupole", {"l": length, "k2": about(4)} | dice.some_of(k2s=about(2))),
        ("octupole", {"l": length, "k3": about(200)} | dice.some_of(k3s=about(100))),
        (
            "multipole",
            {"knl": strengths} | dice.some_of(ksl=[dice.one_of(0, about(1e-3)), about(5e-3), about(0.2)]),
        ),
        ("multipole", {"knl": [0.01], "lrad": 0.2} | dice.some_of(angle=0.0101)),
        ("sbend", {"l": length, "angle": about(0.02)} | dice.some_of(k1=about(0.05), e1=about(0.1))),
        ("solenoid", {"l": length, "ks": about(0.1)}),
        ("dipedge", {"h": 0.3, "e1": about(0.05)} | dice.some_of(0.7, hgap=0.02, fint=0.5)),
        (dice.one_of("hkicker", "vkicker"), maybe_thick | {"kick": about(1e-4)}),
        (
            dice.one_of("kicker", "tkicker"),
            maybe_thick | dice.some_of(0.7, hkick=about(1e-4), vkick=about(1e-4)),
        ),
        (dice.one_of("monitor", "hmonitor", "vmonitor", "instrument", "collimator"), maybe_thick),
        ("rfcavity", maybe_thick | {"volt": 0.5, "harmon": 60, "lag": 0.45}),
        ("matrix", {"rm21": about(0.01), "rm43": about(0.01)}),
        ("srotation", {"angle": about(0.02)}),
        ("marker", {}),
    )
    if base in ("matrix", "srotation"):
        return base, attributes
    if base not in ("marker", "rfcavity", "solenoid"):
        attributes |= tilt(dice)
    # MAD-X splits a slanted thin dipole's weak focusing, and loses the sign of a tilted one's field error.
    if "lrad" in attributes and (
        "angle" in attributes or abs(math.sin(2 * attributes.get("tilt", 0))) > 1e-9
    ):
        attributes.pop("tilt", None)
    return base, attributes | walls(dice) | (shifts(dice) if base not in ("dipedge", "rfcavity") else {})


def definition(name, base, attributes):
    texts = [f"{key}={value}".replace("[", "{").replace("]", "}") for key, value in attributes.items()]
    return f"{name}: {', '.join([base, *texts])};"


def random_file(seed):
    dice = Dice(seed)
    extras = [extra(dice) for _ in range(CELLS)]
    text = [
        f"beam, particle={dice.one_of('electron', 'positron')}, energy=1.5;",
        "kf := 2.0 + dk; dk = 0.01;",
        "q: quadrupole, l=0.3;\nqf: q, k1:=kf;",
        definition("qd", "q", {"k1": -2.38} | shifts(dice) | walls(dice)),
        definition("b", *main_bend(dice)),
        *(definition(f"x{n}", *each) for n, each in enumerate(extras)),
        "sf: sextupole, l=0.1, k2=2;" if dice.chance() else "sf: multipole, knl={0, 0, 0.2};",
    ]
    if dice.chance():
        text += ["d: drift, l=0.25;", "h: line=(d, b, d);"]
        cells = [f"qf, sf, h, qd, {dice.one_of('h', '-h')}, x{n}" for n in range(CELLS)]
        text.append(f"ring: line=({', '.join(cells)});")
    else:
        text.append(f"ring: sequence, l={3.9 * CELLS}, refer=centre;")
        places = {"qf": 0.15, "sf": 0.36, "b": 1.1, "qd": 1.95}
        for n in range(CELLS):
            text += [
                f"{name}, at={3.9 * n + at};" for name, at in (*places.items(), ("b", 2.85), (f"x{n}", 3.7))
            ]
        text.append("endsequence;")
    text.append("use, sequence=ring;")
    if dice.chance(0.3):
        text.append(f"eoption, seed={seed + 1}; select, flag=error, class={dice.one_of('qf', 'b', 'sf')};")
        text.append("ealign, dx:=5e-5*gauss(), dy:=5e-5*gauss(), dpsi:=1e-4*gauss();")
        text.append(
            "select, flag=error, clear; select, flag=error, class=qd; efcomp, dkn:={0, 1e-3*gauss()};"
        )
        text.append("select, flag=error, clear; select, flag=error, class=b; efcomp, dkn:={3e-5*gauss()};")
    return "\n".join(text) + "\n"


def truth_of(path):
    with madx(call(path)) as engine:
        elements = list(engine.sequence.ring.expanded_elements)
        for cavity in {e.name.partition("[")[0] for e in elements if e.base_name == "rfcavity"}:
            engine.input(f"{cavity}, volt=0;")
        table = engine.twiss()
        orbit = [table[key][-1] for key in ("x", "px", "y", "py")]
        tunes = table.mux[-1], table.muy[-1]
        floor = [engine.survey()[key][-1] for key in "xyz"]
        bends_in_twiss_alone = any(e.base_name == "multipole" and e.ksl[0] for e in elements)
    return Truth(tunes, orbit, None if bends_in_twiss_alone else floor)


@pytest.mark.parametrize("seed", seeds(4, 36))
def test_a_random_ring_is_read_and_written_as_madx_has_it(tmp_path, seed):
    path = tmp_path / "ring.madx"
    path.write_text(random_file(seed))
    # TWISS has the orbit's effects only to first order.
    assert_reading(read_lattice(path), truth_of(path), tune=3e-5, orbit=3e-6)
    assert_export(path, TARGETS[seed % len(TARGETS)])
