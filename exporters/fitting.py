"""Rewrite elements that a format cannot hold as rows of elements that it can."""

import cmath
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mathieu_bridge.codes.integration import GAUSS
from mathieu_bridge.codes.pyat.conventions import roll_matrix
from mathieu_bridge.lattice.alignment import further_along
from mathieu_bridge.lattice.cutting import pieces_of
from mathieu_bridge.lattice.element import (
    FIELDS_OF_KIND,
    Element,
    Misalignment,
    WallPlace,
    kept_origin,
    phase_of,
    single_order,
)
from mathieu_bridge.lattice.formulas import traced
from mathieu_bridge.lattice.line import Item, Line
from mathieu_bridge.lattice.losses import Dropped, Effect, Loss, summarise_losses
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.walls import apertures_of, is_moved, wall_markers, without_walls
from mathieu_bridge.lattice.wiggler import AS_POLES, poles_of
from mathieu_bridge.optics.steps import matrix_with_path

from .target import Writer, field_error
from .variables import lost_in_fitting

_LONGEST_PHASE = 2.5
_PHASE_FOR_ONE_KICK = 0.05
"""Up to this focusing phase [rad], one kick at a magnet's centre steers as a distributed one to 1e-4."""
_SMALL_ROLL = 0.01
"""[rad]"""
_THICKENED = "a thin bend becomes a real one between negative drifts"
_SHORT_BEND = 1e-3
"""The length [m] given to a thin bend that stands for none."""


