"""`beam_lifetime`, against MAD-X's IBS and pyAT's Touschek lifetime driven from here, and the textbook."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.constants import c, e

from mathieu_bridge import Element
from mathieu_bridge.exporters import to_madx, to_pyat
from mathieu_bridge.rings import Operation
from mathieu_bridge.studies.aperture_results import LocalAcceptance
from mathieu_bridge.studies.lifetime import WithErrors, stored_beam
from mathieu_bridge.validation import beam_lifetime
from support import fodo, pyat_track, steerable

ENERGY = 0.5e9
"""Low, so that scattering matters."""
CURRENT = 0.3
HARMONIC = 80
VOLTAGE = 1e5
FILL = 0.75
BUNCHES = 60
COUPLING = 0.03
LENGTHENING = 1.5
TURNS = 3
"""Far less than a synchrotron period, so that the acceptance differs for the two signs of δ."""
PIECES = 16
"""Of each element. The engines take the optics at one point of each piece."""


def ring():
    """With walls, so that the momentum acceptance differs from place to place."""
    lattice = replace(steerable(), energy=ENERGY)
    wall = Element("bpm", "monitor", rectangle=(-0.003, 0.006, -0.01, 0.01))
    return replace(lattice, line=lattice.line.rebuilt(lambda each: [wall if each.name == "bpm" else each]))


def in_pieces():
    def cut(each):
        if each.kind == "cavity":
            return []
        if not each.length:
            return [each]
        return [replace(each, length=each.length / PIECES, angle=each.angle / PIECES)] * PIECES

    lattice = ring()
    return replace(lattice, line=lattice.line.rebuilt(cut))


@pytest.fixture(scope="module")
def beam():
    settings = {"fill": FILL, "coupling": COUPLING, "lengthening": LENGTHENING}
    return beam_lifetime(ring(), CURRENT, voltage=VOLTAGE, harmonic=HARMONIC, turns=TURNS, **settings)


@pytest.fixture(scope="module")
def natural():
    """pyAT's figures at no current."""
    return to_pyat(ring()).disable_6d(copy=True).radiation_parameters()


@pytest.fixture(scope="module")
def madx_rates(beam):
    """Of the amplitudes [1/s], for the bunch in equilibrium. MAD-X gives the growth times of emittances."""
    electrons = CURRENT / BUNCHES * ring().length / (c * e)
    with to_madx(in_pieces()) as engine:
        assert engine.input(
            f"beam, sequence=small, npart={electrons}, ex={beam.emittance_x}, ey={beam.emittance_y}, "
            f"sige={beam.energy_spread}, sigt={beam.bunch_length}; use, sequence=small; twiss, centre; ibs;"
        )
        return {
            ours: 0.5 / engine.globals[f"ibs.t{theirs}"] for ours, theirs in zip("xys", "xyl", strict=True)
        }


def test_the_growth_rates_are_those_of_madx(beam, madx_rates):
    assert beam.growth_rates == approx(madx_rates, rel=5e-3)


def test_damping_balances_excitation_and_scattering(beam, natural, madx_rates):
    """ε = ε0 / (1 − τ/T), and the same for the square of the energy spread."""
    tau_x, _, tau_s = natural.Tau
    assert 1 - natural.emittances[0] / beam.emittance_x == approx(tau_x * madx_rates["x"], rel=5e-3)
    assert 1 - (natural.sigma_e / beam.energy_spread) ** 2 == approx(tau_s * madx_rates["s"], rel=5e-3)
    assert beam.emittance_x > 1.1 * natural.emittances[0]


def test_the_coupling_holds_at_every_current(beam):
    rows = beam.against_current
    assert np.divide(rows["emittance_y"], rows["emittance_x"]) == approx(COUPLING)


