"""The floor plan of a lattice."""

from collections.abc import Sequence

import numpy as np

from ..support.arrays import Complex
from .element import Element


def floor_plan(elements: Sequence[Element]) -> Complex:
    """Z + iX [m] at the start and behind each element; as in MAD-X, a positive angle turns towards −X."""
    length = np.array([e.length for e in elements])
    angle = np.array([e.angle * np.cos(e.tilt) if e.tilt else e.angle for e in elements])
    # Each chord is length·sin(θ/2)/(θ/2) long, and points along the orbit at the element's middle.
    chords = length * np.sinc(angle / (2 * np.pi)) * np.exp(-1j * (np.cumsum(angle) - angle / 2))
    return np.concatenate(([0j], np.cumsum(chords)))
