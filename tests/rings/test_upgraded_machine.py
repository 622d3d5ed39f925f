"""An upgrade keeps the machine: gaps, monitors, compaction, fields, floor and aperture. The engines judge."""

import json
from collections import Counter
from importlib.resources import files

import at
import numpy as np
import pytest
from in_engines import pyat_reach
from pytest import approx

from mathieu_bridge import load_design, read_lattice
from mathieu_bridge.design import Limits
from mathieu_bridge.exporters import to_madx, to_pyat, write_lattice
from mathieu_bridge.rings import NoUpgradeError, upgrade
from mathieu_bridge.studies import aperture_figures
from mathieu_bridge.studies.pyat_tracking import PyatEngine
from mathieu_bridge.upgrades import aperture_trade
from support import LATTICES, command, outside_rings, pyat_tunes

HOST = LATTICES / "host.opa"
SMALL = "--harmonics", 4, "--slices", 16, "--workers", 1
LINEAR = {"harmonics": 4, "slices": 16, "aperture_share": 0, "workers": 1}
WANTED = np.array([0.9] * 3 + [0.8] * 4)


def host_with(folder, *edits):
    text = HOST.read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    path = folder / "mine.opa"
    path.write_text(text)
    return path


def with_instruments(folder):
    return host_with(
        folder,
        ("half : b, d1, sd, d2,", "bpm : monitor;\nch : h-corrector;\nhalf : b, d1, sd, bpm, d2, ch,"),
    )


def check_the_aperture_is_kept(host, new, reported):
    """On a scan that the search did not make. The host's aperture is that of the report, as pyAT confirms."""
    before = np.array(list(reported["before"].values()))
    # Islands may lie beyond the first loss, so either of two points must be lost.
    goes_on = np.minimum(*(pyat_reach(host, beyond * before, points=1) for beyond in (1.1, 1.3))) > 0
    clear = aperture_figures.standard_rays(PyatEngine(host.develop())).clear(1.3 * before)
    assert clear[goes_on] == approx(before[goes_on], rel=0.05)  # these end at an integer
    short = pyat_reach(new, WANTED * before, points=3) < 0.999 * WANTED * before
    # A point may have hit a narrow resonance that the host has too. One fine scan of both rings tells.
    old, found = (pyat_reach(ring, short * before, points=50) for ring in (host, new))
    assert (old[short] < before[short]).all()
    assert (found >= WANTED * old).all()


def test_one_candidate_fitted_to_the_hosts_map(monkeypatch):
    """The default search, cut to one candidate and a few turns. The long tests judge its aperture."""
    monkeypatch.setattr(aperture_trade, "_MAP_WEIGHTS", (2e3,))
    monkeypatch.setattr(aperture_figures, "TURNS", 50)
    host = read_lattice(HOST)
    done = upgrade(host, harmonics=4, slices=12, gaps=0, aperture_share=0.1, workers=1)
    old, new = to_pyat(host), to_pyat(done.lattice)
    assert pyat_tunes(new) == approx(pyat_tunes(old), abs=1e-6)
    assert new.get_chrom() == approx(old.get_chrom(), abs=1e-3)
    assert new.radiation_parameters().emittances[0] < 0.9 * old.radiation_parameters().emittances[0]
    at_places = Counter()  # two half lenses stand at the cell's centre and on its ends
    for place, lens in zip(new.get_s_pos("mathieu_m1s*"), new["mathieu_m1s*"], strict=True):
        at_places[round(place, 6)] += lens.PolynomB[2]
    on_slice_ends = max(map(abs, at_places.values())) / new["mathieu_m1b1"][0].Length
    assert (1 - 1e-9) * on_slice_ends <= done.new_fields.sextupole <= done.old_fields.sextupole
    assert done.new_fields.sextupole == approx(on_slice_ends, rel=0.1)


