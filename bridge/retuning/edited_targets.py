"""A saved achromat whose tunes or chromaticity were edited by hand: new currents, or else a warning."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..achromats.arc_search import BETA_FREEDOM
from ..achromats.building import has_the_parts_of_its_layout
from ..achromats.working_point import fits_as_it_is
from ..lattice.model import Lattice
from ..optics.linear import lattice_optics
from ..plans.plans import Achromat
from ..rings.design import Design, arc_of, period_of
from ..support.errors import PhysicsWarning
from .new_currents import retune


def _as_it_was_saved(given: Design) -> Design | None:
    """The design that its magnets make, if only its tunes or its chromaticity ask for another."""
    plan = given.ring
    if not (isinstance(plan, Achromat) and plan.layout and plan.tunes):
        return None
    if not has_the_parts_of_its_layout(arc_of(given)) or fits_as_it_is(arc_of(given), given.limits):
        return None
    optics = lattice_optics(period_of(given))
    own = replace(plan, tunes=(optics.tune_x, optics.tune_y), chromaticity=optics.corrected())
    saved = replace(given, ring=own)
    return saved if fits_as_it_is(arc_of(saved), given.limits) else None


def retuned_if_edited(given: Design) -> Design:
    """The design with currents that meet its edited targets, or else as it is, for a new search.

    β in the straights may give way as far as it may in that search.
    """
    with suppress(ValueError):  # unstable, or out of the currents' reach
        saved = _as_it_was_saved(given)
        if saved is None:
            return given
        assert isinstance(given.ring, Achromat)
        assert given.ring.tunes
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            done = retune(saved, given.ring.tunes, given.ring.chromaticity)
        before, after = (
            np.array([(each.beta_x, each.beta_y) for each in side])
            for side in (done.straights_before, done.straights_after)
        )
        beta_change = np.abs(after / before - 1).max()
        if beta_change <= BETA_FREEDOM:
            message = (
                "The saved magnets do not give the file's tunes or chromaticity, so they get new currents. "
                f"Lengths and angles stay, and β in the straights moves by {100 * beta_change:.1f} %."
            )
            warnings.warn(message, PhysicsWarning, stacklevel=5)
            return done.ring
    return given


def _geometry(period: Lattice) -> tuple[list[float], list[float]]:
    """The lengths and angles of the bends, and the lengths of all elements."""
    row = [e for e in period.line.elements if e.length]
    return [value for e in row if e.angle for value in (e.length, e.angle)], [e.length for e in row]


def _differ(first: list[float], second: list[float]) -> bool:
    return len(first) != len(second) or math.dist(first, second) > 1e-7


def warn_if_redesigned(given: Design, built: Design) -> None:
    """If the given layout is a whole ring at another working point, and building has changed its magnets."""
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
        bends, lengths = _geometry(period)
        new_bends, new_lengths = _geometry(period_of(built))
        if _differ(bends, new_bends):
            changed = "the bends are redesigned, with other lengths or angles"
        elif _differ(lengths, new_lengths):
            changed = "the matching sections are redesigned, with the quadrupoles in other places"
        else:
            return
        message = (
            f"The saved magnets give {saved}, which is not what the file asks for, so {changed}. "
            "`mathieu-bridge retune` on the unedited file tells how far the currents alone reach."
        )
        warnings.warn(message, PhysicsWarning, stacklevel=5)
