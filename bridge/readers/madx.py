"""MAD-X files, run by MAD-X itself and read back from its expanded sequence."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..engines.madx_process import madx_with
from ..lattice.element import Element, Kind, single_order
from ..lattice.losses import Loss, summarise_losses
from ..lattice.model import Item, Lattice, Line
from ..physics.constants import SPEED_OF_LIGHT
from ..support.arrays import Pair
from ..support.errors import ReadWarning
from ..support.text import some_of
from .common import harmonic_number, particle_loss, rolled_kick, strengths


class _Attributes(dict[str, Any]):
    """An element's attributes; those left out are zero."""

    def __missing__(self, key: str) -> float:
        return 0.0


def _bend(name: str, a: _Attributes) -> Element:
    # MAD-X has already turned a rectangular bend's chord into the arc; its faces add half the angle.
    face = a["angle"] / 2 if a["base"] == "rbend" else 0.0
    if not a["arc"]:
        return Element(name, "marker")
    return Element(
        name,
        "bend",
        a["arc"],
        a["angle"],
        strengths((0, a["k1"], a["k2"]), 1),
        e1=0.0 if a["kill_ent_fringe"] else a["e1"] + face,
        e2=0.0 if a["kill_exi_fringe"] else a["e2"] + face,
        gap=2 * a["hgap"],
        fint1=0.0 if a["kill_ent_fringe"] else a["fint"],
        fint2=0.0 if a["kill_exi_fringe"] else a["fint"] if a["fintx"] < 0 else a["fintx"],
        tilt=a["tilt"],
    )


def _straight(kind: Kind, order: int) -> Callable[[str, _Attributes], Element]:
    def build(name: str, a: _Attributes) -> Element:
        if not a["arc"]:
            return Element(name, "marker")
        kn, ks = single_order(order, a[f"k{order}"]), strengths(single_order(order, a[f"k{order}s"]))
        return Element(name, kind, a["arc"], kn=kn, ks=ks, tilt=a["tilt"])

    return build


def _multipole(name: str, a: _Attributes) -> Element:
    kn, ks = strengths(a.get("knl", ()), 2), strengths(a.get("ksl", ()))
    return Element(name, "multipole", kn=kn, ks=ks, tilt=a["tilt"])


def _corrector(name: str, a: _Attributes) -> Element:
    kick = {"hkicker": complex(a["kick"], 0), "vkicker": complex(0, a["kick"])}.get(a["base"])
    kick = rolled_kick(kick or complex(a["hkick"], a["vkick"]), a["tilt"])
    return Element(name, "corrector", a["arc"], hkick=kick.real, vkick=kick.imag)


def _cavity(name: str, a: _Attributes) -> Element:
    phase = math.tau * a["lag"]
    return Element(name, "cavity", a["arc"], voltage=a["volt"] * 1e6, harmonic=a["harmonic"], phase=phase)


def _passive(name: str, a: _Attributes) -> Element:
    return Element(name, "drift" if a["arc"] or a["base"] == "drift" else "marker", a["arc"])


_PASSIVE = ("drift", "marker", "instrument", "placeholder", "collimator", "rcollimator", "ecollimator")
_BUILDERS: dict[str, Callable[[str, _Attributes], Element]] = {
    "sbend": _bend,
    "rbend": _bend,
    "quadrupole": _straight("quadrupole", 1),
    "sextupole": _straight("sextupole", 2),
    "octupole": _straight("octupole", 3),
    "multipole": _multipole,
    "rfcavity": _cavity,
    "solenoid": lambda name, a: (
        Element(name, "solenoid", a["arc"], solenoid=a["ks"]) if a["arc"] else _passive(name, a)
    ),
    "srotation": lambda name, a: Element(name, "rotation", tilt=a["angle"]),
    **dict.fromkeys(("hkicker", "vkicker", "kicker", "tkicker"), _corrector),
    **dict.fromkeys(("monitor", "hmonitor", "vmonitor"), lambda name, a: Element(name, "monitor", a["arc"])),
    **dict.fromkeys(_PASSIVE, _passive),
}


def _aperture(a: _Attributes) -> Pair | None:
    sizes = [*a.get("aperture", ()), 0.0, 0.0]
    half_axes = {"circle": (sizes[0], sizes[0]), "ellipse": (sizes[0], sizes[1])}.get(a["apertype"])
    return half_axes if half_axes and min(half_axes) > 0 else None