@pytest.mark.long
def test_the_machine_is_kept(tmp_path):
    source = with_instruments(tmp_path)
    data = json.loads(command("upgrade", source, "-o", tmp_path, *SMALL, "--format", "json", "--json").stdout)
    host = to_pyat(read_lattice(source))
    new = at.load_lattice(tmp_path / "mine_upgraded.json")
    old_figures, figures = (ring.radiation_parameters() for ring in (host, new))
    assert figures.emittances[0] < 0.85 * old_figures.emittances[0]
    assert figures.alphac >= 0.9 * old_figures.alphac
    assert pyat_tunes(new) == approx(pyat_tunes(host), abs=1e-6)
    assert new.get_chrom() == approx(host.get_chrom(), abs=1e-3)
    check_the_aperture_is_kept(host, new, data["aperture"])

    cell = load_design(tmp_path / "mine_upgraded.toml")
    check_the_gaps(new, data["upgrade"]["moved"], host)
    check_the_cell_file(cell, new)
    octupoles = [abs(e.PolynomB[3]) for e in new["mathieu*"] if len(getattr(e, "PolynomB", ())) > 3]
    longest_slice = max(e.Length for e in new["mathieu_m*"])
    assert 0 < max(octupoles) <= data["upgrade"]["limits"]["octupole"] * longest_slice
    page = (tmp_path / "mine_upgraded.report.html").read_text()
    rows = ["emittance [pm]", "aperture in x at delta = -3 %", "compaction", "free length", "on the floor"]
    assert sorted(rows, key=lambda label: page.index(label, page.index("Before and after"))) == rows
    assert "that the search tracked" in page


def check_the_gaps(ring, moved, host):
    """Each monitor and corrector has 60 mm without field on both sides, and has moved as the report says."""
    s = ring.get_s_pos(at.All)
    in_field = [
        s[n : n + 2]
        for n, e in enumerate(ring)
        if isinstance(e, at.Dipole) or np.any(getattr(e, "PolynomB", 0))
    ]
    for name in ("bpm", "ch"):
        places = ring.get_s_pos(name)
        assert len(places) == 6
        assert np.abs(np.subtract.outer(places, in_field)).min() >= 0.06 - 1e-9
        distances = {move["distance"] for move in moved if move["name"] == name}
        assert sorted(set(np.round(places - host.get_s_pos(name), 6))) == approx(sorted(distances), abs=1e-6)


def check_the_cell_file(design, ring):
    """It gives the cell that stands in the ring, with its sextupoles and octupoles."""
    in_ring = ring[ring.get_uint32_index("first")[0] : ring.get_uint32_index("last")[0]]
    particle = np.array([4e-3, 0, 2e-3, 0, 0.01, 0])
    alone = to_pyat(design, hamiltonian="expanded").track(particle, 3)[0][:4, 0, 0, -1]
    assert alone == approx(in_ring.track(particle)[0][:4, 0, 0, 0], abs=1e-9)


@pytest.mark.long
def test_an_aperture_that_cannot_be_kept_is_the_first_line_and_the_status(tmp_path):
    options = *SMALL, "--aperture-share", 3, "--format", "json", "--current-ma", 200
    result = command("upgrade", HOST, "-o", tmp_path, *options, status=1)
    assert result.stdout.startswith("The aperture is not kept: in ")
    data = json.loads((tmp_path / "host_upgraded.report.json").read_text())
    assert data["aperture"]["lost"]
    assert '<header class="fail">' in (tmp_path / "host_upgraded.report.html").read_text()
    written = tmp_path / "host_upgraded.json"
    assert (
        at.load_lattice(written).radiation_parameters().emittances[0] < data["upgrade"]["before"]["emittance"]
    )
    beam = "--current-ma", 200, "--emittance-y-pm", 1e12 * data["with_current"]["before"]["emittance_y"]
    alone = json.loads(command("lifetime", written, *beam, "--acceptance", 0.02, "--json").stdout)
    assert data["with_current"]["after"]["emittance_x"] == approx(alone["emittance_x"], rel=1e-6)
    assert f"{data['with_current']['after']['touschek_lifetime'] / 3600:.4g}" in result.stdout