class _Fitter:
    """Fits one element after another, and collects what is lost."""

    def __init__(self, target: Writer, title: str, exact: bool) -> None:
        """`exact`: whether a kick in a bend is a field error, which also focuses."""
        self.target = target
        self.exact = exact
        self.title = title
        self.dropped: list[Dropped] = []

    def lose(self, e: Element, text: str, effect: Effect) -> None:
        self.dropped.append(Dropped(e.name, text, effect))

    def fitted(self, e: Element) -> Sequence[Item]:
        parts = self.standing_for(e)
        for text in lost_in_fitting(e, parts):
            self.lose(e, text, "note")
        return parts

    def standing_for(self, e: Element) -> Sequence[Item]:
        origin = kept_origin(e, self.target.code)
        if origin and self.target.can_keep(e, origin):
            return [e]
        if origin:
            e = replace(e, origin=replace(origin, as_read=None))
        if e.origin and e.origin.code == self.target.code:
            self.lose(e, "an element that was changed is written anew, without its other attributes", "note")
        if e.kind == "wiggler" and not (self.target.wigglers and self.target.wiggler_fits(e)):
            return self.without_wiggler(e)
        e, entrance, exit_ = self.with_allowed_apertures(e)
        e = self.with_allowed_planes(self.with_allowed_misalignment(e))
        if e.face and not self.target.pole_faces:
            self.lose(e, "a thin pole face becomes a lens, which adds nothing to I4", "approximate")
            e = replace(e, face=None)
        if any(e.hard_edges) and (e.kind not in self.target.hard_edges or (e.angle and self.exact)):
            if e.normal(1):
                self.lose(e, "the nonlinear fringe field of a gradient is dropped", "tracking")
            e = replace(e, hard_edges=(False, False))
        if entrance and not e.length and e.kind == "marker":
            return entrance if len(entrance) > 1 else [replace(entrance[0], name=e.name)]
        pieces = [self.safe(part) for piece in self.pieces(e) for part in self.parts(piece)]
        return [*entrance, *pieces, *exit_]

    def parts(self, e: Element) -> Iterable[Element]:
        if e.kind == "corrector" and e.planes == "xy" and not self.target.two_plane_correctors:
            horizontal = replace(e, name=f"{e.name}_h", vkick=0.0, planes="x")
            return horizontal, replace(e, name=f"{e.name}_v", hkick=0.0, planes="y")
        return _short_enough(e)

    def without_wiggler(self, e: Element) -> Sequence[Item]:
        if not e.curvature:
            self.lose(e, "a wiggler that is switched off becomes a drift", "note")
            return self.fitted(Element(e.name, "drift", e.length, **apertures_of(e)))
        self.lose(e, AS_POLES, "approximate")
        return [poles_of(e).rebuilt(self.fitted)]

    def safe(self, e: Element) -> Element:
        e, loss = self.target.work_around(e)
        if loss:
            self.lose(e, loss, "approximate")
        return e

    def with_allowed_misalignment(self, e: Element) -> Element:
        if e.misalignment is None:
            return e
        kept = Misalignment(**{key: getattr(e.misalignment, key) for key in self.target.misalignments})
        if kept == e.misalignment:
            return e
        self.lose(e, f"misalignments that {self.title} has no place for are dropped", "optics")
        return replace(e, misalignment=kept if any(kept) else None)

    def with_allowed_planes(self, e: Element) -> Element:
        """A device of one plane that also kicks in the other is written as one of both."""
        if e.planes == "xy":
            return e
        kicks_across = {"x": e.vkick, "y": e.hkick}.get(e.planes)
        if e.planes in self.target.planes.get(e.kind, ()) and not kicks_across:
            return e
        what = f"a {e.kind} of one plane" if e.planes else "a kicker that is no orbit corrector"
        self.lose(e, f"{what} becomes a {e.kind} of both planes for {self.title}", "planes")
        return replace(e, planes="xy")

    def holds_its_walls(self, e: Element) -> bool:
        """Whether the format has the element's walls on the element itself, and where they belong."""
        target = self.target
        box = e.rectangle
        if target.apertures == "on markers" or e.kind in target.without_apertures:
            return False
        if box and e.aperture and target.apertures != "any":
            is_centred = not (box.x_min + box.x_max or box.y_min + box.y_max)
            if not (target.apertures == "one shape" and is_centred):
                return False
        if is_moved(e) and not e.wall_place:
            is_plain = "misalignment" not in FIELDS_OF_KIND[e.kind] or e.kind == "solenoid" or e.face
            on_trial = _Fitter(target, self.title, self.exact)
            return target.moving_walls and not is_plain and list(on_trial.pieces(e)) == [e]
        return not e.wall_place

    def with_allowed_apertures(self, e: Element) -> tuple[Element, list[Element], list[Element]]:
        """The element, and the markers before and behind it that carry the walls which it cannot."""
        if not e.has_walls:
            return e, [], []
        if self.target.apertures == "ellipses":
            return self.with_centred_ellipse(e), [], []
        if self.holds_its_walls(e):
            return e, [], []
        entrance = list(wall_markers(e))
        exit_ = list(wall_markers(e, e.length)) if e.length else []
        return without_walls(e), entrance, entrance if exit_ == entrance else exit_

    def with_centred_ellipse(self, e: Element) -> Element:
        """The element for a format whose only walls are upright ellipses about the design orbit."""
        walls = apertures_of(e, e.length / 2)
        box, place = walls["rectangle"], walls["wall_place"] or WallPlace()
        width, height = walls["aperture"] or (math.inf, math.inf)
        if box or any(place):
            self.lose(e, f"an aperture becomes a centred ellipse inside it for {self.title}", "aperture")
        if box:
            width, height = min(width, -box.x_min, box.x_max), min(height, -box.y_min, box.y_max)
        if abs(place.roll) > _SMALL_ROLL:
            width = height = min(width, height)
        inside = width - abs(place.dx), height - abs(place.dy)
        aperture = inside if min(inside) > 0 else None
        return replace(e, aperture=aperture, rectangle=None, wall_place=WallPlace(fixed=is_moved(e)))

    def pieces(self, e: Element) -> Iterable[Element]:
        target = self.target
        if e.kind == "cavity" and not target.cavities:
            self.lose(e, f"{self.title} has no RF cavity, so it is left out and its length kept", "note")
            return _space_of(e)
        if e.kind == "cavity" and not e.harmonic > 0:
            self.lose(e, "a cavity with no frequency becomes a drift", "note")
            return [Element(e.name, "drift", e.length, **apertures_of(e))]
        if e.kind == "energy_loss" and not target.energy_losses:
            self.lose(e, f"{self.title} has no lumped energy loss, so its damping is dropped", "optics")
            return [Element(e.name, "marker", **apertures_of(e))]
        if e.kind == "matrix" and not target.matrices:
            self.lose(e, f"{self.title} has no matrix element, so it becomes a drift", "optics")
            return _space_of(e)
        if e.kind == "thin_bend" and not target.thin_bends:
            return self.thickened(e)
        if e.kind in ("multipole", "thin_bend"):
            return self.thin(e)
        if e.length and e.kind in target.thin:
            half = Element(f"{e.name}_d", "drift", e.length / 2, **apertures_of(e))
            return half, replace(e, length=0.0), half
        if e.kn or e.ks or e.kind == "bend" or (e.kind != "corrector" and (e.hkick or e.vkick)):
            return self.thick(e)
        return [e]

    def thin(self, e: Element) -> Iterator[Element]:
        if e.hkick or e.vkick:
            # A corrector cannot be misaligned, so a magnet's roll goes into the kick.
            kick = complex(e.hkick, e.vkick) * cmath.exp(1j * (e.misalignment.dpsi if e.misalignment else 0))
            yield Element(f"{e.name}_c", "corrector", hkick=kick.real, vkick=kick.imag)
            e = replace(e, hkick=0.0, vkick=0.0)
        if self.target.mixed_multipoles:
            yield e
            return
        kn = traced(e).kn
        orders = sorted({*_orders(e), *(n for n, k in enumerate(kn) if k)}) or [max(2, len(e.kn) - 1)]
        for n in orders:
            name = e.name if len(orders) == 1 else f"{e.name}_{n}"
            kn, ks = single_order(n, traced(e).normal(n)), single_order(n, e.skew(n))
            yield _skew_as_roll(replace(e, name=name, formulas=(), kn=kn, ks=ks), n)

    def thickened(self, e: Element) -> Iterator[Element]:
        """A thin bend as a real one between two negative drifts, so that it radiates.

        A matrix then takes away what the real bend's length adds to the linear map.
        """
        length = e.radiation_length or _SHORT_BEND
        back = Element(f"{e.name}_d", "drift", -length / 2)
        shift = e.misalignment
        bend = Element(e.name, "bend", length, e.angle, (0.0, e.normal(1) / length), **apertures_of(e))
        rest = matrix_with_path(replace(e, kind="thin_bend", tilt=0.0, kn=e.kn[:2], ks=())) @ np.linalg.inv(
            matrix_with_path(back) @ matrix_with_path(bend) @ matrix_with_path(back)
        )
        rest = roll_matrix(-e.tilt) @ rest @ roll_matrix(e.tilt)
        yield back
        yield from self.thick(
            replace(bend, tilt=e.tilt, misalignment=shift and further_along(bend, shift, -length / 2))
        )
        yield back
        if self.target.matrices:
            self.lose(e, f"{_THICKENED}, and a matrix; pyAT's integer tunes count each as a turn", "tracking")
            self.lose(e, "a thin bend's chromaticity and radiation change a little", "approximate")
            yield Element(f"{e.name}_m", "matrix", matrix=tuple((rest + 0.0).ravel().tolist()))
        else:
            self.lose(e, _THICKENED, "optics")
        others = replace(
            e, name=f"{e.name}_k", kind="multipole", angle=0.0, radiation_length=0.0, kn=(0.0, 0.0, *e.kn[2:])
        )
        if _orders(others) or others.hkick or others.vkick:
            yield from self.thin(others)

    def thick(self, e: Element) -> Iterator[Element]:
        """The magnet with the fields that it can hold, and the others as thin kicks inside it."""
        if e.kind == "bend" and not e.angle:  # codes disagree on a bend that does not bend
            no_faces: dict[str, Any] = dict.fromkeys(("e1", "e2", "gap", "fint1", "fint2"), 0.0)
            e = replace(e, kind="quadrupole", **no_faces)
        held: Sequence[int] = range(max(2, len(e.kn), len(e.ks)))
        if self.target.orders is not None:
            held = self.target.orders.get(e.kind, ())
        kn, extra_kn = _split(e.kn, held)
        ks, extra_ks = _split(e.ks, held if e.kind != "bend" or self.target.skew_bends else ())
        needs_skew_bend = e.kind == "bend" and bool(e.vkick or e.tilt)
        holds_kicks = self.target.kicks_in_magnets and (self.target.skew_bends or not needs_skew_bend)
        holds_error = e.angle and self.exact and self.target.field_errors
        error = -field_error(e) * e.angle * cmath.exp(1j * e.tilt) if holds_error else 0j
        rest = complex(e.hkick, e.vkick) - error
        rest = rest if abs(rest) > 1e-12 * abs(error) else 0j
        has_extras = any(extra_kn) or any(extra_ks) or (rest and not holds_kicks)
        body = replace(e, kn=kn, ks=ks, hkick=error.real, vkick=error.imag) if has_extras else e
        if not held:
            body = Element(f"{e.name}_d", "drift", e.length, **apertures_of(e))
        elif any(ks) and not self.target.skew:
            body = _skew_as_roll(body, held[0])
        if held and not has_extras:
            yield body
            return
        is_focused_kick = bool(rest) and phase_of(e) > _PHASE_FOR_ONE_KICK
        low_order = any(extra_kn[:3]) or any(extra_ks[:3]) or is_focused_kick
        shares = (GAUSS, 1 - 2 * GAUSS, GAUSS) if low_order else (0.5, 0.5)
        weight = 1 / (len(shares) - 1)
        extra_kn = _split(traced(e).kn, held)[1] if any(extra_kn) else extra_kn
        kick = Element(
            f"{e.name}_k" if held else e.name,
            "multipole",
            kn=tuple(k * e.length * weight for k in extra_kn),
            ks=tuple(k * e.length * weight for k in extra_ks),
            tilt=e.tilt,
            hkick=rest.real * weight,
            vkick=rest.imag * weight,
        )
        is_linear = kick.normal(1) or kick.skew(1) or (self.exact and e.angle and rest)
        effect: Effect = "approximate" if is_linear else "note"
        self.lose(e, "fields that the magnet cannot hold become thin kicks in it", effect)
        distance = 0.0
        for index, part in enumerate(pieces_of(body, shares)):
            if index:
                shift = e.misalignment and further_along(e, e.misalignment, distance)
                for thin in self.thin(replace(kick, misalignment=shift)):
                    if thin.kind == "corrector" or _orders(thin) or not held:
                        yield thin
            yield part
            distance += part.length


