"""Our scattering rates against those of MAD-X, pyAT and Xsuite, for one and the same bunch."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mathieu_bridge.exporters import to_madx, to_pyat, to_xsuite
from mathieu_bridge.lattice.element import Element, Misalignment
from mathieu_bridge.lattice.model import Lattice, Line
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
    coulomb_logarithm,
    growth_rates,
    local_growth_rates,
    touschek_rate,
)
from mathieu_bridge.studies.lifetime import Acceptance, lifetime_with
from mathieu_bridge.studies.lifetime_results import CrossCheck
from mathieu_bridge.support.arrays import Real
from mathieu_bridge.support.errors import EngineError
from mathieu_bridge.support.files import scratch_folder

_TOLERANCE = 1e-3
"""The engines integrate numerically, and round their constants."""
_CAVITY = "touschek_rf"
_MOST_PYAT_PLACES = 2000
_CHOSEN_PLACES = 401
"""pyAT integrates numerically in Python at each place, so in a longer row it gets only so many."""


def _rate_checks(engine: str, ours: Real, theirs: Real, at_their_points: Real) -> Iterator[CrossCheck]:
    for plane, own, other, there in zip("xys", ours, theirs, at_their_points, strict=True):
        yield CrossCheck(
            f"growth rate {plane} [1/s]", engine, float(own), float(other), float(there), _TOLERANCE
        )


def _table_sampling(table: Any, lengths: Real, per_delta: float = 1.0) -> Sampling:
    """From a table with MAD-X's names for its columns."""
    beta, alpha, dispersion, slope = (
        np.array([table[f"{column}{plane}"] for plane in "xy"]) for column in ("bet", "alf", "d", "dp")
    )
    return Sampling(np.array(table["s"]), lengths, beta, alpha, per_delta * dispersion, per_delta * slope)


def _voltage_for(height: float, summary: Any, energy: float) -> float:
    """The voltage [V] at which TOUSCHEK takes this bucket height, with one RF cycle in the sequence."""
    from scipy.optimize import brentq

    loss = C_GAMMA / math.tau * energy**4 * summary.synch_2
    slip = abs(summary.alfa - (ELECTRON_MASS / energy) ** 2)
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
        points = _table_sampling(table, np.array(table["l"]), speed)
        checks: list[CrossCheck] = []
        if ibs:
            try:
                madx.input("ibs;")
            except RuntimeError:
                raise EngineError("MAD-X stopped in IBS, so the growth rates cannot be checked.") from None
            rates = np.array([0.5 / madx.globals[f"ibs.t{plane}"] for plane in "xyl"])
            checks += _rate_checks("MAD-X", growth_rates(ours, bunch), rates, growth_rates(points, bunch))
        if not summary.synch_2:  # thin bends give none, and TOUSCHEK does not run without it
            return checks
        megavolts = _voltage_for(height, summary, bunch.energy) / 1e6
        megahertz = SPEED_OF_LIGHT / single.length / 1e6
        madx.input(f"{_CAVITY}, volt={megavolts:.17g}, freq={megahertz:.17g};\ntouschek, file=touschek;")
        theirs = 1 / float(madx.table.touschek.tlitot[-1])
    own, there = (1 / touschek_rate(each, bunch, np.full_like(each.s, height)) for each in (ours, points))
    return [
        *checks,
        CrossCheck(f"lifetime at {100 * height:.2g} % [s]", "MAD-X", own, theirs, there, _TOLERANCE),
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
    return CrossCheck(label, "pyAT", own, float(theirs), there, _TOLERANCE)


def _mean_as_in_xsuite(s: Real, values: Real) -> float:
    """It gives the broken line through the values to `quad`, which may end 1e-3 short of its integral."""
    from scipy.integrate import quad

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(quad(lambda place: float(np.interp(place, s, values)), s[0], s[-1])[0] / (s[-1] - s[0]))


def xsuite_checks(period: Lattice, ours: Sampling, bunch: Bunch) -> tuple[list[CrossCheck], float]:
    """Xsuite gives the rates of amplitudes, from the optics at the ends of the elements.

    Its Coulomb logarithm lacks the quantum limit, as ħ enters it in other units than the masses. So our
    rates at its points are scaled to its logarithm, which is returned too.
    """
    line = to_xsuite(replace(period, periods=1), force=True)
    from xfields.ibs import BjorkenMtingwaIBS

    beam = {
        "total_beam_intensity": bunch.electrons,
        "gemitt_x": bunch.emittance_x,
        "gemitt_y": bunch.emittance_y,
        "sigma_delta": bunch.energy_spread,
        "bunch_length": bunch.length,
    }
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        twiss = line.twiss4d()
        rates = twiss.get_ibs_growth_rates("bjorken-mtingwa", **beam)
        logarithm = float(BjorkenMtingwaIBS(twiss).coulomb_log(**beam))
    points = _table_sampling(twiss, np.convolve(np.diff(twiss["s"]), [0.5, 0.5]))
    factor = logarithm / coulomb_logarithm(points, bunch)
    there = np.array(
        [_mean_as_in_xsuite(points.s, row) for row in factor * local_growth_rates(points, bunch)]
    )
    theirs = np.array([rates.Kx, rates.Ky, rates.Kz])
    return list(_rate_checks("Xsuite", growth_rates(ours, bunch), theirs, there)), logarithm
