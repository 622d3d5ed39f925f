"""The values that the engines should find, and how much of the difference slicing explains."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mathieu_bridge.codes.elegant import conventions as elegant
from mathieu_bridge.fourier.nonlinear import smooth_nonlinear
from mathieu_bridge.fourier.solution import CellOptics, solve
from mathieu_bridge.lattice import rf
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.lattice.slicing import Method, cell_line
from mathieu_bridge.optics.convergence import fewest_that, sliced_optics
from mathieu_bridge.optics.linear import LatticeOptics, lattice_optics
from mathieu_bridge.physics.beam_parameters import Curves, Optics
from mathieu_bridge.physics.nonlinear import SHIFT_KEYS
from mathieu_bridge.plans.assembly import repeated
from mathieu_bridge.plans.plans import Achromat
from mathieu_bridge.rings.design import Design, built_achromat, equal_cells, one_cell
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import UnstableError
from mathieu_bridge.tracking.perturbation import lattice_nonlinear

from ..drivers.interface import DAMPING_TIMES, ProbeRing, Values
from .quantities import QUANTITIES, scale_of

_SAFETY = 1.5
_ENOUGH_CLEARANCE = 0.04  # in tune, from the nearest integer or half integer
_MOST_CELLS = 12
_PLAIN = ("length", "tune_x", "tune_y", "momentum_compaction", "i1", "i2", "i3", "i4", "i5", "energy_loss")
_DAMPED = ("emittance", "energy_spread", "jx", "jy", "js", *DAMPING_TIMES)
_FROM_DISPERSION = ("i1", "i4", "i5", "j", "emittance", "energy_spread", "damping")
# The engines leave thin bends and matrices out of their radiation integrals.
_OF_THICK_BENDS = (*_FROM_DISPERSION, "i2", "i3", "energy_loss", "second_order")
# They define these for uncoupled rings only, or each in its own way.
_UNCOUPLED = (*_FROM_DISPERSION, "beta", "dispersion", "envelope", "tracked")

CurvesAt = Callable[[Real], Curves]


@dataclass(frozen=True, eq=False)
class Reference:
    """What the engines should find, per cell where `cells` > 1. Only equal cells have `analytic` values."""

    optics: Optics
    curves_at: CurvesAt
    sliced_curves: Curves
    sliced: Values
    cells: int = 1
    analytic: Values = field(default_factory=dict)
    paper: Values = field(default_factory=dict)
    slicing_tolerance: Values = field(default_factory=dict)
    ring_cells: int = 1
    """How many cells the ring of the 6D checks has."""
    scales: Values = field(default_factory=dict)
    """The scales of the quantities that are judged against their own terms."""

    @property
    def coupled(self) -> bool:
        return isinstance(self.optics, LatticeOptics) and self.optics.coupled

    def engine_tolerance(self, key: str) -> float:
        """The quantity's own tolerance, and in 6D the effects that only show in extreme cells."""
        optics = self.optics
        fraction = QUANTITIES[key].engine
        if key.startswith("envelope"):
            # A matrix is good to about 1e-13, and at low energy a cell damps by not much more.
            fraction += 1e-13 * optics.energy / optics.energy_loss
        slip = min(abs(optics.momentum_compaction), abs(rf.slip_factor(optics)))
        if key == "envelope_energy_spread":
            # Near α = 0 the swing of the path length within a cell adds to the spread, as its square.
            swing = self.scale("momentum_compaction") / (10 * slip * self.ring_cells)
            fraction += (math.tau * self.sliced["synchrotron_tune"] * swing) ** 2
        if key == "envelope_emittance" and self.analytic:
            # The energy sawtooth causes a β beat, which near the half integer grows as ξ².
            fraction += optics.energy_loss / optics.energy * optics.natural_chromaticity_x**2
        if key.startswith("synchrotron"):  # it goes as √α, which is only as good as its own tolerance
            fraction += self.engine_tolerance("momentum_compaction") / (2 * slip)
        return fraction * self.scale(key)

    def scale(self, key: str) -> float:
        if key in self.scales:
            return self.scales[key] + 1e-30
        largest = float(np.abs(self.sliced_curves.dispersion).max())
        return scale_of(QUANTITIES[key], self.sliced[key], self.optics, largest)


