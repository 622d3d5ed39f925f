"""A resonance that both rings have is no loss of aperture, and one that only the new ring has is."""

import numpy as np
import pytest

from mathieu_bridge.studies.aperture_figures import RAYS
from mathieu_bridge.studies.kept_aperture import ApertureChange, KeptShare

EDGE = dict.fromkeys(RAYS, 8.3e-3)
FIRST_LOSSES = EDGE | {"x_high": 7.15e-3, "y": 8.1e-3}
"""As in Diamond-II, whose scan steps over a resonance at 7.2 mm in x."""


@pytest.mark.parametrize(
    ("ray", "new", "host", "is_kept"),
    [
        ("x_high", 8.0e-3, 8.3e-3, True),  # both scans stepped over it
        ("x_high", 7.1e-3, 7.15e-3, True),  # the new ring's landed on it
        ("x_high", 6.6e-3, 8.3e-3, False),  # this loss lies well inside it
        ("x_low", 7.1e-3, 8.3e-3, False),  # the host has none on this side
        ("y", 7.4e-3, 8.3e-3, False),  # a ragged edge is no hole
    ],
)
def test_a_ray_ends_at_a_hole_that_the_host_has_too(ray, new, host, is_kept):
    score = KeptShare(np.array(list(EDGE.values())), np.array(list(FIRST_LOSSES.values())), 1)
    assert score.holes == {"x_high": 7.15e-3}
    change = ApertureChange(EDGE, EDGE | {ray: new}, 0.9).up_to_shared_holes(score.holes)
    assert change.before == EDGE | {ray: host}
    assert change.lost == ([] if is_kept else [ray])
