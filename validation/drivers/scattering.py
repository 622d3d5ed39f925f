"""An engine's rates of intrabeam scattering beside ours: what all engines share, and Xsuite's."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mathieu_bridge.codes.xsuite.conventions import quiet
from mathieu_bridge.exporters import to_xsuite
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.physics.scattering import (
    Bunch,
    Sampling,
    coulomb_logarithm,
    growth_rates,
    local_growth_rates,
)
from mathieu_bridge.studies.lifetime_results import CrossCheck
from mathieu_bridge.support.arrays import Real

TOLERANCE = 1e-3
"""The engines integrate numerically, and round their constants."""


def rate_checks(engine: str, ours: Real, theirs: Real, at_their_points: Real) -> Iterator[CrossCheck]:
    rates = np.transpose([ours, theirs, at_their_points]).tolist()
    for plane, (own, other, there) in zip("xys", rates, strict=True):
        yield CrossCheck(f"growth rate {plane} [1/s]", engine, own, other, there, TOLERANCE)


def table_sampling(table: Any, lengths: Real, per_delta: float = 1.0) -> Sampling:
    """The optics in a table with MAD-X's names for its columns."""
    beta, alpha, dispersion, slope = (
        np.array([table[f"{column}{plane}"] for plane in "xy"]) for column in ("bet", "alf", "d", "dp")
    )
    return Sampling(np.array(table["s"]), lengths, beta, alpha, per_delta * dispersion, per_delta * slope)


def _mean_as_in_xsuite(s: Real, values: Real) -> float:
    """The mean along `s` as Xsuite takes it: by `quad` on the broken line, which may end 1e-3 short."""
    from scipy.integrate import quad

    with quiet():
        return float(quad(lambda place: float(np.interp(place, s, values)), s[0], s[-1])[0] / (s[-1] - s[0]))


def xsuite_checks(period: Lattice, ours: Sampling, bunch: Bunch) -> tuple[list[CrossCheck], str]:
    """Xsuite gives the rates of amplitudes, from the optics at the ends of the elements.

    Its Coulomb logarithm lacks the quantum limit, as ħ enters it in other units than the masses. So our
    rates at its points are scaled to its logarithm, and a note says so.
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
    with quiet():
        twiss = line.twiss4d()
        rates = twiss.get_ibs_growth_rates("bjorken-mtingwa", **beam)
        logarithm = float(BjorkenMtingwaIBS(twiss).coulomb_log(**beam))
    points = table_sampling(twiss, np.convolve(np.diff(twiss["s"]), [0.5, 0.5]))
    factor = logarithm / coulomb_logarithm(points, bunch)
    there = np.array(
        [_mean_as_in_xsuite(points.s, row) for row in factor * local_growth_rates(points, bunch)]
    )
    theirs = np.array([rates.Kx, rates.Ky, rates.Kz])
    note = (
        f"Xsuite's Coulomb logarithm is {logarithm:.2f}, where ours and MAD-X's is "
        f"{coulomb_logarithm(ours, bunch):.2f}. Our rates at its points are taken with its own."
    )
    return list(rate_checks("Xsuite", growth_rates(ours, bunch), theirs, there)), note