def residuals(curves: Curves, curves_at: CurvesAt) -> tuple[Real, Real, Real]:
    """Relative differences in βx and βy, and that in D over its peak; NaN where there is no reference."""
    ours = curves_at(curves.s)
    peak = np.nanmax(np.abs(ours.dispersion), initial=1e-9)
    return (
        curves.beta_x / ours.beta_x - 1,
        curves.beta_y / ours.beta_y - 1,
        (curves.dispersion - ours.dispersion) / peak,
    )


def curve_values(curves: Curves, curves_at: CurvesAt) -> Values:
    x, y, d = (float(np.nanmax(np.abs(residual))) for residual in residuals(curves, curves_at))
    start = {key: float(getattr(curves, key)[0]) for key in ("beta_x", "beta_y", "dispersion")}
    return start | {"beta_residual": max(x, y), "dispersion_residual": d}


def _values(optics: Optics, curves: Curves, curves_at: CurvesAt, ring: ProbeRing | None) -> Values:
    keys = (*_PLAIN, *_DAMPED) if optics.damped else _PLAIN
    values = {key: getattr(optics, key) for key in keys}
    values |= curve_values(curves, curves_at) | {"second_order_compaction": optics.alpha2["expanded"]}
    for i, plane in enumerate("xy"):
        values[f"tracked_tune_{plane}"] = values[f"tune_{plane}"]
        for h in ("exact", "expanded"):
            values[f"natural_{h}_{plane}"] = optics.natural[h][i]
            values[f"corrected_{h}_{plane}"] = values[f"tracked_{h}_{plane}"] = optics.corrected(h)[i]
        if isinstance(optics, LatticeOptics):
            for order in (1, 2):
                values[f"natural_edge_order_{order}_{plane}"] = elegant.chromaticity(optics, order, False)[i]
                values[f"corrected_edge_order_{order}_{plane}"] = elegant.chromaticity(optics, order)[i]
    if ring and optics.damped:
        whole = repeated(optics, ring.cells)
        for key in (*_DAMPED, "energy_loss"):
            values[f"envelope_{key}"] = values[f"tracked_{key}"] = values[key]
        tune = partial(rf.synchrotron_tune, whole, ring.cavity)
        values["synchrotron_tune"] = tune(rf.slip_factor(whole))
        values["synchrotron_tune_fast"] = tune(whole.momentum_compaction, True)
    return {key: value for key, value in values.items() if key in QUANTITIES}


def lattice_reference(lattice: Lattice, ring: ProbeRing | None) -> Reference:
    """The reference for any lattice: its own matrix optics, at every element boundary."""
    optics = lattice_optics(lattice)
    period = lattice.line.length
    known = optics.curves
    order = np.argsort(known.s, kind="stable")

    def curves_at(s: Real) -> Curves:
        within = s - period * np.floor(s / period + 1e-9)
        index = order[np.minimum(np.searchsorted(known.s[order], within - 1e-6), len(order) - 1)]
        near = np.where(np.abs(known.s[index] - within) < 1e-6, 1.0, np.nan)
        return Curves(s, *(near * row[index] for row in (known.beta_x, known.beta_y, known.dispersion)))

    values = _values(optics, known, curves_at, ring)
    has_thin_parts = any(e.kind in ("thin_bend", "matrix") for e in lattice.line.distinct)
    left_out = _UNCOUPLED * optics.coupled + _OF_THICK_BENDS * has_thin_parts
    if np.diff(known.s).min() < 0 or has_thin_parts:  # there, one position has several values
        left_out += ("beta_residual", "dispersion_residual")
    kept = {key: value for key, value in values.items() if not key.startswith(left_out)}
    return Reference(optics, curves_at, known, kept, ring_cells=ring.cells if ring else 1)


def cell_reference(
    smooth: CellOptics, sliced: LatticeOptics, slices: int, method: Method, cells: int, ring: ProbeRing | None
) -> Reference:
    """The slicing tolerance comes from 2N and 4N slices alone, and knows nothing of the analytic value.

    The error falls as 1/N², so it is 4/3 of the step from N to 2N, and 16/3 of that from 2N to 4N.
    """
    here = smooth.functions(sliced.curves.s)

    def values(optics: LatticeOptics) -> Values:
        """The engines see only the boundaries of the N slices."""
        position = optics.curves.s * slices / smooth.length
        curves = optics.curves.where(np.abs(position - position.round()) < 1e-6)
        return _values(optics, curves, smooth.functions, ring)

    finer = [sliced_optics(smooth.cell, factor * slices, method) or sliced for factor in (2, 4)]
    one, two, four = map(values, (sliced, *finer))
    analytic = _values(smooth, here, smooth.functions, ring)
    shared = {key: value for key, value in one.items() if key in analytic}
    reference = Reference(smooth, smooth.functions, sliced.curves, shared, cells, analytic)
    reference = replace(reference, paper=_paper_values(smooth, ring), ring_cells=ring.cells if ring else 1)
    set_slicing_tolerances(reference, shared, two, four)
    return reference


