"""Rewrite elements that a format cannot hold as rows of elements that it can."""

import cmath
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from mathieu_bridge.lattice.element import Element, phase_of, single_order
from mathieu_bridge.lattice.losses import Loss, summarise_losses
from mathieu_bridge.lattice.model import Lattice

from .target import Target

# Two kicks at the Gauss points stand for a distributed field up to the fourth order in length.
_GAUSS = (3 - math.sqrt(3)) / 6
_LONGEST_PHASE = 2.5


class _Fitter:
    def __init__(self, target: Target, title: str) -> None:
        self.target, self.title = target, title
        self.losses: list[tuple[str, str, bool]] = []

    def lose(self, e: Element, text: str, changes_optics: bool = False) -> None:
        self.losses.append((e.name, text, changes_optics))

    def pieces(self, e: Element) -> Iterator[Element]:
        if e.aperture and not self.target.apertures:
            self.lose(e, f"apertures are not written for {self.title}")
            e = replace(e, aperture=None)
        if e.kind == "cavity" and not self.target.cavities:
            self.lose(e, f"{self.title} has no RF cavity, so it is left out and its length kept")
            yield from [Element(e.name, "drift", e.length, aperture=e.aperture)] * bool(e.length)
        elif e.kind == "cavity" and not e.harmonic > 0:
            self.lose(e, "a cavity with no frequency becomes a drift")
            yield Element(e.name, "drift", e.length, aperture=e.aperture)
        elif e.kind == "multipole":
            yield from self.thin(e)
        elif e.length and e.kind in self.target.thin and not e.kn:
            half = Element(f"{e.name}_d", "drift", e.length / 2, aperture=e.aperture)
            yield from (half, replace(e, length=0.0), half)
        elif e.kn or e.ks or e.kind == "bend":
            yield from self.thick(e)
        else:
            yield e

    def thin(self, e: Element) -> Iterator[Element]:
        if e.hkick or e.vkick:
            yield Element(f"{e.name}_c", "corrector", hkick=e.hkick, vkick=e.vkick)
            e = replace(e, hkick=0.0, vkick=0.0)
        if self.target.mixed_multipoles:
            yield e
            return
        orders = _orders(e) or [max(2, len(e.kn) - 1)]
        for n in orders:
            name = e.name if len(orders) == 1 else f"{e.name}_{n}"
            yield _rolled(
                replace(e, name=name, kn=single_order(n, e.normal(n)), ks=single_order(n, e.skew(n))), n
            )

    def thick(self, e: Element) -> Iterator[Element]:
        if e.kind == "bend" and not e.angle and not e.normal(2):
            e = Element(
                e.name,
                "quadrupole",
                e.length,
                kn=e.kn,
                ks=e.ks,
                tilt=e.tilt,
                hkick=e.hkick,
                vkick=e.vkick,
                aperture=e.aperture,
            )
        held = (
            range(max(len(e.kn), len(e.ks)))
            if self.target.orders is None
            else self.target.orders.get(e.kind, ())
        )
        skew_held = () if e.kind == "bend" and self.target.orders is not None else held
        kn, extra_n = _split(e.kn, held)
        ks, extra_s = _split(e.ks, skew_held)
        if not (any(extra_n) or any(extra_s) or e.hkick or e.vkick or not held):
            yield e if self.target.skew or not any(ks) else _rolled(e, held[0])
            return
        body = replace(e, kn=kn, ks=ks, hkick=0.0, vkick=0.0)
        if not held and self.target.orders is not None:
            body = Element(f"{e.name}_d", "drift", e.length, aperture=e.aperture)
        elif any(ks) and not self.target.skew:
            body = _rolled(body, held[0])
        low_order = any(extra_n[:3]) or any(extra_s[:3])
        cuts = (_GAUSS, 1 - 2 * _GAUSS, _GAUSS) if low_order else (0.5, 0.5)
        share = 1 / (len(cuts) - 1)
        kick = Element(
            f"{e.name}_k" if held else e.name,
            "multipole",
            kn=tuple(k * e.length * share for k in extra_n),
            ks=tuple(k * e.length * share for k in extra_s),
            tilt=e.tilt,
            hkick=e.hkick * share,
            vkick=e.vkick * share,
        )
        self.lose(
            e,
            "fields that the magnet cannot hold become thin kicks in it",
            bool(kick.normal(1) or kick.skew(1)),
        )
        kicks = [part for part in self.thin(kick) if part.kind == "corrector" or _orders(part) or not held]
        for index, part in enumerate(_cut(body, cuts)):
            yield from (*kicks * (index > 0), part)


def _cut(e: Element, shares: tuple[float, ...]) -> Iterator[Element]:
    """Pieces of a magnet; only the outer ones keep their pole faces."""
    for index, share in enumerate(shares):
        first, last = index == 0, index == len(shares) - 1
        faces = {"e1": e.e1 * first, "fint1": e.fint1 * first, "e2": e.e2 * last, "fint2": e.fint2 * last}
        yield replace(e, length=e.length * share, angle=e.angle * share, **faces)  # type: ignore[arg-type]


def _short_enough(e: Element) -> Iterable[Element]:
    """At half a turn of phase in one magnet, OPA and Xsuite lose an integer of tune, and MAD-X its alfa."""
    phase = phase_of(e)
    count = math.ceil(phase / _LONGEST_PHASE) if e.length and phase < 1e3 else 1
    return _cut(e, (1 / count,) * count) if count > 1 else (e,)


def _orders(e: Element) -> list[int]:
    return [n for n in range(1, max(len(e.kn), len(e.ks))) if e.normal(n) or e.skew(n)]


def _split(
    row: tuple[float, ...], held: range | tuple[int, ...]
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    kept = tuple(k if n in held else 0.0 for n, k in enumerate(row))
    return kept, tuple(k - keep for k, keep in zip(row, kept, strict=True))


def _rolled(e: Element, order: int) -> Element:
    """A magnet of one order, with its skew part turned into a roll."""
    if not e.skew(order):
        return replace(e, ks=())
    size, phase = cmath.polar(complex(e.normal(order), e.skew(order)))
    return replace(e, kn=single_order(order, size), ks=(), tilt=e.tilt - phase / (order + 1))


def fit(lattice: Lattice, target: Target, title: str) -> tuple[Lattice, tuple[Loss, ...]]:
    fitter = _Fitter(target, title)
    line = lattice.line.rebuilt(
        lambda e: (part for piece in fitter.pieces(e) for part in _short_enough(piece))
    )
    losses = summarise_losses(fitter.losses)
    if not target.energy:
        losses += (Loss(f"{title} keeps the beam energy in its run file; here it is only a comment"),)
    return replace(lattice, line=line), losses
