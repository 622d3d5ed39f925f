"""Each limit of each search binds, and the emittance falls. The results are measured in pyAT.

A limit binds if the result lies just within it: the search neither ignores it nor stops short of it.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import load_design, read_lattice, slice_cell
from mathieu_bridge.design import Limits, optimise_cell
from mathieu_bridge.exporters import to_madx, to_pyat
from mathieu_bridge.rings import optimise_ring, separate_magnets, upgrade
from support import LATTICES, SLS2, pyat_tunes

JX = (0.9, 2.4)
STRONG_MAGNETS = {"dipole": 3, "gradient": 40, "sextupole": 500, "pole_tip": 4, "weighted_pole_tip": 5}
SLICING_ERROR = 2e-3
"""Of a smooth cell's peak fields and Jx, when they are measured on 128 slices."""


def beam(lattice):
    ring = to_pyat(lattice).disable_6d(copy=True)
    found = ring.radiation_parameters()
    return SimpleNamespace(
        emittance=found.emittances[0],
        loss=found.U0,
        jx=found.J[0],
        compaction=found.alphac,
        tunes=pyat_tunes(ring),
    )


def madx_chromaticity(lattice):
    with to_madx(lattice) as engine:
        summary = engine.twiss().summary
        return summary.dq1, summary.dq2


def peaks(sliced_cell):
    """By brute force, from pyAT's coefficients. A slice gets half of the thin sextupole on each end."""
    ring = to_pyat(sliced_cell)
    bends = ring[1::2]
    kicks = np.array([e.PolynomB[2] for e in ring[::2]])
    kicks[[0, -1]] *= 2
    length = bends[0].Length
    h = np.array([e.BendingAngle for e in bends]) / length
    k1 = np.array([e.K for e in bends])
    mu = (kicks[1:] + kicks[:-1]) / (2 * length)
    orders = np.array([1, 2, 3])
    on_pole = ring.BRho * np.column_stack((h, k1, mu)) * 0.01 ** (orders - 1)
    around = np.sin(np.outer(orders, np.linspace(0, np.pi, 500)))
    return {
        "dipole": ring.BRho * np.abs(h).max(),
        "gradient": ring.BRho * np.abs(k1).max(),
        "sextupole": np.abs(mu).max(),
        "pole_tip": np.abs(on_pole @ around).max(),
        "weighted_pole_tip": np.abs(on_pole * orders @ around).max(),
    }


def best_cell(limits, **options):
    cell = optimise_cell(load_design(SLS2).cell, limits, 1, 2, **{"jx": JX} | options)
    return slice_cell(cell, 128)


@pytest.mark.parametrize(
    ("field", "limit"),
    [("dipole", 0.9), ("gradient", 45), ("sextupole", 650), ("pole_tip", 1.3), ("weighted_pole_tip", 2)],
)
def test_each_field_limit_binds_a_cell(field, limit):
    found = peaks(best_cell(Limits(**{"sextupole": 650, field: limit})))
    assert 0.99 < found[field] / limit < 1 + SLICING_ERROR


@pytest.mark.parametrize(("jx", "binding"), [((0.9, 1.5), 1.5), ((2.7, 2.9), 2.7)])
def test_the_range_of_jx_binds_a_cell(jx, binding):
    found = beam(best_cell(Limits(sextupole=650), jx=jx))
    assert jx[0] < found.jx < jx[1]
    assert found.jx == approx(binding, abs=0.02)


def test_a_cell_keeps_to_its_range_of_tunes_and_gets_its_chromaticity():
    cell = best_cell(Limits(sextupole=650), tunes=(0.2, 0.4), chromaticity=(0.05, 0.1))
    found = beam(cell)
    assert found.tunes[0] == approx(0.4, abs=1e-3)
    assert 0.2 <= found.tunes.min() <= found.tunes.max() <= 0.4
    assert madx_chromaticity(cell) == approx((0.05, 0.1), abs=1e-4)
    assert found.emittance < 0.9 * beam(load_design(SLS2)).emittance


def equal_cells(**limits):
    cell = {"length_m": 1.7, "tunes": [0.442, 0.153], "b": [-1.0]}
    design = load_design({"beam": {"energy_gev": 2.4}, "cell": cell, "ring": {"cells": 100}}, 128)
    return replace(design, limits=Limits(**{"sextupole": 650, "jx": JX} | limits))


