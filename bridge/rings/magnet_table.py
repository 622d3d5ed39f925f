"""The list of a lattice's magnets, for an engineer."""

import csv
import io
import math
from collections.abc import Sequence
from typing import NamedTuple

from ..design.limits import Limits, pole_field, pole_tips
from ..lattice.magnet_fields import magnet_kinds, strongest, upright
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..physics.constants import rigidity
from ..support.tables import Shown
from ..support.text import spreadsheet_text
from .design import Design


class MagnetFamily(NamedTuple):
    """Equal magnets. The field names are the columns of the CSV file."""

    family: str
    number: int
    length_m: float
    angle_deg: float
    dipole_t: float
    gradient_t_per_m: float
    sextupole_per_m3: float
    """K2/2, where it is strongest."""
    octupole_per_m4: float
    """K3/6."""
    pole_tip_t: float
    weighted_pole_tip_t: float
    pole_field_t: float
    """The largest |B| on the pole radius."""


class MagnetList(list[MagnetFamily], Shown):
    """A list that Jupyter shows as a table."""


def magnet_list(lattice: Lattice | HasLattice) -> MagnetList:
    """The families of equal magnets in a lattice, each with its strongest fields.

    A magnet is all that lies between two gaps, however it is sliced. `magnet_sheets` has more on each.

    Parameters
    ----------
    lattice : Lattice or Design
        A design's limits give the pole radius; otherwise it is 10 mm.

    Returns
    -------
    list
        Of named tuples: family, number, length_m, angle_deg, dipole_t, gradient_t_per_m, sextupole_per_m3,
        octupole_per_m4, pole_tip_t, weighted_pole_tip_t and pole_field_t.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> magnet_list(read_lattice("lattices/host.opa"))[0].number
    16
    """
    radius = (lattice.limits if isinstance(lattice, Design) else Limits()).pole_radius
    lattice = as_lattice(lattice)
    brho = rigidity(lattice.energy)
    families = MagnetList()
    for kind in magnet_kinds(lattice.line.elements):
        magnet = kind.magnet
        h, k1, mu, octupole = strongest(upright(magnet.peaks)).tolist()
        pole_tip, weighted_pole_tip = pole_tips(magnet.fields, lattice.energy, radius)
        family = MagnetFamily(
            family=kind.name,
            number=len(kind.places) * lattice.periods,
            length_m=magnet.length,
            angle_deg=math.degrees(magnet.angle),
            dipole_t=brho * h,
            gradient_t_per_m=brho * k1,
            sextupole_per_m3=mu,
            octupole_per_m4=octupole,
            pole_tip_t=pole_tip,
            weighted_pole_tip_t=weighted_pole_tip,
            pole_field_t=pole_field(magnet.fields, lattice.energy, radius),
        )
        if magnet.fields.any():
            families.append(family)
    return families


def as_csv(families: Sequence[MagnetFamily]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["count" if key == "number" else key for key in MagnetFamily._fields])
    writer.writerows((spreadsheet_text(name), *values) for name, *values in families)
    return text.getvalue().encode()
