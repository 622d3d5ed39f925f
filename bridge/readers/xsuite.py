"""Xsuite lines, through xtrack's own loader. It takes the element classes that the exporter writes."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..engines.xsuite import load_line
from ..lattice.element import Element, Kind, single_order
from ..lattice.losses import summarise_losses
from ..lattice.model import Lattice, Line
from ..lattice.names import plain_name
from ..physics.constants import SPEED_OF_LIGHT
from ..support.errors import InputError
from .common import harmonic_number, rolled_kick, strengths

_STRAIGHTS: dict[str, tuple[Kind, int]] = {
    "Quadrupole": ("quadrupole", 1),
    "Sextupole": ("sextupole", 2),
    "Octupole": ("octupole", 3),
}
_MISALIGNMENTS = ("shift_x", "shift_y", "shift_s", "rot_x_rad", "rot_y_rad", "rot_s_rad_no_frame")


def _element(name: str, e: Any, revolution: float, beta: float) -> Element | None:
    """None for an element that the neutral lattice cannot hold."""
    kind, length = type(e).__name__, float(getattr(e, "length", 0.0))
    tilt = float(getattr(e, "rot_s_rad", 0.0))
    if any(getattr(e, key, 0) for key in _MISALIGNMENTS):
        return None
    if kind == "Multipole" and not e.hxl and not e.isthick:
        kn, ks = strengths(e.knl), strengths(e.ksl)
        kick = rolled_kick(complex(-e.knl[0], e.ksl[0]), tilt)
        return Element(name, "multipole", kn=kn, ks=ks, tilt=tilt, hkick=kick.real, vkick=kick.imag)
    if np.any(getattr(e, "knl", 0)) or np.any(getattr(e, "ksl", 0)):
        return None
    if kind == "Bend" and (e.k0_from_h or math.isclose(e.k0, e.h, rel_tol=1e-9)):
        gap = 2 * max(e.edge_entry_hgap, e.edge_exit_hgap)
        fint1, fint2 = (
            float(2 * hgap / gap * fint if gap else fint)
            for hgap, fint in ((e.edge_entry_hgap, e.edge_entry_fint), (e.edge_exit_hgap, e.edge_exit_fint))
        )
        faces = float(e.edge_entry_angle), float(e.edge_exit_angle)
        kn = strengths((0, e.k1, e.k2), 1)
        return Element(name, "bend", length, float(e.angle), kn, (), *faces, float(gap), fint1, fint2, tilt)
    if kind in _STRAIGHTS:
        ours, order = _STRAIGHTS[kind]
        normal, skew = (single_order(order, float(getattr(e, f"k{order}{end}"))) for end in ("", "s"))
        return Element(name, ours, length, kn=normal, ks=strengths(skew), tilt=tilt)
    if kind == "Cavity":
        harmonic = harmonic_number(e.frequency, revolution, beta) + float(e.harmonic)
        phase = float(e.phase) + math.radians(e.lag)
        return Element(name, "cavity", length, voltage=float(e.voltage), harmonic=harmonic, phase=phase)
    if kind == "UniformSolenoid":
        return Element(name, "solenoid", length, solenoid=float(e.ks))
    if kind == "Rotation":
        return Element(name, "rotation", tilt=tilt)
    return (
        Element(name, "drift" if kind == "Drift" else "marker", length)
        if kind in ("Drift", "Marker")
        else None
    )


def read(path: Path, segment: str | None) -> Lattice:
    if segment:
        raise InputError(f"{path}: it holds one line, so there is no {segment!r} to choose.")
    line = load_line(path)
    beta, energy = float(line.particle_ref.beta0[0]), float(line.particle_ref.energy0[0])
    revolution = beta * SPEED_OF_LIGHT / max(1e-300, line.get_length())
    elements, losses = {}, []
    for name in dict.fromkeys(line.element_names):
        e = line.get(name)
        e = e.resolve(line) if type(e).__name__ == "Replica" else e
        made = _element(name, e, revolution, beta)
        if made is None:
            losses.append((name, f"this Xsuite {type(e).__name__} becomes a drift", True))
        elements[name] = made or Element(name, "drift", float(e.length) if e.isthick else 0.0)
    row = tuple(elements[name] for name in line.element_names)
    return Lattice(
        Line(plain_name(path.name.partition(".")[0]), row), energy, losses=summarise_losses(losses)
    )