@pytest.mark.parametrize(("own_y", "expected"), [(1e-13, COUPLING * 1e-9), (2e-10, 2e-10)])
def test_a_seed_has_its_own_vertical_emittance_or_that_of_the_coupling(own_y, expected):
    seed = WithErrors(LocalAcceptance([0.0], [-0.01], [0.01], ring().length), (1e-9, own_y))
    how = Operation(current=CURRENT, coupling=COUPLING, ibs=False, voltage=VOLTAGE, harmonic=HARMONIC)
    assert stored_beam(ring(), how, with_errors=seed).result.emittance_y == approx(expected, abs=0)


def test_the_bunch_length_follows_the_energy_spread(beam, natural):
    """σs = α C σδ / (2π νs), with νs² = α h √(V² − U0²) / (2π E)."""
    slope = math.sqrt(VOLTAGE**2 - natural.U0**2)
    tune = math.sqrt(natural.alphac * HARMONIC * slope / (math.tau * ENERGY))
    length = natural.alphac * ring().length * beam.energy_spread / (math.tau * tune)
    assert beam.bunch_length == approx(LENGTHENING * length, rel=1e-3)


def test_the_rf_bucket_is_that_of_sands(beam, natural):
    """δ² = 2 U0 (√(q² − 1) − arccos 1/q) / (π α h E), with the overvoltage q."""
    q = VOLTAGE / natural.U0
    shape = math.sqrt(q**2 - 1) - math.acos(1 / q)
    height = math.sqrt(2 * natural.U0 * shape / (math.pi * natural.alphac * HARMONIC * ENERGY))
    low, high = beam.rf_bucket
    assert (high - low) / 2 == approx(height, rel=1e-3)


def pyat_lifetime(beam, row):
    """[s], for one row of `against_current`, with the acceptance that was tracked."""
    rows = beam.against_current
    local = beam.acceptance
    cell = to_pyat(in_pieces()).disable_6d(copy=True)
    places = np.array([index for index, each in enumerate(cell) if each.Length][: 8 * 2 * PIECES])
    s = cell.get_s_pos(places)
    places = places[s < local.period - 1e-9]
    sides = [
        np.interp(s[: len(places)], local.s, side, period=local.period) for side in (local.high, local.low)
    ]
    lifetime, *_ = cell.get_lifetime(
        rows["emittance_y"][row],
        rows["current"][row] / BUNCHES,
        emitx=rows["emittance_x"][row],
        sigs=rows["bunch_length"][row],
        sigp=rows["energy_spread"][row],
        refpts=places,
        momap=np.column_stack(sides),
    )
    return lifetime


def test_the_touschek_lifetime_is_pyats_with_the_tracked_acceptance(beam):
    assert np.abs(np.add(beam.acceptance.low, beam.acceptance.high)).max() > 0.2 * max(beam.acceptance.high)
    assert beam.touschek_lifetime == approx(pyat_lifetime(beam, -1), rel=0.01)
    assert beam.against_current["touschek_lifetime"][2] == approx(pyat_lifetime(beam, 2), rel=0.01)


def test_each_side_of_the_acceptance_is_where_pyat_loses_the_particle(beam):
    local = beam.acceptance
    place = np.argmax(np.abs(np.add(local.low, local.high)))
    whole = to_pyat(ring()).disable_6d(copy=True)
    start = np.argmin(np.abs(whole.get_s_pos(range(len(whole))) - local.s[place]))
    particles = np.zeros((6, 4))
    particles[4] = np.outer([0.9, 1.1], [local.low[place], local.high[place]]).ravel()
    survived = np.isfinite(pyat_track(whole.rotate(start), particles, TURNS + 1)[0])
    assert survived.tolist() == [True, True, False, False]


def test_the_voltage_is_that_of_the_cavities_in_all_periods():
    cavity = Element("rf", "cavity", voltage=2e5, harmonic=60, phase=math.pi)
    found = beam_lifetime(fodo(cavity, periods=4, cells=3), 0.1, acceptance=0.005, ibs=False)
    assert found.rf_voltage == approx(4 * 2e5)