def floor_shift(host, new, name="q3"):
    """Between the straights of two rings, in MAD-X's survey [m]."""
    places = []
    for lattice in (host, new):
        with to_madx(lattice.whole()) as engine:
            table = engine.survey()
            chosen = np.char.startswith(table.name, name)
            places.append(table.z[chosen] + 1j * table.x[chosen])
    return np.abs(places[1] - places[0]).max()


def test_the_straights_stay_within_the_bound_on_the_floor():
    host = read_lattice(HOST)
    free = upgrade(host, gaps=0, **LINEAR)
    assert floor_shift(host, free.lattice) > 5e-4
    held = upgrade(host, gaps=0, floor_shift=2e-4, **LINEAR)
    shift = floor_shift(host, held.lattice)
    assert 1e-4 < shift <= 2e-4
    assert held.survey_offset == approx(shift, abs=1e-9)


@pytest.mark.long
def test_one_place_alone(tmp_path):
    options = (
        "--harmonics",
        4,
        "--slices",
        16,
        "--gaps",
        0,
        "--aperture-share",
        0,
        "--copy",
        5,
        "--format",
        "json",
    )
    result = command("upgrade", HOST, "-o", tmp_path, *options)
    assert "with 1 new cell of 2.2 m" in result.stdout.splitlines()[2]
    ring = at.load_lattice(tmp_path / "host_upgraded.json")
    host = to_pyat(read_lattice(HOST).whole())
    places = ring.get_s_pos("mathieu*")
    assert places[0] == approx(host.get_s_pos("first")[1] + 2.2)
    assert np.ptp(places) == approx(2.2)
    assert pyat_tunes(ring) == approx(pyat_tunes(host), abs=1e-6)
    assert ring.radiation_parameters().emittances[0] < host.radiation_parameters().emittances[0]


def check_the_optics_outside(before, after, place):
    old, new = (ring.get_optics(refpts=place)[2] for ring in (before, after))
    assert new.beta == approx(old.beta, rel=1e-4)
    assert new.dispersion == approx(old.dispersion, abs=1e-6)


@pytest.mark.long
def test_a_stretch_around_a_straight_keeps_it(tmp_path):
    """From end bend to end bend. Its optics do not repeat, and it holds the straight of 3 m."""
    path = host_with(tmp_path, ("q3, dstr;", "q3, dstr, bpm;"), ("first :", "bpm : monitor;\nfirst :"))
    host = read_lattice(path)
    assert "straight in it [m]" in command("inspect", path).stdout
    done = upgrade(host, unit_cell=3, gaps=0, floor_shift=1e-3, **LINEAR)
    before, after = to_pyat(host.whole()), to_pyat(done.lattice.whole())
    assert (done.replaced.optics, done.replaced.count, done.moved) == (None, 8, ())
    assert sum(e.Length for e in after["mathieu_straight*"]) == approx(8 * 3)
    for place in ("qf", "bpm"):
        check_the_optics_outside(before, after, place)
    assert floor_shift(host, done.lattice, "bpm") <= done.survey_offset <= 1e-3
    assert pyat_tunes(after) == approx(pyat_tunes(before), abs=1e-6)
    assert after.radiation_parameters().emittances[0] < 0.99 * before.radiation_parameters().emittances[0]


def test_a_lone_bend_cannot_change(tmp_path):
    path = host_with(tmp_path, ("d1, be, d2", "d1, lone, d2"), ("out  :", "lone : be;\nout  :"))
    with pytest.raises(NoUpgradeError, match="no other cell has its transfer matrix"):
        upgrade(read_lattice(path), segment="lone")


