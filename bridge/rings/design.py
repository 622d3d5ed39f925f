"""A design: a cell, its slicing, its limits and, optionally, the plan of a ring."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from ..achromats.arc import Arc
from ..achromats.building import Built, build_achromat
from ..achromats.strengths import arc_sextupoles, cell_sextupoles, with_arc_sextupoles, with_cell_sextupoles
from ..design.limits import Limits, highest, lattice_peaks, magnets_peaks, peak_fields, usage
from ..design.shaping import KEPT, Kept, Shaping, shaping_of
from ..fourier.cell import Cell
from ..fourier.solution import CellOptics, solve
from ..imperfections.errors import Errors
from ..lattice.model import Lattice, as_lattice
from ..lattice.names import check_name
from ..lattice.separate_magnets import Magnets, describe_magnets, magnets_line
from ..lattice.slicing import DEFAULT_SLICES, Method, cell_line, check_slices, slice_cell
from ..optics.convergence import full_optics
from ..optics.linear import LatticeOptics, lattice_optics
from ..physics.operation import Operation
from ..plans.assembly import check_equipment_fits, regular_ring
from ..plans.plans import Achromat, Ring
from ..studies.operated_ring import as_run, with_chamber
from ..support.arrays import Real
from ..support.errors import InputError
from ..support.tables import Shown


@dataclass(frozen=True, eq=False)
class Design(Shown):
    """A cell with everything needed to make a lattice of it.

    It is plain data: `dataclasses.replace` gives a changed design, whose results follow the change. An
    achromat that leaves its layout to a search equals the one that holds what the search finds.

    Parameters
    ----------
    name : str
        Names the files and the MAD-X sequence, and begins every element's name.
    cell : Cell
    slices : int
        How many slices a cell is cut into.
    method : {"compensated", "midpoint"}
        How the slices sample the fields.
    limits : Limits
    ring : Ring or Achromat, optional
        Without it, the lattice is one cell.
    keep : tuple of str
        What the cell keeps when an achromat or a splice gives it another length or angle: its "tunes"
        (otherwise its k), its "chromaticity" (otherwise its m), and "min-F" or "min-G" for the best b1.
    magnets : Magnets, optional
        Separate magnets of which the lattice is made, in place of slices. `cell` is then their template.
    errors : Errors, optional
        For `validation.study_errors`. The design's own lattice is without them.
    operation : Operation, optional
        How the ring is run. The design's lattice has its chamber and its undulators.

    Examples
    --------
    >>> from mathieu_bridge import cell_from_tunes
    >>> from mathieu_bridge.rings import Ring
    >>> cell = cell_from_tunes((0.442, 0.153), energy=2.4e9, length=1.55, angle=math.tau / 100, b=[-1.0])
    >>> design = Design("mine", cell, slices=32, ring=Ring(100))
    >>> round(design.ring_optics.tune_x, 2)
    44.2
    """

    name: str
    cell: Cell
    slices: int = DEFAULT_SLICES
    method: Method = "compensated"
    limits: Limits = field(default_factory=Limits, repr=False)
    ring: Ring | Achromat | None = field(default=None, kw_only=True)
    keep: tuple[Kept, ...] = field(default=("tunes", "chromaticity"), kw_only=True, repr=False)
    magnets: Magnets | None = field(default=None, kw_only=True, repr=False)
    errors: Errors | None = field(default=None, kw_only=True, repr=False)
    operation: Operation | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check_name(self.name)
        if not isinstance(self.cell, Cell):
            raise InputError(f"A Design needs a Cell, not a {type(self.cell).__name__}.")
        check_slices(self.cell, self.slices)
        object.__setattr__(self, "slices", int(self.slices))
        if self.magnets and not fit_the_cell(self.magnets, self.cell):
            raise InputError(
                "The magnets do not add up to the cell's length and angle. Give magnets=None with the new "
                "cell, and call `separate_magnets` again."
            )
        if not set(self.keep) <= set(KEPT):
            raise InputError(f"keep = {self.keep!r}: give a tuple of some of {', '.join(KEPT)}.")
        object.__setattr__(self, "keep", tuple(word for word in KEPT if word in self.keep))
        if isinstance(self.ring, Ring):
            self._check_closes(self.ring)
        elif isinstance(self.ring, Achromat):
            if self.magnets and (self.magnets.is_smooth or any(each.k3 for each in self.magnets.half)):
                raise InputError(
                    "An achromat takes only uniform magnets without octupoles. Use a ring of equal cells."
                )
            if self.cell.model == "paper":
                raise InputError('An achromat is matched with weak focusing: its cell needs model = "full".')
        elif self.ring is not None:
            raise InputError(f"ring = {self.ring!r}: give a Ring or an Achromat of mathieu_bridge.rings.")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Design):
            return NotImplemented
        if _values(self) == _values(other):
            return True
        if not (isinstance(self.ring, Achromat) and isinstance(other.ring, Achromat)):
            return False
        try:
            return hash(self) == hash(other) and _values(as_built(self)) == _values(as_built(other))
        except InputError:
            return False

    def __hash__(self) -> int:
        return hash((self.name, self.slices, self.method, self.limits, self.errors))

    def _check_closes(self, ring: Ring) -> None:
        if not math.isclose(self.cell.angle * ring.cells, math.tau, rel_tol=CLOSED):
            raise InputError(
                f"A cell of {math.degrees(self.cell.angle):.12g}° does not close a ring of {ring.cells} "
                f"cells. Give it angle = math.tau / {ring.cells}."
            )

    @property
    def is_ring(self) -> bool:
        """Whether `lattice` is a whole ring."""
        return self.ring is not None

    @property
    def unit_cell(self) -> Cell:
        """The cell as it stands in `lattice`. An achromat sets its angle and its sextupoles."""
        if isinstance(self.ring, Achromat):
            return built_achromat(self).arc.cell
        return self.cell

    @cached_property
    def optics(self) -> CellOptics:
        """The analytic results for one smooth cell. `ring_optics` has those of the ring."""
        return solve(self.unit_cell)

    @cached_property
    def ring_optics(self) -> LatticeOptics | None:
        """The optics of the whole ring; None for a lone cell."""
        return lattice_optics(self.lattice) if self.is_ring else None

    @cached_property
    def lattice(self) -> Lattice:
        """The sliced cell, or the whole ring if there is a plan for one."""
        if self.operation and self.is_ring:
            return as_run(self._bare_lattice, self.operation)
        return with_chamber(self._bare_lattice, self.operation.chamber_radius if self.operation else None)

    @cached_property
    def _bare_lattice(self) -> Lattice:
        if isinstance(self.ring, Achromat):
            return built_achromat(self).lattice
        sliced = one_cell(self)
        if self.ring is None:
            return sliced
        check_equipment_fits(self.ring, self.magnets)
        return regular_ring(sliced, self.ring)


CLOSED = 1e-12
"""How nearly the cells of a ring must bend by 360°, relative."""


def _values(design: Design) -> tuple[object, ...]:
    return tuple(getattr(design, each.name) for each in fields(design))


def shaping(design: Design) -> Shaping:
    """The rules by which the design's cell is remade at another length or angle."""
    return shaping_of(design.cell, design.keep, design.limits)


