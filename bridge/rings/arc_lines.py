"""The elements of an achromat whose layout is known."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..fourier.cell import Cell
from ..lattice.cutting import Known, with_thin_elements
from ..lattice.element import Element, single_order
from ..lattice.model import Lattice, Line
from ..lattice.periodicity import boundaries
from ..lattice.separate_magnets import Magnets, as_element, describe_magnets, magnets_line, with_gaps
from ..lattice.slicing import Method, cell_line, describe
from .plans import Achromat, Layout


@dataclass(frozen=True)
class Arc:
    """All that makes one period of an achromat. With `magnets`, `cell` is their template."""

    plan: Achromat
    cell: Cell
    magnets: Magnets | None
    slices: int
    method: Method
    name: str

    @property
    def layout(self) -> Layout:
        assert self.plan.layout is not None
        return self.plan.layout

    @property
    def straight(self) -> float:
        return self.plan.straight_length(self.cell.length)

    def unit_line(self) -> Line:
        if self.magnets:
            return Line(f"{self.name}_cell", magnets_line(self.magnets, self.name).items)
        return Line(f"{self.name}_cell", cell_line(self.cell, self.slices, self.method, self.name).items)

    def end_line(self, unit: Line) -> Line:
        """The end cell as met on the way out of the arc."""
        layout, cell, row = self.layout, self.cell, list(unit.elements)
        if self.magnets:
            own = [as_element(magnet, f"{self.name}_e{n}") for n, magnet in enumerate(layout.end_magnets, 2)]
            gap = row[1] if self.magnets.gap else Element("none", "drift")
            return Line(f"{self.name}_out", with_gaps([row[0], *own], gap))
        phases = np.pi * (np.arange(self.slices) + 0.5) / self.slices
        b, k = (
            np.cos(np.outer(phases, np.arange(len(c)))) @ np.array(c) for c in (layout.end_b, layout.end_k)
        )
        digits = len(str(self.slices))
        for index, e in enumerate(row):
            number = index // 2  # thin sextupoles and bends alternate
            if e.length:
                angle = e.angle + float(b[number]) * cell.angle / self.slices
                k1 = e.normal(1) + float(k[number]) * (math.pi / cell.length) ** 2
                row[index] = Element(
                    f"{self.name}_e{number + 1:0{digits}}", "bend", e.length, angle, (0.0, k1)
                )
            else:
                kn = single_order(2, layout.end_m * e.normal(2))
                row[index] = replace(e, name=f"{self.name}_t{number:0{digits}}", kn=kn)
        return Line(f"{self.name}_out", tuple(row))

    def outer_line(self) -> Line:
        """The matching quadrupoles and half a straight, from the end cell outwards."""
        row = []
        for n, (gap, k1) in enumerate(zip(self.layout.gaps, self.layout.gradients, strict=True), 1):
            row.append(Element(f"{self.name}_d{n}", "drift", gap))
            row.append(Element(f"{self.name}_q{n}", "quadrupole", self.plan.quadrupole_length, kn=(0.0, k1)))
        return Line(f"{self.name}_mout", (*row, Element(f"{self.name}_str", "drift", self.straight / 2)))

    def period(self) -> Lattice:
        unit = self.unit_line()
        line = period_line(self.plan, self.name, unit, self.end_line(unit), self.outer_line())
        return Lattice(line, self.cell.energy, self.plan.arcs)

    def notes(self) -> tuple[str, ...]:
        """Header lines for a lattice file."""
        cell = (
            describe_magnets(self.magnets) if self.magnets else describe(self.cell, self.slices, self.method)
        )
        return *cell, f"achromat of {self.plan.arcs} arcs with {self.plan.cells_per_arc} cells each"


def _with_orbit_correction(name: str, unit: Line, end: Line, outer: Line) -> list[Line]:
    """A monitor and a corrector at two places in each cell, and at three in each matching section.

    In a cell, one place is where βx is large and one where βy is. With separate magnets they are in gaps.
    """
    pair = Element(f"{name}_bpm", "monitor"), Element(f"{name}_cor", "corrector")

    def gap_centres(line: Line) -> list[float]:
        s = boundaries(line.elements)
        return [float(s[i] + e.length / 2) for i, e in enumerate(line.elements) if e.kind == "drift"]

    def in_cell(line: Line) -> list[float]:
        places = gap_centres(line) or boundaries(line.elements)[1:-1].tolist()
        first = min(places, key=lambda s: abs(s - 0.45 * line.length))
        return [first, min((s for s in places if s != first), key=lambda s: abs(s - 0.9 * line.length))]

    *gaps, _ = gap_centres(outer)
    before_straight = outer.length - outer.elements[-1].length + min(0.05, outer.elements[-1].length / 2)
    pieces: Known = {}
    places = in_cell(unit), in_cell(end), [gaps[0], gaps[len(gaps) // 2], before_straight]
    return [
        Line(
            line.name,
            with_thin_elements(line.elements, [(s, e) for s in sorted(where) for e in pair], pieces),
        )
        for line, where in zip((unit, end, outer), places, strict=True)
    ]


def period_line(plan: Achromat, name: str, unit: Line, end: Line, outer: Line) -> Line:
    """From the centre of one straight to that of the next. `end` and `outer` lead out of the arc."""
    if plan.orbit_correction:
        unit, end, outer = _with_orbit_correction(name, unit, end, outer)
    centre = Element(f"{name}_mid", "marker")
    outer_inwards = Line(f"{name}_min", outer.items[::-1])
    end_inwards = Line(f"{name}_in", end.items[::-1])
    return Line(
        f"{name}_arc", (centre, outer_inwards, end_inwards, *[unit] * (plan.cells_per_arc - 2), end, outer)
    )
