"""A lattice's own sextupole and octupole families as knobs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..design.limits import Limits, lattice_peaks
from ..lattice.element import Element
from ..lattice.families import Knob
from ..lattice.magnet_fields import field_response
from ..lattice.model import Lattice
from ..optimisation.linear_limits import LinearLimits
from .knobs import MultipoleKnobs, field_limits

_ORDERS = (2, 3)


def _strongest_of_its_sort(magnet: Element, order: int, elements: Sequence[Element]) -> float:
    """Thin and thick magnets have strengths in different units."""
    return max(abs(e.normal(order)) for e in elements if bool(e.length) == bool(magnet.length))


def family_knobs(ring: Lattice, families: Sequence[Knob], given: Limits) -> tuple[MultipoleKnobs, list[Knob]]:
    """The knobs, and the families that have one.

    Where no limit is given for an order, no magnet passes the ring's own peak field, nor the strength of
    its strongest magnet. A family that has no strength to go by gets no knob.
    """
    elements = list(dict.fromkeys(ring.line.elements))
    own = lattice_peaks(ring, given)
    is_given = {2: bool(given.sextupole), 3: bool(given.octupole)}
    limits = replace(
        given, sextupole=given.sextupole or own.sextupole, octupole=given.octupole or own.octupole
    )
    peak = {2: limits.sextupole or 0.0, 3: limits.octupole or 0.0}
    families = [family for family in families if peak[family.order]]
    magnets = tuple(dict.fromkeys(e for family in families for e in family.magnets))
    rows = {e: row for row, e in enumerate(magnets)}
    varied: dict[int, set[Element]] = {order: set() for order in _ORDERS}
    for family in families:
        varied[family.order].update(family.magnets)
    fields, by_strength = field_response(ring.line.elements, magnets, varied)

    steps = {order: np.zeros((len(magnets), len(families))) for order in _ORDERS}
    for knob, family in enumerate(families):
        step = steps[family.order][:, knob]
        step[[rows[e] for e in family.magnets]] = 1.0
        step *= peak[family.order] / np.abs(by_strength[family.order] @ step).max()
    by_field = field_limits(fields, by_strength[2] @ steps[2], by_strength[3] @ steps[3], ring.energy, limits)
    parts = [by_field]
    for order in _ORDERS:
        for e, step in zip(magnets, steps[order], strict=True):
            strongest = 0.0 if is_given[order] else _strongest_of_its_sort(e, order, elements)
            if strongest and step.any():
                signs = np.array([1.0, -1.0])
                parts.append(
                    LinearLimits(np.outer(signs, step) / strongest, 1 - signs * e.normal(order) / strongest)
                )
    table = np.unique(np.vstack([np.column_stack(part) for part in parts]), axis=0)
    return MultipoleKnobs(magnets, steps[2], steps[3], LinearLimits(table[:, :-1], table[:, -1])), families


def changes_of(knobs: MultipoleKnobs, families: Sequence[Knob], x: np.ndarray) -> dict[str, float]:
    """What the settings add to each family's K2 or K3, under names such as "sf k2"."""
    steps = (knobs.k2 + knobs.k3).max(axis=0, initial=0.0) * np.round(x, 12)
    changes: dict[str, float] = {}
    for family, step in zip(families, steps.tolist(), strict=True):
        name = f"{family.name} k{family.order}"
        changes[name if name not in changes else f"{name} ({len(changes) + 1})"] = step
    return {name: step for name, step in changes.items() if step}