def _lost(a: _Attributes) -> Iterator[tuple[str, bool]]:
    base = a["base"]
    if base not in _BUILDERS:
        yield f"a MAD-X {base} becomes a drift", True
    if a["errors"] or any(a[key] for key in ("dx", "dy", "ds", "dtheta", "dphi", "dpsi", "ktap")):
        yield "misalignments, field errors and tapering are dropped", True
    if base == "multipole" and (a.get("knl", [0])[0] or a.get("ksl", [0])[0] or a["angle"]):
        yield "the bending of a thin multipole is dropped", True
    if base == "solenoid" and not a["arc"] and a["ksi"]:
        yield "a thin solenoid becomes a marker", True
    if (
        base in ("sbend", "rbend")
        and a["k0"]
        and not math.isclose(a["k0"] * a["arc"], a["angle"], rel_tol=1e-8)
    ):
        yield (
            "a k0 other than angle/length is dropped",
            not math.isclose(a["k0"] * a["arc"], a["angle"], rel_tol=1e-5),
        )
    if base in ("sbend", "rbend") and any(a[key] for key in ("h1", "h2", "k1s", "k2s", "k3", "k3s")):
        yield (
            "pole-face curvature and the k1s, k2s, k3 and k3s of a bend are dropped",
            bool(a["h1"] or a["h2"]),
        )
    if base != "multipole" and (a["knl"] or a["ksl"]):
        yield "knl and ksl of a thick magnet, which TWISS ignores, are dropped", False
    if (a["aperture"] and _aperture(a) is None) or a["xsize"] or a["ysize"] or a["aper_offset"]:
        yield "apertures other than centred circles and ellipses are dropped", False


def read(path: Path, segment: str | None) -> Lattice:
    with madx_with(path, segment) as process:
        names, found = process.expanded()
        beam = dict(process.madx.sequence[process.sequence].beam)
        undefined = process.script.never_set(process.query("zero_variables"))
    if undefined:
        warnings.warn(f"{path}: never set, so taken as 0 by MAD-X: {some_of(undefined, 8)}.", ReadWarning, 2)
    if not process.script.sets_energy:
        warnings.warn(f"{path}: no beam energy is given; as in MAD-X, it is 1 GeV.", ReadWarning, 2)
    revolution = beam["beta"] * SPEED_OF_LIGHT / max(1e-300, math.fsum(found[name]["arc"] for name in names))
    elements, losses = {}, []
    gaps: dict[float, Element] = {}
    for name, values in found.items():
        a = _Attributes(values)
        a["harmonic"] = float(a["harmon"]) or harmonic_number(a["freq"] * 1e6, revolution, beam["beta"])
        made = _BUILDERS.get(a["base"], _passive)(name, a)
        if re.fullmatch(r"drift_\d+", name):  # MAD-X's own name for a gap; equal gaps become one element
            made = gaps.setdefault(round(made.length, 11), replace(made, name=f"dr_{len(gaps)}"))
        elements[name] = replace(made, aperture=_aperture(a)) if a["aperture"] else made
        losses += [(name, text, optics) for text, optics in _lost(a)]
    summary = summarise_losses(losses)
    if beam["bv"] != 1:
        summary += (Loss("the beam's bv = -1, which reverses every field, is dropped", True),)
    summary += particle_loss(beam["particle"])
    return Lattice(_nest(process.sequence, names[1:-1], elements), beam["energy"] * 1e9, losses=summary)


def _nest(name: str, nodes: list[str], elements: dict[str, Element]) -> Line:
    """Rebuild the inner sequences from the markers that MAD-X leaves at their ends."""
    stack: list[list[Item]] = [[]]
    known: dict[tuple[object, ...], Line] = {}
    for node in nodes:
        if node.endswith("$start"):
            stack.append([])
        elif node.endswith("$end"):
            if len(stack) > 1:
                items = tuple(stack.pop())
                key = (node, *map(id, items))
                stack[-1].append(
                    known.get(key) or known.setdefault(key, Line(node.removesuffix("$end"), items))
                )
        else:
            stack[-1].append(elements[node])
    return Line(name, tuple(item for items in stack for item in items))