def fit_the_cell(magnets: Magnets, cell: Cell) -> bool:
    return math.isclose(magnets.length, cell.length, rel_tol=CLOSED) and math.isclose(
        magnets.angle, cell.angle, rel_tol=CLOSED
    )


def arc_of(design: Design) -> Arc:
    """From the design's values as they stand, with no search."""
    assert isinstance(design.ring, Achromat)
    return Arc(design.ring, design.cell, design.magnets, design.slices, design.method, design.name)


def built_achromat(design: Design) -> Built:
    return build_achromat(arc_of(design), shaping(design))


def as_built(design: Design) -> Design:
    """The design with all that the building of its ring has searched for."""
    if not isinstance(design.ring, Achromat):
        return design
    arc = built_achromat(design).arc
    return replace(design, cell=arc.cell, ring=arc.plan, magnets=arc.magnets)


def design_of(arc: Arc, limits: Limits) -> Design:
    """The design that builds this very achromat."""
    return Design(arc.name, arc.cell, arc.slices, arc.method, limits, ring=arc.plan, magnets=arc.magnets)


def unit_magnets(design: Design) -> Magnets:
    """The separate magnets as they stand in the design's lattice."""
    magnets = built_achromat(design).arc.magnets if isinstance(design.ring, Achromat) else design.magnets
    assert magnets is not None
    return magnets


