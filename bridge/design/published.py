"""The paper's examples, and its printed numbers beside ours.

B. Riemann, Phys. Rev. Accel. Beams 24, 031601 (2021).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..fourier.cell import Cell
from ..fourier.solution import solve
from ..fourier.targets import cell_from_tunes
from ..physics.constants import rigidity
from .limits import Limits, peak_fields
from .scans import b1_limit, normalised_i1
from .shaping import in_same_arc, shortest_length

TUNES = (0.45, 0.35)
RADIUS = 2.165 / math.radians(5)


class Entry(NamedTuple):
    """One of the paper's numbers beside ours.

    Attributes
    ----------
    quantity : str
        Its name, with its unit.
    published : str
        As the paper prints it.
    ours : float or None

    Examples
    --------
    >>> published_numbers()["Table I"][0]
    Entry(quantity='b1', published='-1.1100', ours=-1.11)
    """

    quantity: str
    published: str
    ours: float | None


def example_cell(sextupole_order: int) -> Cell:
    """The SLS 2.0 example in the paper's model."""
    return cell_from_tunes(
        TUNES,
        energy=2.4e9,
        length=1.614,
        angle=1.614 / RADIUS,
        b=[-1.11],
        sextupole_order=sextupole_order,
        model="paper",
    )


def _table_1() -> list[Entry]:
    cell = example_cell(1)
    optics = solve(cell)
    return [
        Entry("b1", "-1.1100", cell.b[0]),
        Entry("k0", "0.04801", cell.k[0]),
        Entry("k1", "0.8554", cell.k[1]),
        Entry("m0", "-0.5550", cell.m[0]),
        Entry("m1", "0.5855", cell.m[1]),
        Entry("νx", "0.4500", optics.tune_x),
        Entry("νy", "0.3500", optics.tune_y),
        Entry("natural ξx", "-1.8323", optics.natural_chromaticity_x),
        Entry("natural ξy", "-0.6716", optics.natural_chromaticity_y),
        Entry("Jx", "1.8219", optics.jx),
        Entry("I1, normalised", "-0.0191", normalised_i1(optics)),
        Entry("F", "0.6617", optics.F),
        Entry("G", "0.9963", optics.G),
    ]


def _table_2() -> list[Entry]:
    optics = solve(replace(example_cell(2), model="full"))
    tau_x, tau_y, tau_s, emittance = np.array(
        [optics.damping_time_x, optics.damping_time_y, optics.damping_time_s, optics.emittance], dtype=float
    )
    return [
        Entry("νx", "0.45057", optics.tune_x),
        Entry("νy", "0.34988", optics.tune_y),
        Entry("natural ξx, expanded", "-1.84995", optics.natural["expanded"][0]),
        Entry("natural ξy, expanded", "-0.67107", optics.natural["expanded"][1]),
        Entry("momentum compaction", "-2.718e-06", optics.momentum_compaction),
        Entry("Jx", "1.8207", optics.jx),
        Entry("energy loss a cell [keV]", "4.243", optics.energy_loss / 1e3),
        Entry("energy spread", "8.6422e-04", optics.energy_spread),
        Entry("damping time x [ms]", "3.345", tau_x * 1e3),
        Entry("damping time y [ms]", "6.090", tau_y * 1e3),
        Entry("damping time s [ms]", "5.164", tau_s * 1e3),
        Entry("emittance [pm]", "33.19", emittance * 1e12),
        Entry("I1 [m]", "-4.387e-06", optics.i1),
        Entry("I2 [1/m]", "9.084e-03", optics.i2),
        Entry("I3 [1/m²]", "9.467e-04", optics.i3),
        Entry("I4 [1/m]", "-7.455e-03", optics.i4),
        Entry("I5 [1/m]", "6.495e-08", optics.i5),
    ]


def _in_the_text() -> list[Entry]:
    one = example_cell(1)
    two = example_cell(2)
    field = rigidity(one.energy) / RADIUS
    by_sextupole = Limits(sextupole=650)
    length = shortest_length(two, Limits(weighted_pole_tip=2))
    return [
        Entry("mean field B_c [mT]", "322.5", field * 1e3),
        Entry("largest abs(b1) at 2 T", "2.6", b1_limit(field, 2)),
        Entry("max abs(m), P = 1", "1.726", solve(one).max_m),
        Entry("max abs(m), P = 2", "1.134", solve(two).max_m),
        Entry("L at 650 m⁻³, P = 1 [m]", "1.592", shortest_length(one, by_sextupole)),
        Entry("L at 650 m⁻³, P = 2 [m]", "1.433", shortest_length(two, by_sextupole)),
        Entry("L_c [m]", "1.565", math.pi * math.sqrt(0.01 * RADIUS)),
        Entry("weighted pole tip at 1.614 m [T]", "just under 2", peak_fields(two).weighted_pole_tip),
        Entry("L at 2 T weighted [m]", "1.614", length),
        Entry(
            "emittance at that L [pm]", "33.2", 1e12 * (solve(in_same_arc(two, length)).emittance or math.nan)
        ),
        Entry("energy loss a turn [keV]", "760", solve(two).energy_loss * math.tau / two.angle / 1e3),
    ]


def published_numbers() -> dict[str, list[Entry]]:
    """The numbers that the paper prints, each beside the one computed here.

    Returns
    -------
    dict
        A list of `Entry` for each of "Table I", "Table II" and "In the text".

    Examples
    --------
    >>> quantity, published, ours = published_numbers()["Table I"][2]
    >>> quantity, published, round(ours, 4)
    ('k1', '0.8554', 0.8554)
    """
    return {"Table I": _table_1(), "Table II": _table_2(), "In the text": _in_the_text()}


def as_markdown(entries: list[Entry]) -> str:
    rows = (f"| {entry.quantity} | {entry.published} | {entry.ours:.6g} |\n" for entry in entries)
    return "".join(("| quantity | published | ours |\n|---|---|---|\n", *rows))
