"""The fields along a row of magnets, as steps to draw."""

from typing import NamedTuple

import numpy as np

from ..lattice.limited_fields import thick_fields
from ..lattice.model import Lattice
from ..lattice.periodicity import boundaries
from ..physics.constants import rigidity
from ..support.arrays import Real

FIELD_LABELS = (
    "dipole $B$ [T]",
    "gradient [T/m]",
    r"sextupole $\mu$ [m$^{-3}$]",
    "$K_3/6$ [m$^{-4}$]",
)


class FieldSteps(NamedTuple):
    edges: Real
    """[m]"""
    values: Real
    """[order, step], in the units of `FIELD_LABELS`."""


def field_steps(cell: Lattice) -> FieldSteps:
    """A step for each thick element. Thin multipoles are spread over their neighbours."""
    row = cell.line.elements
    brho = rigidity(cell.energy)
    values = np.array(thick_fields(row)) * (brho, brho, 1, 1)
    return FieldSteps(boundaries([e for e in row if e.length > 0]), values.T)
