"""The optics inside a lattice's elements."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..lattice.cutting import pieces_of
from ..lattice.element import Element
from ..lattice.model import Lattice
from ..physics.beam_parameters import Curves
from ..support import bounds
from ..support.arrays import Pair
from ..support.errors import InputError
from .linear import periodic_modes
from .steps import body_matrices

_DRAWN_POINTS = 1500
_MOST_IN_A_STEP = 16


def smooth_curves(lattice: Lattice, span: Pair) -> Curves:
    """β and the dispersion between two positions [m] of one period, at enough points for a plot."""
    modes = periodic_modes(lattice)
    table = modes.steps.table
    order = modes.steps.order
    lengths = table["length"][order]
    ends = np.cumsum(lengths + table["span"][order])
    shown = np.flatnonzero(modes.upright & (ends >= span[0] - 1e-9) & (ends - lengths <= span[1] + 1e-9))
    bodies = shown[lengths[shown] > 0]
    parts = min(_MOST_IN_A_STEP, math.ceil(_DRAWN_POINTS / max(1, len(bodies))))
    positions = [ends[shown]]
    vectors = [modes.vectors[shown]]
    for share in np.arange(1, parts) / parts:
        positions.append(ends[bodies] - (1 - share) * lengths[bodies])
        vectors.append(body_matrices(table, share)[order[bodies]] @ modes.vectors[bodies - 1])
    s = np.concatenate(positions)
    along = np.argsort(s, kind="stable")
    z = np.concatenate(vectors)[along]
    return Curves(s[along], np.abs(z[:, 0, 0]) ** 2, np.abs(z[:, 2, 1]) ** 2, z[:, 0, 2].real)


def in_short_pieces(lattice: Lattice, step: float) -> Lattice:
    """Each element as equal pieces of at most `step` [m], which keep its name. A matrix stays whole."""
    if not 0 < step < math.inf:
        raise InputError(f"A step of {step:g} m: give a length above 0.")
    if lattice.length / step > bounds.ELEMENTS:
        raise InputError(
            f"A step of {step:g} m gives more than {bounds.ELEMENTS} rows in {lattice.length:.6g} m. "
            "Give a longer one."
        )

    def pieces(e: Element) -> Iterable[Element]:
        count = math.ceil(e.length / step - 1e-9)
        if count < 2 or e.kind == "matrix":
            return [e]
        return pieces_of(e, [1 / count] * count)

    return replace(lattice, line=lattice.line.rebuilt(pieces))
