"""MAD-X rings with coupling, corrections and misaligned placements."""

import gc
import warnings

import numpy as np
import pytest
from in_engines import end_points
from pytest import approx

from mathieu_bridge import read_lattice
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.lattice.losses import texts_of
from mathieu_bridge.validation import convert, optics_in_own_code
from support import madx

RING = """beam, particle=electron, energy=2;
d: drift, l=0.2;
qf: quadrupole, l=0.3, k1=2.6;
qd: quadrupole, l=0.3, k1=-2.0;
sf: sextupole, l=0.1, k2=10;
sd: sextupole, l=0.1, k2=-19;
b: sbend, l=1.2, angle=twopi/24, e1=twopi/48, e2=twopi/48;
extra: {};
cell: line=(qf, d, sf, d, b, 2*d, qd, d, sd, d, b, 2*d);
ring: line=(extra, 12*cell);
use, sequence=ring;
"""
PTC = """ptc_create_universe; ptc_create_layout, model=1, method=6, nst=10, exact=true, time=false;
ptc_twiss, closed_orbit, icase=56, no=2, summary_table=in_ptc;"""


def saved(folder, text):
    (folder / "ring.madx").write_text(text)
    return folder / "ring.madx"


@pytest.mark.parametrize(
    "extra", ["multipole, ksl={0, 0.05}", pytest.param("vkicker, kick=1e-4", marks=pytest.mark.long)]
)
@pytest.mark.long
def test_the_chromaticity_of_a_coupled_ring_with_slanted_faces_is_that_of_ptc(extra, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # PTC leaves internal_mag_pot.txt where it runs
    with madx(RING.format(extra) + PTC) as engine:
        expected = engine.table.in_ptc.dq1[0], engine.table.in_ptc.dq2[0]
    found = optics_in_own_code(saved(tmp_path, RING.format(extra)))
    assert (found["chromaticity_x"], found["chromaticity_y"]) == approx(expected, abs=2e-4)


@pytest.mark.long
def test_retuning_leaves_a_good_coupled_ring_alone(tmp_path):
    path = saved(tmp_path, RING.format("multipole, ksl={0, 0.001}"))
    done = convert(path, tmp_path / "ring.json", retune_chromaticity=["sf", "sd"])
    strengths = {e.name: e.normal(2) for e in read_lattice(done.written.path).line.elements}
    assert (strengths["sf"], strengths["sd"]) == approx((10, -19), abs=1e-3)


@pytest.mark.long
def test_a_ring_with_corrections_converts_and_passes(tmp_path):
    report = convert(
        saved(tmp_path, RING.format("kicker, chkick=1e-4, cvkick=-5e-5")), tmp_path / "a.json"
    ).report
    assert report.passed
    assert not report.changes


def test_corrections_and_misaligned_placements_are_read(tmp_path):
    path = saved(
        tmp_path,
        """beam, particle=electron, energy=2; shift = 3e-5;
        q: quadrupole, l=0.5, k1=0.5, dy=2e-5;
        c: kicker, hkick=1e-5, chkick=2e-5, cvkick=-1e-5;
        v: vkicker, cvkick=3e-5;
        inner: sequence, l=2; q, at=1, dtheta=4e-5, dx:=-2*shift; endsequence;
        ring: sequence, l=12; q, at=1; c, at=2; q, at=3, dx:=shift, dy=0; inner, at=5; v, at=6.5;
        q, at=7, dpsi=0.1; inner, at=9; q, at=11; endsequence;
        use, sequence=ring;""",
    )
    lattice = read_lattice(path)
    assert not texts_of(lattice.losses, "optics")
    expected = end_points(path, np.zeros(4))
    for suffix in (".json", ".madx"):
        copy = write_lattice(lattice, tmp_path / f"copy{suffix}")
        assert end_points(copy.path, np.zeros(4)) == approx(expected, abs=1e-9)


def test_no_pipe_is_left_open(tmp_path):
    gc.collect()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResourceWarning)
        read_lattice(saved(tmp_path, RING.format("marker")))
        gc.collect()
    assert not [warning for warning in caught if warning.category is ResourceWarning]
