"""pyAT and MATLAB AT files, by way of the `at.Lattice` that they hold."""

import math
from typing import Any

import numpy as np

from ...lattice.element import Element, Origin, with_origin
from ...lattice.line import Item, Line, check_size
from ...lattice.losses import Dropped, summarise_losses
from ...lattice.model import Lattice
from ...lattice.names import plain_name
from ...support.errors import InputError
from ..lattice_file import LatticeFile
from ..own_code import held_to
from ..reader_parts import particle_loss
from . import elements as pyat_elements
from .conventions import CODE, FOREIGN_METHOD, method_of, number_of, radiates
from .elements import UNTRACKABLE
from .loading import load_ring
from .own_optics import own_optics


def _fingerprint(e: Any) -> tuple[object, ...]:
    """A key that is equal for elements that are the same in every attribute."""
    parts: list[object] = [type(e)]
    for key, value in vars(e).items():
        if isinstance(value, np.ndarray):
            value = value.shape, value.tobytes()
        elif not isinstance(value, str | float | int):
            value = repr(value)
        parts.append((key, value))
    return tuple(parts)


def _bends_are_exact(ring: Any) -> bool:
    """Whether most bends have a pass method with the exact Hamiltonian's chromaticity."""
    bends = [method_of(e) for e in ring if hasattr(e, "BendingAngle") and number_of(e, "BendingAngle")]
    exact = [method for method in bends if method.startswith(("Exact", "BndStr")) or method.endswith("E2")]
    return 2 * len(exact) > len(bends)


def to_neutral(ring: Any, name: str) -> Lattice:
    periods = max(1, int(ring.periodicity))
    check_size(len(ring) * periods, f"Lattice {name!r}")
    data = pyat_elements.RingData(float(ring.energy), float(ring.circumference), _bends_are_exact(ring))
    known: dict[tuple[object, ...], Item] = {}
    row = []
    dropped = []
    for e in ring:
        key = _fingerprint(e)
        if key not in known:
            made, findings = pyat_elements.item(e, data)
            dropped += [Dropped(made.name, *finding) for finding in findings]
            if isinstance(made, Line):
                known[key] = Line(made.name, made.items, origin=Origin(CODE, e))
            else:
                known[key] = with_origin(made, CODE, e, energy=data.energy)
        row.append(known[key])
    floor = np.ravel(getattr(ring, "floor_start", ()))
    return Lattice(
        Line(name, tuple(row)),
        data.energy,
        periods,
        losses=summarise_losses(dropped, CODE) + particle_loss(ring.particle.name, CODE),
        hamiltonian="exact" if data.exact else "expanded",
        radiates=radiates(ring),
        floor=tuple(floor.astype(float).tolist()) if len(floor) == 6 else None,
        origin=Origin(CODE, {"attributes": dict(ring.attrs), "exact": data.exact}),
    )


def read(file: LatticeFile) -> Lattice:
    return _checked_reading(load_ring(file), plain_name(file.path.stem), str(file.path))


def read_object(ring: Any) -> Lattice:
    return _checked_reading(ring.deepcopy(), "ring", "The at.Lattice")


def _checked_reading(ring: Any, name: str, source: str) -> Lattice:
    try:
        lattice = to_neutral(ring, ring.name or name)
    except (InputError, AttributeError, IndexError, TypeError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"{source}: {error}") from None
    is_foreign = any(hasattr(e, FOREIGN_METHOD) for e in ring)
    if is_foreign or any(UNTRACKABLE in loss.text for loss in lattice.losses):
        return lattice
    own_parts = (item.items[0] if isinstance(item, Line) else item for item in lattice.line.items)
    angles = [e.angle * math.cos(e.tilt) for e in own_parts if isinstance(e, Element)]
    return held_to(lattice, own_optics(ring, angles))
