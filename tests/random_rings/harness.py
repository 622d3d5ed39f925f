"""What each code's random rings are held to. A generator writes the code's file, and runs that code itself.

More rings than the tests take: MATHIEU_BRIDGE_RANDOM_RINGS=500 pytest tests/random_rings -m long
"""

import os
from typing import NamedTuple

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import FormatError, lattice_optics, twiss
from mathieu_bridge.codes.table import FORMATS
from mathieu_bridge.lattice.losses import texts_of
from mathieu_bridge.rings import survey
from mathieu_bridge.validation import convert

TARGETS = ("madx", "json", "elegant", "bmad", "xsuite", "opa")


def seeds(quick, long, more=()):
    """The first seeds run by default, and the others with the long tests. `more` have each shown a fault."""
    count = int(os.environ.get("MATHIEU_BRIDGE_RANDOM_RINGS", long))
    chosen = sorted({*range(count), *more})
    return [pytest.param(seed, marks=[pytest.mark.long] * (seed >= quick)) for seed in chosen]


class Dice:
    """Seeded choices for a generator."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def about(self, size):
        """Between half the size and all of it, with either sign."""
        return float(size * self.random.uniform(0.5, 1) * self.random.choice([-1, 1]))

    def between(self, low, high):
        return float(self.random.uniform(low, high))

    def chance(self, probability=0.5):
        return bool(self.random.random() < probability)

    def one_of(self, *choices):
        return choices[self.random.integers(len(choices))]

    def some_of(self, probability=0.4, **attributes):
        return {key: value for key, value in attributes.items() if self.chance(probability)}

    def sized(self, probability, **sizes):
        """Some of these attributes, each `about` its size."""
        return self.some_of(probability, **{key: self.about(size) for key, size in sizes.items()})


def eigentunes(turn):
    """The two fractional tunes of a 4 × 4 matrix."""
    values, vectors = np.linalg.eig(turn)
    forward = (vectors[::2].conj() * vectors[1::2]).imag.sum(axis=0) > 0
    return tuple(np.angle(values[forward]) / (2 * np.pi) % 1)


class Truth(NamedTuple):
    """What the file's own code gives, at the end of the ring. None is not compared."""

    tunes: tuple
    orbit: tuple | None = None
    """x, px, y and py."""
    floor: tuple | None = None
    """X, Y and Z."""
    integrals: dict | None = None
    """Figures of `lattice_optics` by name, such as i2 or emittance."""


def assert_reading(lattice, truth, tune=2e-5, orbit=1e-6, integrals=1e-4):
    """The tolerances are absolute but for the last, and are for an orbit of up to about a millimetre."""
    assert texts_of(lattice.losses, "optics") == []
    optics = lattice_optics(lattice)
    shifts = np.subtract(sorted(np.mod([optics.tune_x, optics.tune_y], 1)), sorted(np.mod(truth.tunes, 1)))
    assert shifts == approx([0, 0], abs=tune)
    if truth.orbit is not None:
        assert twiss(lattice)[["X", "PX", "Y", "PY"]].iloc[-1].tolist() == approx(truth.orbit, abs=orbit)
    if truth.floor is not None:
        assert survey(lattice).table[["X", "Y", "Z"]].iloc[-1].tolist() == approx(truth.floor, abs=1e-7)
    for key, value in (truth.integrals or {}).items():
        assert getattr(optics, key) == approx(value, rel=integrals), key


def assert_export(source, target_format, **options):
    """`convert` passes, which includes the walls, and both codes give the same tunes and orbit.

    A refusal must say what the format cannot hold. A format whose code is not installed is only written.
    """
    target = source.parent / f"result{FORMATS[target_format].suffixes[0]}"
    try:
        done = convert(source, target, **options)
    except FormatError as error:
        if "would change the optics" not in str(error) or "our reading differs" in str(error):
            raise
        return None
    report = done.report
    assert not report.failed, (report.problems, [row for row in report.rows if row.verdict != "pass"])
    assert [note for note in report.notes if "has no optics in" in note] == []
    if not texts_of(done.written.losses, "approximate"):
        keys = ("length", "tune_x", "tune_y", "orbit_x", "orbit_y")
        assert [row for row in report.against_source if row.changed and row.key in keys] == []
    return done
