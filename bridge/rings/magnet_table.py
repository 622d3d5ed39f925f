"""The list of a lattice's magnets, for an engineer."""

import csv
import io
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..design.limits import Limits, pole_tips, with_face_kicks_inside
from ..lattice.element import Element
from ..lattice.model import HasLattice, Lattice, as_lattice
from ..physics.constants import rigidity
from ..support.tables import Table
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
    """K2/2."""
    octupole_per_m4: float
    """K3/6."""
    pole_tip_t: float
    weighted_pole_tip_t: float


class MagnetList(list[MagnetFamily]):
    """A list that Jupyter shows as a table."""

    def _repr_html_(self) -> str:
        return as_table(self).as_html()


def _whole_magnets(row: Sequence[Element]) -> list[tuple[Element, float, float]]:
    """Each magnet's first element, its length [m] and its μ [1/m³].

    Pieces of equal field that touch are one magnet, also across the start. A thin sextupole is spread over
    half of each neighbour.
    """
    thick, kicks = [], [0.0]
    for e in row:
        if e.length > 0:
            thick.append(e)
            kicks.append(0.0)
        else:
            kicks[-1] += e.normal(2) / 2
    kicks[0] = kicks[-1] = kicks[0] + kicks[-1]
    magnets: list[tuple[Element, float, float]] = []
    for index, e in enumerate(thick):
        mu = e.normal(2) / 2 + (kicks[index] + kicks[index + 1]) / (2 * e.length)
        magnets.append((e, e.length, mu))
        if len(magnets) > 1 and _same_fields(*magnets[-2:]):
            magnets[-2:] = [(magnets[-2][0], magnets[-2][1] + e.length, mu)]
    if len(magnets) > 1 and _same_fields(magnets[0], magnets[-1]):
        magnets[0] = (magnets[0][0], magnets[0][1] + magnets.pop()[1], magnets[0][2])
    return [magnet for magnet in magnets if magnet[0].angle or any(magnet[0].kn)]


def _same_fields(first: tuple[Element, float, float], second: tuple[Element, float, float]) -> bool:
    one, other = ((e.angle / e.length, e.normal(1), mu, e.normal(3)) for e, _, mu in (first, second))
    return all(math.isclose(a, b, rel_tol=1e-9) for a, b in zip(one, other, strict=True))


def magnet_list(lattice: Lattice | HasLattice) -> MagnetList:
    """The families of equal magnets in a lattice. In a smooth cell, each slice is one.

    Parameters
    ----------
    lattice : Lattice or Design
        A design's limits give the pole radius; otherwise it is 10 mm.

    Returns
    -------
    list
        Of named tuples: family, number, length_m, angle_deg, dipole_t, gradient_t_per_m, sextupole_per_m3,
        octupole_per_m4, pole_tip_t and weighted_pole_tip_t.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> magnet_list(read_lattice("lattices/host.opa"))[0].number
    16
    """
    radius = (lattice.limits if isinstance(lattice, Design) else Limits()).pole_radius
    lattice = as_lattice(lattice)
    brho = rigidity(lattice.energy)
    families: dict[tuple[str, ...], MagnetFamily] = {}
    magnets = _whole_magnets(with_face_kicks_inside(lattice.line.elements))
    counts = Counter((id(e), length, mu) for e, length, mu in magnets)
    elements = {id(e): e for e, _, _ in magnets}
    for (identity, length, mu), count in counts.items():
        e = elements[identity]
        h = e.angle / e.length
        fields = h, e.normal(1), mu, e.normal(3) / 6
        key = tuple(f"{value:.8e}" for value in (length, *fields))
        if key not in families:
            tips = pole_tips(np.array([fields]), lattice.energy, radius)
            families[key] = MagnetFamily(
                e.name,
                0,
                length,
                math.degrees(h * length),
                brho * h,
                brho * e.normal(1),
                mu,
                fields[3],
                *tips,
            )
        families[key] = families[key]._replace(number=families[key].number + count * lattice.periods)
    return MagnetList(families.values())


def as_table(families: Sequence[MagnetFamily]) -> Table:
    headings = (
        "family",
        "count",
        "l [mm]",
        "angle [deg]",
        "B [T]",
        "G [T/m]",
        "mu [1/m^3]",
        "K3/6 [1/m^4]",
        "tip [T]",
        "weighted",
    )
    rows = [
        (name, str(count), f"{1e3 * length:.1f}", *(f"{value:.4g}" if value else "" for value in others))
        for name, count, length, *others in families
    ]
    return Table(headings, rows).without_empty_columns()


def as_csv(families: Sequence[MagnetFamily]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["count" if key == "number" else key for key in MagnetFamily._fields])
    writer.writerows((spreadsheet_text(name), *values) for name, *values in families)
    return text.getvalue().encode()
