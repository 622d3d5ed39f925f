"""The elements of an achromat whose layout is known."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...design.limits import Limits, PeakFields, excesses, highest, lattice_peaks, peak_fields
from ...fourier.cell import Cell
from ...lattice.element import Element, single_order
from ...lattice.model import Lattice, Line
from ...lattice.separate_magnets import Magnets, as_element, describe_magnets, magnets_line, with_gaps
from ...lattice.slicing import Method, cell_line, describe
from ...support.arrays import Pair
from ..monitors import in_cell, in_matching_section, with_monitors
from ..plans import Achromat, Layout


def scaled_end_line(unit: Line, cell: Cell, factors: Pair, name: str) -> Line:
    """The end cell as met on the way out of the arc.

    It has two scaled groups of slices: the reverse bend (without one, the middle third), and all beyond it.
    Gradients and sextupoles stay, so the resonances still cancel over the arc.
    """
    row = list(unit.elements)
    middle = [i for i, e in enumerate(row) if e.angle < 0 and cell.b[0] < 0]
    if not middle:
        middle = list(range(len(row) // 3, 2 * len(row) // 3))
    middle_scale, outer_scale = factors
    digits = len(str(len(row) // 2))
    for i, e in enumerate(row):
        if e.angle and i >= middle[0]:
            scale = middle_scale if i <= middle[-1] else outer_scale
            number = i // 2 + 1  # bends and thin sextupoles alternate
            row[i] = replace(e, name=f"{name}_e{number:0{digits}}", angle=scale * e.angle)
    return Line(f"{name}_out", tuple(row))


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

    @property
    def circumference(self) -> float:
        plan = self.plan
        return plan.arcs * (plan.cells_per_arc * self.cell.length + 2 * plan.matching_length + self.straight)

    def unit_line(self) -> Line:
        if self.magnets:
            return Line(f"{self.name}_cell", magnets_line(self.magnets, self.name).items)
        return Line(f"{self.name}_cell", cell_line(self.cell, self.slices, self.method, self.name).items)

    def end_line(self, unit: Line) -> Line:
        """The end cell as met on the way out of the arc."""
        layout = self.layout
        cell = self.cell
        row = list(unit.elements)
        if layout.end_scales:
            return scaled_end_line(unit, cell, layout.end_scales, self.name)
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
            faces = self._face_kicks(n)
            quadrupole = Element(f"{self.name}_q{n}", "quadrupole", self.plan.quadrupole_length, kn=(0.0, k1))
            row += [*faces, quadrupole, *faces]
        return Line(f"{self.name}_mout", (*row, Element(f"{self.name}_str", "drift", self.straight / 2)))

    def _face_kicks(self, number: int) -> list[Element]:
        """Half of a matching quadrupole's multipoles, as a thin magnet, which every format can hold."""
        multipoles = self.plan.multipoles
        half = self.plan.quadrupole_length / 2
        if multipoles is None:
            return []
        kn = (0.0, 0.0, half * multipoles.sextupoles[number - 1], half * multipoles.octupoles[number - 1])
        return [Element(f"{self.name}_n{number}", "multipole", kn=kn)] if any(kn) else []

    def period(self) -> Lattice:
        unit = self.unit_line()
        end = self.end_line(unit)
        outer = self.outer_line()
        if self.plan.orbit_correction:
            rules = [(unit, in_cell), (end, in_cell), (outer, in_matching_section)]
            unit, end, outer = with_monitors(self.name, rules)
        centre = Element(f"{self.name}_mid", "marker")
        outer_inwards = Line(f"{self.name}_min", outer.items[::-1])
        end_inwards = Line(f"{self.name}_in", end.items[::-1])
        row = centre, outer_inwards, end_inwards, *self._unit_cells(unit), end, outer
        return Lattice(Line(f"{self.name}_arc", row), self.cell.energy, self.plan.arcs)

    def _unit_cells(self, unit: Line) -> list[Line]:
        """All along one arc, each with its own factors on the sextupoles."""
        places = self.plan.cell_places
        if not (self.plan.multipoles and self.plan.multipoles.cell_factors):
            return [unit] * len(places)
        shared = unit.elements[0] if self.magnets else None
        cells = [
            _with_scaled_sextupoles(unit, factors, f"c{number}", shared)
            for number, factors in enumerate(self.plan.multipoles.cell_factors, 1)
        ]
        return [cells[place] for place in places]

    def peaks(self, limits: Limits) -> PeakFields:
        """Of the ring's magnets, and of the smooth cell that its slices stand for."""
        in_ring = lattice_peaks(self.period(), limits)
        return in_ring if self.magnets else highest([in_ring, peak_fields(self.cell, limits)])

    def excesses(self, limits: Limits) -> list[str]:
        return excesses(self.peaks(limits), limits)

    def notes(self) -> tuple[str, ...]:
        """Header lines for a lattice file."""
        cell = (
            describe_magnets(self.magnets) if self.magnets else describe(self.cell, self.slices, self.method)
        )
        ring = f"achromat of {self.plan.arcs} arcs with {self.plan.cells_per_arc} cells each"
        if self.layout.end_scales:
            ring += f", end cells scaled by {list(self.layout.end_scales)}"
        return *cell, ring


def _with_scaled_sextupoles(unit: Line, factors: Pair, suffix: str, shared: Element | None) -> Line:
    """With factors on the positive and the negative K2, except in `shared`. What changes gets the suffix."""
    positive, negative = factors

    def scaled(e: Element) -> list[Element]:
        k2 = e.normal(2)
        factor = positive if k2 > 0 else negative
        if e is shared or factor * k2 == k2:
            return [e]
        return [replace(e, name=f"{e.name}{suffix}", kn=(*e.kn[:2], factor * k2, *e.kn[3:]))]

    line = unit.rebuilt(scaled)
    return unit if line is unit else Line(f"{unit.name}_{suffix}", line.items)