@pytest.mark.long
def test_the_centre_of_a_hybrid_arc_with_fringes(tmp_path):
    """The ESRF's EBS, as pyAT ships it."""
    source = files("machine_data") / "hmba.mat"
    data = json.loads(command("upgrade", source, "-o", tmp_path, "--format", "mat", "--json").stdout)
    paths = source, tmp_path / "hmba_upgraded.mat"
    before, after = (at.load_lattice(path).disable_6d(copy=True) for path in paths)
    check_the_optics_outside(before, after, "SF*")
    assert after.radiation_parameters().emittances[0] < 0.9 * before.radiation_parameters().emittances[0]
    check_the_aperture_is_kept(before, after, data["aperture"])
    assert not (tmp_path / "hmba_upgraded.toml").exists()


def test_an_elegant_host_keeps_its_faces_and_both_chromaticities(tmp_path):
    """With square faces, the exact chromaticity in x is that of elegant's first-order ones."""
    path = write_lattice(read_lattice(HOST), tmp_path / "mine.lte").path
    path.write_text(path.read_text().replace(", EDGE_ORDER=2", ""))
    host = read_lattice(path)
    limits = Limits(dipole=1.5, pole_tip=2, weighted_pole_tip=2)
    new = upgrade(host, gaps=0, limits=limits, **LINEAR).lattice
    assert "EDGE_ORDER=2" not in write_lattice(new, tmp_path / "new.lte").data.decode()
    assert to_pyat(new).get_chrom() == approx(to_pyat(host).get_chrom(), abs=1e-3)
    in_madx = []
    for lattice in (host, new):
        with to_madx(lattice) as engine:
            in_madx.append(engine.twiss().summary.dq1)
    assert in_madx[1] == approx(in_madx[0], abs=1e-3)


def test_the_default_aperture_of_opa_is_no_false_failure(tmp_path):
    ring = to_pyat(read_lattice(HOST))
    ring["dstr"][0].RApertures = [-0.05, 0.05, -0.05, 0.05]
    ring.save(tmp_path / "walls.json")
    assert "lacks" not in command("convert", tmp_path / "walls.json", tmp_path / "walls.opa").stdout


@pytest.mark.long
def test_uniform_magnets_keep_the_aperture_too(tmp_path):
    data = json.loads(
        command("upgrade", HOST, "-o", tmp_path, "--magnets", 6, "--gap-m", 0.05, "--json").stdout
    )
    new = at.load_lattice(tmp_path / "host_upgraded.json")
    check_the_aperture_is_kept(to_pyat(read_lattice(HOST)), new, data["aperture"])


@pytest.mark.long
def test_the_result_does_not_depend_on_the_workers():
    one, two = (upgrade(read_lattice(HOST), harmonics=4, slices=16, workers=count) for count in (1, 2))
    assert one.design.magnets == two.design.magnets


@pytest.mark.filterwarnings("ignore::mathieu_bridge.ReadWarning")
@pytest.mark.parametrize(
    ("name", "goal"),
    [("sls2_dc12c", "emittance"), ("max4_octupoles", "light"), ("diamond2_M-H6BA-15-1-1", "emittance")],
)
@pytest.mark.long
def test_real_rings(name, goal, tmp_path):
    source = outside_rings() / f"{name}.opa"
    options = "--for", goal, "--emittance-y-pm", 10, "--json"
    data = json.loads(command("upgrade", source, "-o", tmp_path, *options).stdout)
    light = data["upgrade"]["light"]
    assert goal == "emittance" or min(np.divide(light["after"], light["before"])) > 1.25
    host = to_pyat(read_lattice(source)).disable_6d(copy=True)
    new = at.load_lattice(tmp_path / f"{data['name']}.json").disable_6d(copy=True)
    assert new.radiation_parameters().emittances[0] < 0.85 * host.radiation_parameters().emittances[0]
    assert pyat_tunes(new) == approx(pyat_tunes(host), abs=3e-6)
    assert new.get_chrom() == approx(host.get_chrom(), abs=1e-2)
    check_the_aperture_is_kept(host, new, data["aperture"])
