"""The warning for a saved achromat whose tunes or chromaticity were edited by hand."""

import math
import warnings
from contextlib import suppress

from ...lattice.matrix_optics import lattice_optics
from ...lattice.model import Lattice
from ...support.errors import PhysicsWarning
from ..design import Design
from ..plans import Achromat
from .design_supplies import period_of


def _iron(period: Lattice) -> tuple[list[float], list[float]]:
    """The lengths and angles of the bends, and the lengths of all elements."""
    row = [e for e in period.line.elements if e.length]
    return [value for e in row if e.angle for value in (e.length, e.angle)], [e.length for e in row]


def _differ(first: list[float], second: list[float]) -> bool:
    return len(first) != len(second) or math.dist(first, second) > 1e-7


def warn_if_redesigned(given: Design, built: Design) -> None:
    """If the given layout is a whole ring at another working point, and building has changed its iron."""
    plan = given.ring
    if not (isinstance(plan, Achromat) and plan.layout and isinstance(built.ring, Achromat)):
        return
    old = plan.layout
    new = built.ring.layout
    assert new is not None
    if old == new or (len(old.gaps), len(old.end_magnets)) != (len(new.gaps), len(new.end_magnets)):
        return
    with suppress(ValueError):  # the layout makes no stable ring, so more than its targets was edited
        period = period_of(given)
        optics = lattice_optics(period)
        tunes = optics.tune_x, optics.tune_y
        if not math.isclose(period.angle, math.tau, rel_tol=1e-7):
            return
        if built.ring.tunes and math.dist(tunes, built.ring.tunes) > 1e-6:
            saved = f"the tunes {tunes[0]:.6g} and {tunes[1]:.6g}"
        elif math.dist(optics.corrected(), plan.chromaticity) > 1e-4:
            saved = "the chromaticity {:.4g} and {:.4g}".format(*optics.corrected())
        else:
            return
        bends, lengths = _iron(period)
        new_bends, new_lengths = _iron(period_of(built))
        if _differ(bends, new_bends):
            changed = "the bends are redesigned, with other lengths or angles"
        elif _differ(lengths, new_lengths):
            changed = "the matching sections are redesigned, with the quadrupoles in other places"
        else:
            return
        message = (
            f"The saved magnets give {saved}, which is not what the file asks for, so {changed}. "
            "`mathieu-bridge retune` on the unedited file keeps them, and changes only the currents."
        )
        warnings.warn(message, PhysicsWarning, stacklevel=5)
