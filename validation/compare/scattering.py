"""Our scattering rates against those of MAD-X and pyAT, for one and the same bunch."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from mathieu_bridge.exporters import to_madx, to_pyat
from mathieu_bridge.lattice.element import Element, Misalignment
from mathieu_bridge.lattice.line import Line
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.optics.linear import lattice_optics
from mathieu_bridge.physics.constants import (
    C_GAMMA,
    ELECTRON_MASS,
    ELEMENTARY_CHARGE,
    SPEED_OF_LIGHT,
    lorentz_beta,
)
from mathieu_bridge.physics.scattering import (
    Bunch,
    Sampling,
    growth_rates,
    touschek_rate,
)
from mathieu_bridge.studies.lifetime import Acceptance, lifetime_with
from mathieu_bridge.studies.lifetime_results import CrossCheck
from mathieu_bridge.support.errors import EngineError
from mathieu_bridge.support.files import scratch_folder

from ..drivers.scattering import TOLERANCE, rate_checks, table_sampling

_CAVITY = "touschek_rf"
_MOST_PYAT_PLACES = 2000
_CHOSEN_PLACES = 401
"""pyAT integrates numerically in Python at each place, so in a longer row it gets only so many."""


def _voltage_for(height: float, summary: Any, period: Lattice) -> float:
    """The voltage [V] at which TOUSCHEK takes this bucket height, with one RF cycle in the sequence."""
    from scipy.optimize import brentq

    energy, compaction = period.energy, summary.alfa
    if period.has_orbit:  # TOUSCHEK takes the compaction of the design orbit
        compaction = lattice_optics(period.on_design_orbit()).momentum_compaction
    loss = C_GAMMA / math.tau * energy**4 * summary.synch_2
    slip = abs(compaction - (ELECTRON_MASS / energy) ** 2)
    depth = height**2 * math.pi * slip * energy / (2 * loss)
    return float(loss) * float(
        brentq(lambda q: math.sqrt(q * q - 1) - math.acos(1 / q) - depth, 1, depth + 3)
    )


def _turned_over(e: Element) -> Element:
    """The element rolled by 180° about the beam, so that it bends the other way."""
    if e.matrix:
        signs = np.array([-1, -1, -1, -1, 1, 1])
        return replace(e, matrix=tuple((np.outer(signs, signs).ravel() * e.matrix).tolist()), origin=None)
    kn = tuple(k if order % 2 else -k for order, k in enumerate(e.kn))
    ks = tuple(k if order % 2 else -k for order, k in enumerate(e.ks))
    turned = replace(e, angle=-e.angle, e1=-e.e1, e2=-e.e2, kn=kn, ks=ks, hkick=-e.hkick, vkick=-e.vkick)
    if e.misalignment:
        dx, dy, ds, dtheta, dphi, dpsi = e.misalignment
        turned = replace(turned, misalignment=Misalignment(-dx, -dy, ds, -dtheta, -dphi, dpsi))
    return e if turned == e else replace(turned, origin=None)


def madx_checks(period: Lattice, ours: Sampling, bunch: Bunch, height: float, ibs: bool) -> list[CrossCheck]:
    """IBS gives the growth times of emittances. TOUSCHEK knows no acceptance but its own RF bucket.

    So it gets a cavity whose bucket has this `height`. IBS averages only the positive dispersion for its
    Coulomb logarithm, and stops if there is none. So a ring that bends to the left is turned over.
    """
    if period.angle < 0:
        period = replace(period, line=period.line.rebuilt(lambda e: [_turned_over(e)]))
    speed = lorentz_beta(bunch.energy)
    cavity = Element(_CAVITY, "cavity", harmonic=1)
    single = Lattice(Line("one_period", (*period.line.elements, cavity)), period.energy)
    with scratch_folder() as folder, to_madx(single, force=True) as madx:
        madx.chdir(str(folder))  # TOUSCHEK fills its table only if it writes a file
        madx.input(
            f"beam, npart={bunch.electrons:.17g}, ex={bunch.emittance_x:.17g}, ey={bunch.emittance_y:.17g}, "
            f"sige={bunch.energy_spread * speed**2:.17g}, sigt={bunch.length:.17g}, sequence=one_period;\n"
            "use, sequence=one_period;\ntwiss, chrom, centre;"
        )
        table = madx.table.twiss
        summary = madx.table.summ[0]
        if not summary.q1:
            raise EngineError("MAD-X found no periodic optics, so it cannot check the scattering.")
        points = table_sampling(table, np.array(table["l"]), speed)
        checks: list[CrossCheck] = []
        if ibs:
            try:
                madx.input("ibs;")
            except RuntimeError:
                raise EngineError("MAD-X stopped in IBS, so the growth rates cannot be checked.") from None
            rates = np.array([0.5 / madx.globals[f"ibs.t{plane}"] for plane in "xyl"])
            checks += rate_checks("MAD-X", growth_rates(ours, bunch), rates, growth_rates(points, bunch))
        if not summary.synch_2:  # thin bends give none, and TOUSCHEK does not run without it
            return checks
        megavolts = _voltage_for(height, summary, period) / 1e6
        megahertz = SPEED_OF_LIGHT / single.length / 1e6
        madx.input(f"{_CAVITY}, volt={megavolts:.17g}, freq={megahertz:.17g};\ntouschek, file=touschek;")
        theirs = 1 / float(madx.table.touschek.tlitot[-1])
    own, there = (1 / touschek_rate(each, bunch, np.full_like(each.s, height)) for each in (ours, points))
    return [
        *checks,
        CrossCheck(f"lifetime at {100 * height:.2g} % [s]", "MAD-X", own, theirs, there, TOLERANCE),
    ]


def pyat_check(period: Lattice, ours: Sampling, bunch: Bunch, acceptance: Acceptance) -> CrossCheck:
    """With the local acceptance. pyAT takes the optics at the entrance of each element."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ring = to_pyat(replace(period, periods=1), force=True).disable_6d(copy=True)
        places = np.array([index for index, e in enumerate(ring) if e.Length > 0])
        label = "lifetime [s]"
        if len(places) > _MOST_PYAT_PLACES:
            label = f"lifetime from {_CHOSEN_PLACES} of its points [s]"
            places = places[np.linspace(0, len(places) - 1, _CHOSEN_PLACES).astype(int)]
        twiss = ring.get_optics(places)[2]
        below, above = acceptance(twiss.s_pos)
        theirs, *_ = ring.get_lifetime(
            bunch.emittance_y,
            bunch.electrons * ELEMENTARY_CHARGE * ring.revolution_frequency,
            emitx=bunch.emittance_x,
            sigs=bunch.length,
            sigp=bunch.energy_spread,
            momap=np.column_stack((above, -below)),
            refpts=places,
            interpolate=False,
            epsrel=1e-7,
        )
    lengths = np.array([ring[index].Length for index in places])
    dispersion = twiss.dispersion.T
    points = Sampling(twiss.s_pos, lengths, twiss.beta.T, twiss.alpha.T, dispersion[::2], dispersion[1::2])
    own, there = (lifetime_with(each, bunch, acceptance) for each in (ours, points))
    return CrossCheck(label, "pyAT", own, float(theirs), there, TOLERANCE)