def set_slicing_tolerances(reference: Reference, one: Values, two: Values, four: Values) -> None:
    """Set the reference's slicing tolerances from the values with N, 2N and 4N slices."""
    for key in one:
        steps = abs(one[key] - two.get(key, math.inf)), 4 * abs(two.get(key, 0) - four.get(key, math.inf))
        quantity = QUANTITIES[key]
        scale = reference.scale(key)
        estimate = _SAFETY * 4 / 3 * max(steps) + quantity.engine * scale / 10
        reference.slicing_tolerance[key] = min(estimate, (quantity.cap or math.inf) * scale)


def _paper_values(smooth: CellOptics, ring: ProbeRing | None) -> Values:
    try:
        paper = solve(replace(smooth.cell, model="paper"))
    except UnstableError:
        return {}
    return _values(paper, paper.functions(np.linspace(0, paper.length, 129)), smooth.functions, ring)


def slices_that_pass(smooth: CellOptics, method: Method, above: int) -> int | None:
    """The fewest slices above the given number at which every quantity is within its cap."""

    def passes(slices: int) -> bool:
        if (sliced := sliced_optics(smooth.cell, slices, method)) is None or sliced.damped != smooth.damped:
            return False
        found = cell_reference(smooth, sliced, slices, method, 1, None)
        return all(
            abs(value - found.analytic[key]) <= found.slicing_tolerance[key]
            for key, value in found.sliced.items()
        )

    return fewest_that(passes, above + 1)


def probe_ring(cell: Optics) -> ProbeRing:
    """The ring in which a lone cell is tested in 6D: the fewest cells off resonance, and a cavity.

    Per cell, the equilibrium is that of a ring of any size, so these need not bend by 360°. The voltage
    puts the synchrotron oscillation well above the damping rate, and far below the betatron tunes.
    """

    def clearance(count: int) -> float:
        x = rf.resonance_distance(count * cell.tune_x)
        y = rf.resonance_distance(count * cell.tune_y)
        return min(_ENOUGH_CLEARANCE, x, y)

    cells = max(range(1, _MOST_CELLS + 1), key=clearance)
    ring = repeated(cell, cells)
    harmonic = rf.usual_harmonic(ring.length)
    loss = ring.energy_loss
    slip = min(abs(ring.momentum_compaction), abs(rf.slip_factor(ring)))
    advance = max(10 * loss / ring.energy, min(1e-4, 5 * slip))  # the synchrotron phase per turn [rad]
    voltage_for_advance = advance**2 * ring.energy / (math.tau * harmonic * slip)
    voltage = max(rf.USUAL_OVERVOLTAGE * loss, voltage_for_advance)
    return ProbeRing(cells, rf.stable_cavity("probe_rf", ring, voltage, harmonic))


def _with_tracked(values: Values) -> Values:
    return values | {f"tracked_{key}": values[key] for key in SHIFT_KEYS if key in values}


def _with_more_slices(design: Design, factor: int) -> Values:
    line = cell_line(design.cell, factor * design.slices, design.method, design.name)
    try:
        return _with_tracked(lattice_nonlinear(Lattice(line, design.cell.energy)).values)
    except UnstableError:
        return {}


def with_nonlinear(reference: Reference, design: Design) -> Reference:
    if isinstance(design.ring, Achromat):
        period = built_achromat(design).arc.period()
    else:
        period = replace(one_cell(design), periods=equal_cells(design) // reference.cells)
    sliced, scales = map(_with_tracked, lattice_nonlinear(period))
    if not isinstance(reference.optics, CellOptics):
        return replace(reference, sliced=reference.sliced | sliced, scales=scales)
    analytic = _with_tracked(smooth_nonlinear(reference.optics).values)
    shared = {key: value for key, value in sliced.items() if key in analytic}
    reference = replace(
        reference, sliced=reference.sliced | shared, analytic=reference.analytic | analytic, scales=scales
    )
    set_slicing_tolerances(reference, shared, _with_more_slices(design, 2), _with_more_slices(design, 4))
    return reference