def _space_of(e: Element) -> list[Element]:
    """What is left of an element that is dropped."""
    if e.length or e.has_walls:
        return [Element(e.name, "drift", e.length, **apertures_of(e))]
    return []


def _short_enough(e: Element) -> Iterable[Element]:
    """At half a turn of phase in one magnet, OPA and Xsuite lose an integer of tune, and MAD-X its alfa."""
    phase = phase_of(e)
    if not (e.length and _LONGEST_PHASE < phase < 1e3):
        return (e,)
    count = math.ceil(phase / _LONGEST_PHASE)
    return pieces_of(e, (1 / count,) * count)


def _orders(e: Element) -> list[int]:
    return [n for n in range(1, max(len(e.kn), len(e.ks))) if e.normal(n) or e.skew(n)]


def _split(row: tuple[float, ...], held: Sequence[int]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The strengths of the held orders, and those of the others."""
    kept = tuple(k if n in held else 0.0 for n, k in enumerate(row))
    return kept, tuple(0.0 if n in held else k for n, k in enumerate(row))


def _skew_as_roll(e: Element, order: int) -> Element:
    """A magnet of one order, with its skew part turned into a roll."""
    if not e.skew(order):
        return replace(e, ks=())
    size, phase = cmath.polar(complex(e.normal(order), e.skew(order)))
    return replace(e, kn=single_order(order, size), ks=(), tilt=e.tilt - phase / (order + 1))


def stands_for_element(line: Line, code: str) -> bool:
    """Whether the line was made of one element of this code, and can be written as that again."""
    return line.origin is not None and line.origin.code == code


def fit(lattice: Lattice, target: Writer, title: str) -> tuple[Lattice, tuple[Loss, ...]]:
    """The lattice with only such elements as the target holds, and what that costs."""
    fitter = _Fitter(target, title, lattice.hamiltonian != "expanded")
    goes_back = lattice.origin is not None and lattice.origin.code == target.code
    line = lattice.line.rebuilt(fitter.fitted, lambda own: goes_back and stands_for_element(own, target.code))
    losses = summarise_losses(fitter.dropped)
    if lattice.radiates and not target.radiation_switch:
        losses += (Loss(f"{title} has no switch for the radiation, which the source has on"),)
    if not target.energy:
        losses += (Loss(f"{title} keeps the beam energy in its run file; here it is only a comment"),)
    return replace(lattice, line=line), losses
