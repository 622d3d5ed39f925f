"""What an upgrade is held to where the user gives nothing: the host's own fields, damping and compaction."""

import math
from dataclasses import replace
from typing import Any

from ..design.evaluation import USUAL_JX
from ..design.limits import Limits, lattice_peaks
from ..lattice.model import Lattice
from ..optics.linear import LatticeOptics
from ..physics.constants import rigidity
from ..physics.figures import PEAK_UNITS
from ..support.errors import InputError
from .unit_cells import UnitCell, highest_fields
from .upgraded import NoUpgradeError


def own_limits(
    host: Lattice, old: UnitCell, ring: LatticeOptics, given: Limits, compaction_share: float
) -> Limits:
    """The given limits, and the host cell's own peak fields for those that are not given.

    A cell without sextupoles or octupoles gets the ring's strongest. In a ring without octupoles, they may
    have the field of that sextupole on the pole radius.
    """
    peaks = highest_fields(old._copies, given)
    thin = [e.name for e in old._copies[0].line.elements if not e.length and (e.angle or e.normal(1))]
    if thin and not (given.dipole and given.gradient):
        raise InputError(
            f"The unit cell has thin lenses, such as {thin[0]!r}, so its peak fields are not known. "
            "Give `limits.dipole` and `limits.gradient`."
        )
    in_ring = lattice_peaks(host, given)
    own: dict[str, Any] = {key: None if thin else getattr(peaks, key) or None for key in PEAK_UNITS}
    del own["pole_field"]  # the pole tips hold the host's fields already
    own["sextupole"] = peaks.sextupole or in_ring.sextupole or None
    by_sextupole = (given.sextupole or own["sextupole"] or 0.0) / given.pole_radius
    own["octupole"] = peaks.octupole or in_ring.octupole or by_sextupole or None
    missing = {key: value for key, value in own.items() if getattr(given, key) is None}
    jx = given.jx or (min(USUAL_JX[0], 0.98 * ring.jx), max(USUAL_JX[1], min(1.02 * ring.jx, 2.99)))
    floor = given.min_abs_compaction or compaction_share * abs(ring.momentum_compaction)
    return replace(given, **missing, jx=jx, min_abs_compaction=floor)


def check_room(old: UnitCell, energy: float, limits: Limits, free: float) -> None:
    """Refuse a part that cannot make its angle once `free` [m] of it are gaps, or that cannot change."""
    if old._is_one_uniform_magnet:
        raise NoUpgradeError(
            f"The bend {old.begins_at} gives {old.share:.0%} of the quantum excitation, but no symmetric "
            "quadrupoles stand beside it. Any variation of its own fields would focus more in both planes, "
            "so no other cell has its transfer matrix. `splice` can replace it and rematch the ring."
        )
    if free >= 0.9 * old.length:
        raise InputError(
            f"Gaps of {free:g} m in all do not fit into a cell of {old.length:.4g} m. "
            "Use fewer or smaller gaps."
        )
    needed = rigidity(energy) * old.angle / (old.length - free)
    allowed = min(limits.dipole or math.inf, limits.pole_tip or math.inf, limits.pole_field or math.inf)
    if needed > 0.999 * allowed:
        gaps = f" and gaps of {free:g} m in all" if free else ""
        raise NoUpgradeError(
            f"The part that begins in {old.begins_at} gives {old.share:.0%} of the quantum excitation, "
            f"but it has no field to spare. With its angle of {math.degrees(old.angle):.4g}° in "
            f"{old.length:.4g} m{gaps}, even a uniform dipole needs {needed:.3g} T, and the limit is "
            f"{allowed:.3g} T. Use fewer or smaller gaps, or raise `limits.dipole` and both "
            "pole-tip limits."
        )