def one_cell_of(design):
    return slice_cell(design.cell, 128)


def test_a_ring_of_equal_cells_keeps_half_of_its_compaction():
    design = equal_cells()
    better = one_cell_of(optimise_ring(design, 2, 3))
    before = beam(one_cell_of(design))
    after = beam(better)
    assert after.emittance < 0.6 * before.emittance
    assert after.compaction / before.compaction == approx(0.5, abs=0.005)
    assert after.jx == approx(2.4, abs=0.02)
    assert madx_chromaticity(better) == approx(madx_chromaticity(one_cell_of(design)), abs=1e-4)


def test_the_limits_bind_a_ring_of_equal_cells():
    design = equal_cells(jx=(0.9, 2.0), min_abs_compaction=1e-4, gradient=70)
    better = one_cell_of(optimise_ring(design, 2, 3))
    found = beam(better)
    assert 1.98 < found.jx < 2 + SLICING_ERROR
    assert 1e-4 <= found.compaction < 1.01e-4
    assert 0.99 < peaks(better)["gradient"] / 70 < 1 + SLICING_ERROR


def test_the_limits_bind_an_achromat():
    design = load_design(LATTICES / "achromat-288m.toml")
    limits = replace(design.limits, jx=(0.9, 1.9), min_abs_compaction=1e-4)
    better = optimise_ring(replace(design, limits=limits), 2, 2)
    found = beam(better)
    assert 1.88 < found.jx <= 1.9
    assert 1e-4 <= found.compaction < 1.01e-4
    assert found.emittance < 0.95 * design.ring_optics.emittance
    assert madx_chromaticity(better) == approx(design.ring.chromaticity, abs=1e-3)


def test_the_limits_bind_separate_magnets():
    design = load_design(LATTICES / "sls2_limit.toml")
    limits = replace(design.limits, jx=(0.9, 1.8), min_abs_compaction=1e-4)
    built = separate_magnets(replace(design, limits=limits), 4, gap=0.04, shortest=0.2)
    found = beam(built)
    lengths = [e.Length for e in to_pyat(built)]
    assert 1.78 < found.jx <= 1.8
    assert 1e-4 <= abs(found.compaction) < 1.01e-4
    assert lengths[1::2] == approx([0.04] * 4)
    assert 0.2 <= min(lengths[0] + lengths[-1], *lengths[2:-1:2]) < 0.201


def upgraded(host, *, jx=JX, compaction_share=0.5, **limits):
    """The ring with smooth cells that have no gaps, and with no search for an aperture."""
    limits = Limits(jx=jx, **limits)
    how = {"harmonics": 4, "slices": 48, "gaps": 0, "aperture_share": 0}
    return upgrade(host, limits=limits, compaction_share=compaction_share, **how).lattice


@pytest.fixture(scope="module")
def host():
    return read_lattice(LATTICES / "host.opa")


def test_jx_and_the_hosts_own_gradient_bind_an_upgrade(host):
    ring = upgraded(host, jx=(0.9, 2.2))
    found = beam(ring)
    assert 2.18 < found.jx <= 2.2
    assert found.emittance < 0.9 * beam(host).emittance
    strongest = max(abs(e.K) for e in to_pyat(ring)["mathieu_b*"])
    assert 0.97 * 5.2 < strongest <= 5.2  # of the host cell's quadrupole


def test_the_share_of_the_compaction_binds_an_upgrade(host):
    ring = upgraded(host, compaction_share=1.0, **STRONG_MAGNETS)
    assert 1 <= beam(ring).compaction / beam(host).compaction < 1.005


def test_an_upgrade_radiates_at_most_80_percent_of_the_rf_voltage():
    """This host bends almost evenly, so a better cell radiates more: 1.65 times, if the RF allows it."""
    cell = {"length_m": 1.7, "tunes": [0.41, 0.16], "b": [-0.3]}
    design = load_design({"beam": {"energy_gev": 1.0}, "cell": cell, "ring": {"cells": 20}}, 8)
    voltage = 1.6 * beam(design).loss
    host = replace(design, ring=replace(design.ring, voltage=voltage)).lattice
    assert 0.79 < beam(upgraded(host, **STRONG_MAGNETS)).loss / voltage <= 0.8
