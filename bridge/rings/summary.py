"""The figures of a design or a lattice by name, as `optics --json` and the report give them."""

import math
from dataclasses import asdict
from typing import Any

from ..design.magnets import Limits, lattice_peaks, peak_fields
from ..lattice import rf
from ..lattice.matrix_optics import LatticeOptics, lattice_optics
from ..lattice.model import Lattice, as_lattice
from ..lattice.omissions import warn_of_omissions
from ..physics.beam_parameters import Optics, warn_about
from ..physics.figures import Figures
from .design import Design


def _expanded_chromaticity(optics: Optics) -> dict[str, float]:
    x, y = optics.corrected("expanded")
    return {"chromaticity_x_expanded": x, "chromaticity_y_expanded": y}


def cell_figures(design: Design) -> dict[str, Any]:
    figures = {"name": design.name, "slices": design.slices, "method": design.method}
    peaks = peak_fields(design.unit_cell, design.limits)
    return (
        figures
        | design.optics.as_dict()
        | _expanded_chromaticity(design.optics)
        | {"peak_fields": asdict(peaks)}
    )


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
        return _figures(lattice.lattice, lattice.ring_optics or lattice_optics(lattice), lattice.limits)
    lattice = as_lattice(lattice)
    optics = lattice_optics(lattice)
    warn_of_omissions(lattice)
    warn_about(optics)
    return _figures(lattice, optics, Limits())


def _figures(lattice: Lattice, optics: LatticeOptics, limits: Limits) -> Figures:
    figures = Figures(name=lattice.name, periods=lattice.periods, angle=lattice.angle, coupled=optics.coupled)
    figures.update(optics.as_dict())
    figures.update(_expanded_chromaticity(optics))
    for key in ("beta_x", "beta_y", "dispersion"):
        figures[key] = float(getattr(optics.curves, key)[0])
    figures.update(_rf_figures(lattice, optics))
    figures["peak_fields"] = asdict(lattice_peaks(lattice, limits))
    return figures


def _rf_figures(lattice: Lattice, optics: LatticeOptics) -> dict[str, float]:
    """Empty unless the ring has one cavity, and that makes up its energy loss."""
    cavities = [e for e in lattice.line.elements * lattice.periods if e.kind == "cavity"]
    if len(cavities) != 1 or not optics.i2 or rf.at_transition(optics):
        return {}
    (cavity,) = cavities
    gain = cavity.voltage * math.sin(cavity.phase)
    if not (cavity.harmonic and math.isclose(gain, optics.energy_loss, rel_tol=1e-3)):
        return {}
    low, high = rf.momentum_acceptance(optics, cavity)
    return {
        "rf_voltage": cavity.voltage,
        "harmonic_number": cavity.harmonic,
        "synchrotron_tune": rf.synchrotron_tune(optics, cavity, rf.slip_factor(optics)),
        "rf_acceptance_low": low,
        "rf_acceptance_high": high,
    }
