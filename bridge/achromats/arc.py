"""The elements of an achromat whose layout is known."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean

import numpy as np

from ..design.limits import Limits, PeakFields, excesses, highest, lattice_peaks, peak_fields
from ..fourier.cell import Cell
from ..lattice.element import Element, single_order
from ..lattice.expressions import variable
from ..lattice.formulas import traced
from ..lattice.line import Line
from ..lattice.model import Lattice
from ..lattice.separate_magnets import Magnets, as_element, describe_magnets, magnets_line
from ..lattice.slicing import Method, cell_line, describe
from ..physics.beam_parameters import Curves
from ..plans.assembly import in_cell, in_matching_section, with_monitors
from ..plans.plans import Achromat, Layout, Straight
from ..support.arrays import Pair, Real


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
            row[i] = replace(e, name=f"{name}_e{number:0{digits}}", angle=scale * traced(e).angle)
    return Line(f"{name}_out", tuple(row))


@dataclass(frozen=True)
class Arc:
    """All that makes an achromat. With `magnets`, `cell` is their template."""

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
        """The length of the first straight [m]."""
        return self.plan.straight_length(self.cell.length)

    @property
    def straights(self) -> tuple[Straight, ...]:
        """Those of one period."""
        return self.plan.straights if self.plan.beta is None else (Straight(self.straight, self.plan.beta),)

    @property
    def kinds(self) -> list[Straight]:
        """The distinct straights, in the order of their matching sections in the layout."""
        return list(dict.fromkeys(self.straights))

    def share_of(self, kind: Straight) -> float:
        """Which part of the ring's straights is of this kind."""
        return self.straights.count(kind) / len(self.straights)

    def section_slice(self, kind: Straight) -> slice:
        """Where the quadrupoles of this kind's matching section stand in the layout and the multipoles."""
        first = self.kinds.index(kind) * self.plan.quadrupoles
        return slice(first, first + self.plan.quadrupoles)

    @property
    def circumference(self) -> float:
        plan = self.plan
        straight = fmean(each.length for each in self.straights)
        return plan.arcs * (plan.cells_per_arc * self.cell.length + 2 * plan.matching_length + straight)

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
            following = iter(own)
            return Line(
                f"{self.name}_out", (row[0], *(e if e.kind == "drift" else next(following) for e in row[1:]))
            )
        phases = np.pi * (np.arange(self.slices) + 0.5) / self.slices
        b, k = (
            np.cos(np.outer(phases, np.arange(len(c)))) @ np.array(c) for c in (layout.end_b, layout.end_k)
        )
        digits = len(str(self.slices))
        for index, e in enumerate(row):
            number = index // 2  # thin sextupoles and bends alternate
            e = traced(e)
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

    def _own_name(self, part: str, kind: Straight) -> str:
        """The second kind of straight adds s2 to the names of its parts, the third s3, and so on."""
        number = self.kinds.index(kind) + 1
        return f"{self.name}_{part}" + (f"s{number}" if number > 1 else "")

    def quadrupole_names(self) -> list[str]:
        """In the order of the layout."""
        numbers = range(1, self.plan.quadrupoles + 1)
        return [self._own_name(f"q{n}", kind) for kind in self.kinds for n in numbers]

    def outer_line(self, kind: Straight) -> Line:
        """The matching quadrupoles and half a straight of this kind, from the end cell outwards."""
        row = []
        for n, index in enumerate(range(len(self.layout.gaps))[self.section_slice(kind)], 1):
            row.append(Element(self._own_name(f"d{n}", kind), "drift", self.layout.gaps[index]))
            faces = self._face_kicks(index, self._own_name(f"n{n}", kind))
            kn = (0.0, variable(f"{self.quadrupole_names()[index]}_k1", self.layout.gradients[index]))
            quadrupole = Element(
                self._own_name(f"q{n}", kind), "quadrupole", self.plan.quadrupole_length, kn=kn
            )
            row += [*faces, quadrupole, *faces]
        half_straight = Element(self._own_name("str", kind), "drift", kind.length / 2)
        return Line(self._own_name("mout", kind), (*row, half_straight))

    def _face_kicks(self, index: int, name: str) -> list[Element]:
        """Half of a matching quadrupole's multipoles, as a thin magnet, which every format can hold."""
        multipoles = self.plan.multipoles
        half = self.plan.quadrupole_length / 2
        if multipoles is None:
            return []
        strengths = enumerate((multipoles.sextupoles[index], multipoles.octupoles[index]), 2)
        family = self.quadrupole_names()[index]
        kn = (0.0, 0.0, *(k and half * variable(f"{family}_k{order}", k) for order, k in strengths))
        return [Element(name, "multipole", kn=kn)] if any(kn) else []

    def period(self) -> Lattice:
        """From the centre of the first straight until the straights repeat: one arc, or a superperiod."""
        unit = self.unit_line()
        end = self.end_line(unit)
        outers = [self.outer_line(kind) for kind in self.kinds]
        if self.plan.orbit_correction:
            rules = [(unit, in_cell), (end, in_cell), *((outer, in_matching_section) for outer in outers)]
            unit, end, *outers = with_monitors(self.name, rules, self.plan)
        cells = Line(f"{self.name}_in", end.items[::-1]), *self._unit_cells(unit), end
        outwards = dict(zip(self.kinds, outers, strict=True))
        inwards = {
            kind: (
                Element(self._own_name("mid", kind), "marker"),
                Line(self._own_name("min", kind), outer.items[::-1]),
            )
            for kind, outer in outwards.items()
        }
        straights = self.straights
        row: list[Element | Line] = []
        for before, behind in pairwise((*straights, straights[0])):
            row += [*inwards[before], *cells, outwards[behind]]
        return Lattice(
            Line(f"{self.name}_arc", tuple(row)), self.cell.energy, self.plan.arcs // len(straights)
        )

    def in_straights(self, curves: Curves) -> Real:
        """[kind, βx or βy or D]: at the centre of each kind of straight [m], from a period's curves."""
        lengths = np.array([each.length for each in self.straights])
        arc_length = self.circumference / self.plan.arcs - lengths.mean()
        centres = np.cumsum([0.0, *(arc_length + (lengths[:-1] + lengths[1:]) / 2)])
        s = centres[[self.straights.index(kind) for kind in self.kinds]]
        functions = curves.beta_x, curves.beta_y, curves.dispersion
        return np.transpose([np.interp(s, curves.s, function) for function in functions])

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
        return [replace(e, name=f"{e.name}{suffix}", kn=(*e.kn[:2], factor * traced(e).normal(2), *e.kn[3:]))]

    line = unit.rebuilt(scaled)
    return unit if line is unit else Line(f"{unit.name}_{suffix}", line.items)
