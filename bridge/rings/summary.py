"""The figures of a design or a lattice by name, as `optics --json` and the report give them."""

import math
import warnings
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ..design.magnets import Limits, lattice_peaks, peak_fields, warn_of_excess
from ..fourier.solution import solve
from ..lattice import rf
from ..lattice.matrix_optics import LatticeOptics, lattice_optics
from ..lattice.model import Lattice
from ..physics.beam_parameters import warn_about
from ..support.errors import PhysicsWarning

if TYPE_CHECKING:
    from ..cellfile.design import Design
    from .splice import Spliced


def cell_summary(design: "Design") -> dict[str, Any]:
    summary = {
        "name": design.name,
        "slices": design.slices,
        "method": design.method,
        **design.optics.as_dict(),
    }
    return summary | {"peak_fields": asdict(peak_fields(design.cell, design.limits))}


def _figures(lattice: Lattice, optics: LatticeOptics, limits: Limits) -> dict[str, Any]:
    summary = {
        "name": lattice.name,
        "periods": lattice.periods,
        "angle": lattice.angle,
        "coupled": optics.coupled,
    }
    summary |= optics.as_dict()
    summary |= {key: float(getattr(optics.curves, key)[0]) for key in ("beta_x", "beta_y", "dispersion")}
    cavities = [e for e in lattice.line.elements * lattice.periods if e.kind == "cavity"]
    if len(cavities) == 1 and cavities[0].harmonic and optics.i2 and not rf.at_transition(optics):
        cavity = cavities[0]
        if math.isclose(cavity.voltage * math.sin(cavity.phase), optics.energy_loss, rel_tol=1e-3):
            low, high = rf.momentum_acceptance(optics, cavity)
            summary |= {"rf_voltage": cavity.voltage, "harmonic_number": cavity.harmonic}
            summary["synchrotron_tune"] = rf.synchrotron_tune(optics, cavity, rf.slip_factor(optics))
            summary |= {"rf_acceptance_low": low, "rf_acceptance_high": high}
    return summary | {"peak_fields": asdict(lattice_peaks(lattice, limits))}


def ring_summary(design: "Design") -> dict[str, Any] | None:
    """None for a design that is a lone cell."""
    return _figures(design.lattice, lattice_optics(design.lattice), design.limits) if design.is_ring else None


def lattice_summary(lattice: Lattice, optics: LatticeOptics) -> dict[str, Any]:
    """For a lattice that was read from a file; warns of all that its optics leave out."""
    left_out = [loss.text for loss in lattice.losses if loss.changes_optics]
    if any(e.hkick or e.vkick for e in lattice.line.elements):
        left_out.append("the closed orbit that its kicks cause")
    for text in left_out:
        warnings.warn(f"These optics are not all of the file: {text}.", PhysicsWarning, stacklevel=2)
    warn_about(optics)
    return _figures(lattice, optics, Limits())


def splice_summary(done: "Spliced", limits: Limits) -> dict[str, Any]:
    plain = {
        key: value for key, value in vars(done).items() if key not in ("lattice", "cell", "before", "after")
    }
    cell = solve(done.cell).as_dict() | {"peak_fields": asdict(peak_fields(done.cell, limits))}
    warn_about(done.after)
    warn_of_excess(done.cell, limits)
    voltage = done.lattice.periods * sum(abs(e.voltage) for e in done.lattice.line.elements)
    if 0 < voltage <= done.after.energy_loss:
        loss, supply = done.after.energy_loss / 1e3, voltage / 1e3
        message = f"The ring now loses {loss:.4g} keV a turn, more than its {supply:.4g} kV of RF."
        warnings.warn(message, PhysicsWarning, stacklevel=2)
    return plain | {"cell": cell, "before": done.before.as_dict(), "after": done.after.as_dict()}
