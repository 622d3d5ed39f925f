"""A search that fails says which limit binds, and what value would do."""

import re
from dataclasses import replace

import at
import pytest

from mathieu_bridge import MatchError, slice_cell
from mathieu_bridge.design import Limits, optimise_cell
from mathieu_bridge.exporters import to_pyat
from support import tuned


@pytest.mark.long
def test_a_dipole_limit_below_the_mean_field():
    limits = Limits(dipole=0.25, sextupole=650)  # the cell's mean field is 0.3225 T
    with pytest.raises(MatchError, match=r"The limit dipole_t = 0\.25 binds") as failure:
        optimise_cell(tuned(), limits, 1, 1)
    assert "sextupole_per_m3" not in str(failure.value)
    value = float(re.search(r"with dipole_t = (\S+) the", str(failure.value))[1])
    ring = to_pyat(slice_cell(optimise_cell(tuned(), replace(limits, dipole=value), 1, 1)))
    assert 0.3225 < max(ring.BRho * e.BendingAngle / e.Length for e in ring[at.Dipole]) <= value <= 0.5


def test_a_lone_cell_keeps_the_least_compaction():
    cell = optimise_cell(tuned(b=(-0.8,)), Limits(sextupole=650, min_abs_compaction=2e-4), 1, 2)
    assert to_pyat(slice_cell(cell)).get_mcf() == pytest.approx(2e-4, rel=0.01)
