"""Rings and settings at which a formula or a search ends: the right value, a lower bound, or a refusal."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from mathieu_bridge import InputError, PhysicsWarning, read_lattice
from mathieu_bridge.exporters import write_lattice
from mathieu_bridge.plots import plot_aperture
from mathieu_bridge.reports import blocks
from mathieu_bridge.reports.studies import aperture_table
from mathieu_bridge.rings import Operation
from mathieu_bridge.studies.aperture_figures import aperture_figures, standard_rays
from mathieu_bridge.studies.aperture_maps import regular_starts
from mathieu_bridge.studies.kept_aperture import ApertureChange
from mathieu_bridge.studies.lifetime import stored_beam
from mathieu_bridge.tracking.tracker import tracker_for
from mathieu_bridge.validation import beam_lifetime, track_aperture
from support import command, fodo, steerable

PROTONS = """beam, particle=proton, energy=1.5;
b: sbend, l=1, angle=pi/10; d: drift, l=0.4;
qf: quadrupole, l=0.3, k1=1.8; qd: quadrupole, l=0.3, k1=-2.2;
cell: line=(qf, d, b, d, qd, d, b, d); ring: line=(10*cell); use, sequence=ring;
"""


def test_a_ring_that_bends_to_the_left_lives_as_long_as_its_mirror_image():
    def mirrored(e):
        return [replace(e, angle=-e.angle, kn=(0, 0, -e.normal(2)) if e.normal(2) else e.kn)]

    ring = steerable()
    left = beam_lifetime(replace(ring, line=ring.line.rebuilt(mirrored)), 0.1, acceptance=0.01)
    right = stored_beam(ring, Operation(current=0.1, acceptance=0.01)).result
    assert left.touschek_lifetime == approx(right.touschek_lifetime, rel=1e-9)
    assert [check.passed for check in left.checks] == [True] * 5


@pytest.mark.parametrize(("energy", "acceptance"), [(1e7, 0.02), (3e8, 0.4)])
def test_beyond_piwinskis_formula_there_is_no_lifetime(energy, acceptance):
    with pytest.raises(InputError, match=f"formula fails for an acceptance of {100 * acceptance:g} %"):
        beam_lifetime(replace(fodo(), energy=energy), 0.1, acceptance=acceptance, ibs=False)


def test_protons_have_no_lifetime_and_their_aperture_warns(tmp_path):
    path = tmp_path / "protons.madx"
    path.write_text(PROTONS, encoding="utf-8")
    ring = read_lattice(path)
    with pytest.raises(InputError, match="only for electrons, and here the proton beam"):
        beam_lifetime(ring, 0.1, acceptance=0.01)
    with pytest.warns(PhysicsWarning, match="proton beam becomes one of electrons"):
        track_aperture(ring, 2, 2, maps=False)


def test_the_end_of_the_search_is_no_aperture(tmp_path):
    found = track_aperture(fodo(), 20, 3, maps=False)
    table, *lines = blocks(found)
    text = "\n".join(lines)
    assert [row[-1] for row in table.rows] == ["nothing lost up to here"] * 3
    assert "beyond +20.00 %" in text
    assert "0 of 0" not in text
    labels = plot_aperture(found).axes[0].get_legend_handles_labels()[1]
    assert "nothing lost up to here" in labels
    assert "first loss" not in labels
    path = write_lattice(fodo(), tmp_path / "linear.json").path
    data = json.loads(command("aperture", path, "--turns", 5, "--rays", 2, "--no-maps", "--json").stdout)
    assert data["x"][0] == data["search_limit"] == 0.2
    assert "On 2 of 2 rays nothing was lost up to 200 mm" in data["notes"][0]


def test_comparisons_give_the_end_of_the_search_as_a_bound():
    linear, real = (aperture_figures(ring, in_pyat=False) for ring in (fodo(), steerable()))
    _, before, after = aperture_table({"before": linear, "after": real}, "aperture").rows[0]
    assert (before, float(after)) == ("beyond 200.00", approx(1e3 * real["x_high"], abs=0.01))
    assert "from beyond ±200 to ±" in ApertureChange(linear, real, 0.0).verdict
    ends = np.full(7, 0.2)
    assert standard_rays(tracker_for(fodo())).reach_near(ends, 5, ends).tolist() == [0.2] * 7


def test_chaotic_and_aliased_points_are_not_regular():
    starts = np.arange(30.0)
    tunes = np.array([15.2 + 2e-4 * starts**2, 6.6 - 3e-4 * starts**2])
    change = np.full(30, 1e-6)
    change[20] = 0.01
    tunes[0, 5] += 0.1  # a sideband
    tunes[0, 25:] = 2 * tunes[1, 25:]  # the line that the vertical motion forces on x
    assert np.flatnonzero(~regular_starts(starts[None], tunes, change, 500)).tolist() == [
        5,
        20,
        *range(25, 30),
    ]


def test_the_plots_hold_only_true_tunes():
    found = track_aperture(steerable(), 128, 3)
    regular = np.array(found.frequency_map.regular)
    assert 0.8 < regular.mean() < 1
    footprint = plot_aperture(found).axes[4].collections[0].get_offsets()
    assert footprint[:, 0].tolist() == np.array(found.frequency_map.tune_x)[regular].tolist()
