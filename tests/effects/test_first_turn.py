"""A ring whose beam does not get round until it is steered."""

from dataclasses import replace

import at
import numpy as np

from mathieu_bridge import Element, Line
from mathieu_bridge.lattice.girders import supports_of
from mathieu_bridge.rings import Errors
from mathieu_bridge.validation import study_errors
from support import converged_pyat, pyat_track, steerable, with_errors


def gets_round(ring):
    return np.isfinite(pyat_track(ring, np.zeros((6, 1)), 1)).all()


def test_a_beam_that_hits_the_wall_is_steered_round(tmp_path):
    errors = Errors(dipole=2e-3)
    lattice = steerable()
    wall = Element("bpm", "monitor", aperture=(0.006, 0.006))
    lattice = replace(lattice, line=lattice.line.rebuilt(lambda e: [wall if e.name == "bpm" else e]))
    row = lattice.line.elements
    as_built = Line("small", tuple(with_errors(row, supports_of(row), errors, 1).elements))
    assert not gets_round(converged_pyat(replace(lattice, line=as_built), 1))

    study = study_errors(lattice, tmp_path, 1, errors, turns=5, workers=1)
    assert study.seeds[0].failure is None
    assert gets_round(at.load_lattice(tmp_path / "seed_1.json").disable_6d(copy=True))
