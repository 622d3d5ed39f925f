"""The quick optics that steer every search agree with `lattice_optics`, which judges its result."""

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, lattice_optics, load_design
from mathieu_bridge.design.batch_optics import BoundaryOptics, Pieces, Size, passage
from mathieu_bridge.design.shapes import FourierShape, MagnetShape, ProfileShape
from mathieu_bridge.lattice.separate_magnets import magnets_line
from mathieu_bridge.lattice.slicing import cell_line
from mathieu_bridge.optics.linear import periodic_modes
from mathieu_bridge.optimisation.problem import as_batch
from mathieu_bridge.upgrades.new_cell import Form, smooth_magnets
from support import LATTICES

# Length [m], curvature [1/m], K1, K2/2, and K2·l/2 of thin sextupoles on the entrance and the exit.
# The row has no symmetry, so α and D′ count at its start. Its bends are strong, so their curvature counts.
MAGNETS = np.array(
    [
        (0.3, 0.0, 3.1, 4.0, 0.0, 0.7),
        (0.4, 0.0, 0.0, 0.0, 0.0, 0.0),
        (0.9, 0.35, -1.0, -1.5, -0.4, 0.0),
        (0.2, 0.0, 0.0, 0.0, 0.0, 0.0),
        (0.25, -0.2, 0.4, 0.0, 0.0, 0.0),
        (0.1, 0.0, 0.0, 0.0, 0.0, 0.0),
    ]
)
PARTS = 32


def periodic_start(lattice):
    vectors = periodic_modes(lattice).vectors[0]
    position, slope = vectors[[0, 2], [0, 1], None], vectors[[1, 3], [0, 1], None]
    dispersion, dispersion_slope = vectors[:2, 2, None].real
    return BoundaryOptics(abs(position) ** 2, dispersion, -(position.conj() * slope).real, dispersion_slope)


@pytest.fixture(scope="module")
def both():
    row = []
    for length, h, k1, mu, *kicks in MAGNETS.tolist():
        entrance, leaving = (Element("s", "multipole", kn=(0, 0, 2 * kick)) for kick in kicks)
        row += [entrance, Element("m", "bend", length, h * length, (0, k1, 2 * mu)), leaving]
    lattice = Lattice(Line("cell", tuple(row)), 1e9)
    length, h, k1, mu = np.repeat(MAGNETS[None, :, :4], PARTS, axis=1).transpose(2, 0, 1)
    kicks = np.zeros((*h.shape, 2))
    kicks[0, ::PARTS, 0], kicks[0, PARTS - 1 :: PARTS, 1] = MAGNETS[:, 4:].T
    start = periodic_start(lattice)
    return passage(Pieces(length / PARTS, h, k1, mu, kicks, 0 * h), start), lattice_optics(lattice), start


def test_the_tunes_and_the_periodic_functions(both):
    quick, true, start = both
    assert quick.advance[:, 0] == approx([true.tune_x, true.tune_y], rel=1e-10)
    assert quick.beta[:, 0] == approx([true.curves.beta_x[-1], true.curves.beta_y[-1]], rel=1e-10)
    assert quick.alpha == approx(start.alpha, rel=1e-10)
    assert quick.dispersion[0] == approx(true.curves.dispersion[-1], rel=1e-10)
    assert quick.dispersion_slope == approx(start.dispersion_slope, rel=1e-10)


def test_the_natural_chromaticity_and_that_of_the_sextupoles(both):
    quick, true, _ = both
    assert quick.natural_chromaticity[:, 0] == approx(true.natural["exact"], rel=1e-6)
    assert (quick.chromaticity - quick.natural_chromaticity)[:, 0] == approx(true.from_sextupoles, rel=1e-6)
    assert quick.from_curvature[:, 0] == approx(true._from_curvature, rel=1e-5)


@pytest.mark.parametrize("name", ["i1", "i2", "i3", "i4", "i5", "jx"])
def test_the_radiation_integrals(both, name):
    quick, true, _ = both
    assert getattr(quick.integrals, name)[0] == approx(getattr(true, name), rel=1e-6)


def test_the_second_order_compaction(both):
    quick, true, _ = both
    assert quick.second_order_path[0] / true.length == approx(true.alpha2["expanded"], rel=1e-6)


@pytest.mark.parametrize("kind", ["harmonics", "uniform", "smooth"])
def test_each_shape_gives_the_search_the_cell_that_is_built(kind):
    design = load_design(LATTICES / "magnets-288m.toml" if kind == "uniform" else LATTICES / "sls2.toml")
    cell = design.cell
    line = cell_line(cell, 32, "compensated", "cell")
    if kind == "harmonics":
        shape = FourierShape(1, len(cell.m) - 1, 32)
        variables = shape.variables_of(cell)
    else:
        smooth = smooth_magnets(line.elements, cell.length, Form(6, 32, 2, 0.005), [1, 1])
        shape = MagnetShape(design.magnets) if kind == "uniform" else ProfileShape(smooth)
        variables = shape.variables()
    point = {name: group.start for name, group in variables.items()}
    if kind != "harmonics":
        line = magnets_line(shape.magnets(point, cell.length, cell.angle), "cell")
    lattice = Lattice(line, cell.energy)
    true = lattice_optics(lattice)
    batch = as_batch(point)
    pieces = shape.half_cell(batch, Size.of_each_row(batch, cell.length, cell.angle))
    half = passage(pieces, periodic_start(lattice))
    assert 2 * half.advance[:, 0] == approx([true.tune_x, true.tune_y], rel=1e-9)
    assert 2 * half.chromaticity[:, 0] == approx(true.corrected(), abs=1e-3)
    assert 2 * half.integrals.i5[0] == approx(true.i5, rel=1e-3)
