"""Seeded random rings with every kind of element, through every pair of formats, judged by tracking."""

import math
from typing import get_args

import numpy as np
import pytest
from in_engines import SUFFIXES, end_points
from pytest import approx

from mathieu_bridge import Element, Lattice, Line, read_lattice
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.lattice.element import Kind
from mathieu_bridge.lattice.losses import texts_of
from mathieu_bridge.optics.steps import transfer_matrix
from support import needs, without_origins

# Small enough that the codes' own differences in second and third order stay below the bound.
STARTS = np.vstack([np.zeros(4), 3e-5 * np.eye(4)])
BOUND = 2e-8


def random_ring(seed, without=()):
    """Two FODO cells with one random element of each kind in their drifts."""
    random = np.random.default_rng(seed)

    def about(size):
        return float(size * random.uniform(0.5, 1) * random.choice([-1, 1]))

    def length():
        return float(random.uniform(0.1, 0.3))

    shear = np.eye(6)
    shear[1, 0] = about(0.05)
    extras = [
        Element("m", "marker"),
        Element("bpm", "monitor", length()),
        Element("b", "bend", length(), about(0.03), (0, about(0.3), about(2)), tilt=about(0.5)),
        Element("q", "quadrupole", length(), kn=(0, about(0.3)), tilt=about(0.3)),
        Element("skew", "quadrupole", length(), ks=(0, about(0.1))),
        Element("s", "sextupole", length(), kn=(0, 0, about(500)), tilt=about(0.3)),
        Element("o", "octupole", length(), kn=(0, 0, 0, about(100))),
        Element("k", "multipole", kn=(0, about(0.05), about(50)), ks=(0, about(0.02), about(50))),
        Element("c", "corrector", length(), hkick=about(1e-5), vkick=about(1e-5)),
        Element("sol", "solenoid", length(), solenoid=about(0.2)),
        Element("roll", "rotation", tilt=about(0.02)),
        Element("rf", "cavity", length(), voltage=1e6, harmonic=20, phase=math.pi),
        Element("thin", "thin_bend", angle=about(0.01), radiation_length=0.1),
        Element("map", "matrix", matrix=tuple(shear.ravel().tolist())),
        Element("loss", "energy_loss", energy_loss=1e3),
    ]
    faces = {"e1": about(0.1), "e2": about(0.1), "gap": 0.03, "fint1": length(), "fint2": 2 * length()}
    bend = Element("main", "bend", 1.0, 0.15, (0, about(0.1)), **faces)
    lenses = [Element(name, "quadrupole", 0.3, kn=(0, k)) for name, k in (("qf", 1.0), ("qd", -1.0))]
    items = [*lenses, bend, *(e for e in extras if e.kind not in without)]
    drift = Element("d", "drift", 0.1)
    shuffled = [item for index in random.permutation(len(items)) for item in (items[index], drift)]
    return Lattice(Line("ring", tuple(shuffled)), 3e9, hamiltonian="exact")


def test_the_ring_has_every_kind():
    """But for the wiggler, which the codes model too differently for this bound. It has its own tests."""
    assert {e.kind for e in random_ring(0).line.elements} == set(get_args(Kind)) - {"wiggler"}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in (1, 2))])
@pytest.mark.parametrize("first", [*SUFFIXES, ".mat", ".m", ".repr", ".opa", ".lte"])
def test_every_pair_of_formats(first, seed, tmp_path):
    """pyAT's view of the original is the reference. Every engine must repeat it after two conversions."""
    refused = {".opa": ("thin_bend", "matrix", "energy_loss"), ".lte": ("thin_bend", "matrix", "energy_loss")}
    ring = random_ring(seed, refused.get(first, ()))
    expected = end_points(write_lattice(ring, tmp_path / "reference.json").path, STARTS)
    slopes = (expected[1:] - expected[0]).T / 3e-5
    assert slopes == approx(transfer_matrix(ring.line.elements)[:4, :4], abs=0.05)  # the rest is sextupoles

    middle = write_lattice(ring, tmp_path / f"middle{first}", force=True)
    assert all("energy loss" in text for text in texts_of(middle.losses, "optics"))
    read = without_origins(read_lattice(middle.path, energy=3e9))
    for second in SUFFIXES:
        last = write_lattice(read, tmp_path / f"last{second}", force=True)
        assert end_points(last.path, STARTS, last.name) == approx(expected, abs=BOUND), second


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 6))])
def test_every_kind_acts_in_bmad_as_in_pyat(seed, tmp_path):
    needs("bmad")
    ring = random_ring(seed, without=("energy_loss",))
    expected = end_points(write_lattice(ring, tmp_path / "reference.json").path, STARTS)
    written = write_lattice(ring, tmp_path / "ring.bmad")
    assert end_points(written.path, STARTS) == approx(expected, abs=BOUND)
    back = write_lattice(without_origins(read_lattice(written.path)), tmp_path / "back.json")
    assert end_points(back.path, STARTS) == approx(expected, abs=BOUND)
