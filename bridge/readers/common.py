"""What the readers share."""

import math
from collections.abc import Iterable

from ..lattice.element import Kind
from ..lattice.losses import Loss

_BY_ORDER: dict[int, Kind] = {1: "quadrupole", 2: "sextupole", 3: "octupole"}


def strengths(values: Iterable[float], order: int = 0) -> tuple[float, ...]:
    """A `kn` or `ks`: no dipole term, and no trailing zeros beyond `order`."""
    row = [0.0, *map(float, list(values)[1:])]
    row += [0.0] * (order + 1 - len(row))
    while len(row) > order + 1 and row[-1] == 0:
        row.pop()
    return tuple(row) if len(row) > 1 else ()


def rolled_kick(kick: complex, tilt: float) -> complex:
    """A tilted element's hkick + i·vkick in the lattice's frame, where the neutral lattice keeps it."""
    return kick * complex(math.cos(tilt), math.sin(tilt))


def straight_kind(kn: tuple[float, ...], ks: tuple[float, ...], nominal: Kind) -> Kind:
    """The kind of a thick straight magnet: by its lowest field, or as labelled if it is switched off."""
    orders = [order for row in (kn, ks) for order, value in enumerate(row) if value]
    return _BY_ORDER[min(3, *orders)] if orders else nominal


def harmonic_number(frequency: float, revolution: float, beta: float) -> float:
    """Cycles a turn; whole if the frequency fits one, for the true speed or for β = 1."""
    harmonic = frequency / revolution
    whole = round(harmonic * math.sqrt(beta))
    return float(whole) if abs(harmonic - whole) <= whole * (1e-6 + 1.01 * (1 / beta - 1)) else harmonic


def particle_loss(particle: str) -> tuple[Loss, ...]:
    if particle in ("electron", "positron", "relativistic"):
        return ()
    return (
        Loss(f"the {particle} beam becomes one of electrons of the same total energy", changes_beam=True),
    )
