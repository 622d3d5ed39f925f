"""The figures of a design or a lattice by name, as `optics --json` and the report give them."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from ..achromats.arc import Arc
from ..design.limits import Limits, lattice_peaks, magnets_peaks, peak_fields
from ..lattice import rf
from ..lattice.losses import warn_of_omissions
from ..lattice.model import Lattice, as_lattice
from ..lattice.separate_magnets import gaps_text
from ..optics.linear import LatticeOptics, lattice_optics
from ..physics.beam_parameters import Optics, warn_about
from ..physics.figures import Figures
from ..plans.plans import Achromat, Straight
from .design import Design, built_achromat, described, one_cell, unit_magnets
from .magnet_table import magnet_list


def _expanded_chromaticity(optics: Optics) -> dict[str, float]:
    x, y = optics.corrected("expanded")
    return {"chromaticity_x_expanded": x, "chromaticity_y_expanded": y}


def cell_figures(design: Design) -> dict[str, Any]:
    """The figures of one cell. If it has separate magnets, the smooth cell's are under "template"."""
    figures = {"name": design.name, "slices": design.slices, "method": design.method}
    peaks = peak_fields(design.unit_cell, design.limits)
    smooth = design.optics.as_dict() | _expanded_chromaticity(design.optics) | {"peak_fields": asdict(peaks)}
    if not design.magnets:
        return figures | smooth
    cell = one_cell(design)
    optics = lattice_optics(cell)
    peaks = magnets_peaks(unit_magnets(design), cell.energy, design.limits)
    own = {"name": design.name, "angle": cell.angle} | optics.as_dict() | _expanded_chromaticity(optics)
    listed = [family._asdict() for family in magnet_list(replace(design, ring=None))]
    return own | {"peak_fields": asdict(peaks), "magnets": listed, "template": smooth}


def cell_columns(design: Design) -> dict[str, dict[str, Any]]:
    """The cell's figures by heading, and beside them the template's if it has separate magnets."""
    figures = cell_figures(design)
    return {"one cell": figures} | ({"template": figures["template"]} if design.magnets else {})


def what_was_built(design: Design) -> list[str]:
    """For an achromat, a few sentences on its size, its cell and its matching section."""
    if not isinstance(design.ring, Achromat):
        return []
    arc = built_achromat(design).arc
    cell = lattice_optics(one_cell(design))
    ring = ring_figures(design)
    made_of = f"b = {_rounded(arc.cell.b)}, sextupole order {len(arc.cell.m) - 1}"
    if arc.magnets:
        made_of = f"{arc.magnets.count} magnets with gaps of {gaps_text(arc.magnets, 1e3)} mm"
    said = [
        f"{design.name} is {described(design)}, {ring['length']:.7g} m round.",
        f"A cell is {arc.cell.length:.5g} m long and bends by {math.degrees(arc.cell.angle):.5g}°, with "
        f"tunes {cell.tune_x:.4f} and {cell.tune_y:.4f}, and {made_of}.",
        *(_matching_section(arc, kind) for kind in arc.kinds),
        f"The ring has tunes {ring['tune_x']:.4f} and {ring['tune_y']:.4f}, and a momentum compaction of "
        f"{ring['momentum_compaction']:.3g}.",
    ]
    if ring["emittance"] and "rf_voltage" in ring:
        said.append(
            f"Its emittance is {ring['emittance'] * 1e12:.4g} pm. {ring['rf_voltage'] / 1e6:.3g} MV of RF "
            f"hold {100 * ring['rf_acceptance_low']:+.1f} % to {100 * ring['rf_acceptance_high']:+.1f} % in "
            "momentum."
        )
    if not arc.plan.multipoles:
        said.append(
            f"Its natural chromaticity is {ring['natural_chromaticity_x']:.0f} and "
            f"{ring['natural_chromaticity_y']:.0f}, and the sextupoles only correct that: expect a small "
            "aperture until `optimise_aperture` has run."
        )
    return said


def _matching_section(arc: Arc, kind: Straight) -> str:
    which = f" for a straight of {kind.length:.4g} m" if len(arc.kinds) > 1 else ""
    return (
        f"A matching section{which} is {arc.plan.matching_length:.4g} m long, with K1 = "
        f"{_rounded(arc.layout.gradients[arc.section_slice(kind)])} 1/m². β in the straight is "
        f"{kind.beta[0]:.4g} and {kind.beta[1]:.4g} m."
    )


def _rounded(values: Sequence[float]) -> str:
    return f"[{', '.join(f'{value:.3g}' for value in values)}]"


def ring_figures(lattice: Lattice | Design) -> Figures:
    """The optics, RF bucket and peak fields of a whole lattice, as `optics --json` prints them.

    Parameters
    ----------
    lattice : Lattice or Design

    Returns
    -------
    dict
        In SI units and eV. Jupyter shows it as a table.

    Examples
    --------
    >>> from mathieu_bridge import read_lattice
    >>> ring_figures(read_lattice("lattices/host.opa"))["periods"]
    8
    """
    if isinstance(lattice, Design):
        figures = figures_of(lattice.lattice, lattice.ring_optics or lattice_optics(lattice), lattice.limits)
        if isinstance(lattice.ring, Achromat):
            arc = built_achromat(lattice).arc
            figures.update(straight=arc.straight, cells_per_arc=arc.plan.cells_per_arc)
            if arc.plan.straights:
                figures["straights"] = [
                    {"length": each.length, "beta_x": each.beta[0], "beta_y": each.beta[1]}
                    for each in arc.straights
                ]
        return figures
    lattice = as_lattice(lattice)
    optics = lattice_optics(lattice)
    warn_of_omissions(lattice.losses)
    warn_about(optics)
    return figures_of(lattice, optics)


def figures_of(lattice: Lattice, optics: LatticeOptics, limits: Limits | None = None) -> Figures:
    figures = Figures(name=lattice.name, periods=lattice.periods, angle=lattice.angle, coupled=optics.coupled)
    figures.update(optics.as_dict())
    figures.update(_expanded_chromaticity(optics))
    for key in ("beta_x", "beta_y", "dispersion"):
        figures[key] = float(getattr(optics.curves, key)[0])
    figures.update(_rf_figures(lattice, optics))
    figures["peak_fields"] = asdict(lattice_peaks(lattice, limits or Limits()))
    return figures


def _rf_figures(lattice: Lattice, optics: LatticeOptics) -> dict[str, float]:
    """The RF settings and the bucket; empty unless the ring has one cavity that makes up its energy loss."""
    cavities = [e for e in lattice.line.elements * lattice.periods if e.kind == "cavity"]
    if len(cavities) != 1 or not optics.i2 or rf.at_transition(optics):
        return {}
    (cavity,) = cavities
    gain = cavity.voltage * math.sin(cavity.phase)
    if not (cavity.harmonic and math.isclose(gain, optics.energy_loss, rel_tol=1e-3)):
        return {}
    low, high = rf.momentum_acceptance(optics, cavity)
    tune = rf.synchrotron_tune(optics, cavity, rf.slip_factor(optics))
    bunch = rf.bunch_length(optics, cavity)
    return ({"bunch_length": bunch} if bunch else {}) | {
        "rf_frequency": rf.frequency(cavity, optics.length, optics.energy),
        "rf_voltage": cavity.voltage,
        "harmonic_number": cavity.harmonic,
        "synchrotron_tune": tune,
        "rf_acceptance_low": low,
        "rf_acceptance_high": high,
    }