def one_cell(design: Design) -> Lattice:
    """The unit cell as it stands in the design's lattice."""
    if design.magnets:
        magnets = unit_magnets(design)
        return Lattice(
            magnets_line(magnets, design.name), design.cell.energy, notes=describe_magnets(magnets)
        )
    full_optics(design.unit_cell)  # a cell of the paper's model can be unstable as a lattice
    return slice_cell(design.unit_cell, design.slices, design.method, design.name)


def equal_cells(design: Design) -> int:
    """How many equal cells make up the design's lattice; 1 unless it is a `Ring`."""
    return design.ring.cells if isinstance(design.ring, Ring) else 1


def described(design: Design) -> str:
    """What the design is, in a few words."""
    plan = design.ring
    if isinstance(plan, Achromat):
        lengths = ", ".join(f"{each.length:.4g}" for each in built_achromat(design).arc.straights)
        lengths += " m in turn" if len(plan.straights) > 1 else " m"
        return f"a ring of {plan.arcs} arcs of {plan.cells_per_arc} cells, with straights of {lengths}"
    if isinstance(plan, Ring):
        return f"a ring of {plan.cells} equal cells"
    return (
        f"one cell of {design.magnets.count} magnets"
        if design.magnets
        else f"one cell in {design.slices} slices"
    )


def as_design(source: object) -> Design:
    """A lone `Cell` stands for its design with the default slicing."""
    if isinstance(source, Cell):
        return Design("cell", source)
    if not isinstance(source, Design):
        raise InputError(f"A Design is needed here, not a {type(source).__name__}.")
    return source


def design_or_lattice(source: Any) -> Design | Lattice:
    return as_design(source) if isinstance(source, Cell | Design) else as_lattice(source)


def period_of(design: Design) -> Lattice:
    """The ring as copies of one period, without its cavity."""
    if isinstance(design.ring, Achromat):
        return arc_of(design).period()
    if design.magnets:
        line = magnets_line(design.magnets, design.name)
    else:
        line = cell_line(design.cell, design.slices, design.method, design.name)
    return Lattice(line, design.cell.energy, equal_cells(design))


def sextupoles_of(design: Design) -> Real:
    """The harmonics m, or each magnet's K2: first those of the unit cell, then an achromat's end cell's."""
    if isinstance(design.ring, Achromat):
        return arc_sextupoles(arc_of(design))
    return cell_sextupoles(design.cell, design.magnets)


def with_sextupoles(design: Design, values: Real) -> Design:
    """The design with new values in place of those that `sextupoles_of` lists."""
    if isinstance(design.ring, Achromat):
        arc = with_arc_sextupoles(arc_of(design), values)
        return replace(design, cell=arc.cell, magnets=arc.magnets, ring=arc.plan)
    cell, magnets = with_cell_sextupoles(design.cell, design.magnets, values)
    return replace(design, cell=cell, magnets=magnets)


def usage_of(design: Design, period: Lattice) -> dict[str, float]:
    """Peak over limit, in the design's period and in the smooth fields that its slices stand for."""
    peaks = [lattice_peaks(period, design.limits)]
    if not design.magnets:
        peaks.append(peak_fields(design.cell, design.limits))
    elif design.magnets.is_smooth:
        peaks.append(magnets_peaks(design.magnets, period.energy, design.limits))
    return usage(highest(peaks), design.limits)
