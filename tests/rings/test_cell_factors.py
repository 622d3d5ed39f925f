"""Sextupole families that differ from cell to cell."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import InputError, lattice_optics, load_design, save_design
from mathieu_bridge.design.limits import Limits
from mathieu_bridge.rings.design import built_achromat
from mathieu_bridge.sextupoles.search import knobs_of
from support import LATTICES

FACTORS = ((1.2, 0.9), (1.0, 1.0), (0.8, 1.3), (1.1, 0.7))


@pytest.fixture(scope="module")
def design():
    return replace(load_design(LATTICES / "magnets-288m.toml"), limits=Limits())


def with_factors(plan, factors):
    return replace(plan, multipoles=replace(plan.multipoles, cell_factors=factors))


def test_each_cell_has_its_factors_but_the_shared_magnet_has_none(design):
    arc = built_achromat(design).arc
    scaled = replace(arc, plan=with_factors(arc.plan, FACTORS))
    shared, negative, positive = (magnet.k2 for magnet in arc.magnets.half)
    cells = scaled.period().line.items[3:-2]
    for cell, place in zip(cells, (3, 2, 1, 0, 1, 2, 3), strict=True):
        up, down = FACTORS[place]
        k2 = [e.normal(2) for e in cell.elements if e.kind != "drift" and e.length]
        assert k2 == approx([shared, down * negative, up * positive, down * negative, shared])
    assert scaled.peaks(Limits()).sextupole == approx(1.3 * abs(negative) / 2)


def test_a_saved_ring_keeps_its_factors_and_its_chromaticity(design, tmp_path):
    changed = replace(design, ring=with_factors(design.ring, FACTORS))
    assert changed.ring_optics.corrected() == approx(design.ring.chromaticity, abs=1e-6)
    save_design(changed, tmp_path / "ring.toml")
    loaded = load_design(tmp_path / "ring.toml")
    assert loaded.ring.multipoles.cell_factors == FACTORS
    assert [e.kn for e in loaded.lattice.line.elements] == [e.kn for e in changed.lattice.line.elements]


@pytest.mark.parametrize("factors", [(), FACTORS])
def test_the_knobs_vary_the_factors_at_constant_chromaticity(design, factors):
    knobs = knobs_of(replace(design, ring=with_factors(design.ring, factors)), 4, 1e-3)
    strengths = knobs.strengths_at(np.random.default_rng(1).normal(size=knobs.size))
    varied = knobs.design_with(strengths).ring.multipoles.cell_factors
    assert np.abs(np.subtract(varied, factors or 1)).min() > 1e-4
    assert lattice_optics(knobs.period_with(strengths)).corrected() == approx(
        design.ring.chromaticity, abs=1e-5
    )


def test_factors_that_do_not_fit_the_arc_are_refused(design):
    with pytest.raises(InputError, match="has 3 pairs, and an arc of 9 cells needs 4"):
        with_factors(design.ring, FACTORS[:3])
    with pytest.raises(InputError, match="two numbers for each cell"):
        with_factors(design.ring, (1.0, 1.1, 1.2, 1.3))


@pytest.mark.filterwarnings("error::mathieu_bridge.PhysicsWarning")
def test_a_ring_whose_sextupoles_lower_its_pole_tip_field_is_built_as_it_was_saved():
    """Its peak is 0.92 T, and would be 0.98 T without them."""
    machine = load_design(LATTICES / "machine-288m.toml")
    held = replace(machine, limits=Limits(pole_tip=0.95))
    assert held.lattice.line.elements == machine.lattice.line.elements
