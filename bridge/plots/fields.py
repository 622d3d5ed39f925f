"""The fields along a row of magnets, as steps to draw."""

from typing import NamedTuple

from ..lattice.magnet_fields import field_profile
from ..lattice.model import Lattice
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
    """A step for each slice of iron, and for each gap."""
    edges, fields = field_profile(cell.line.elements)
    brho = rigidity(cell.energy)
    return FieldSteps(edges, (fields * (brho, brho, 1, 1)).T)
